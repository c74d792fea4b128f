"""Crossing rates, peaks and fatigue life, from spectra and from samples."""

import pickle

import matplotlib
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from problems.parts import first_passage, line, shaken_rod
from problems.shaker import shaker

import sewave

matplotlib.use("agg")
CURVE = sewave.SN(slope=6, amplitude=100.0, cycles=1e6)
STRESS = dict(receivers=[[0.5]], quantities={"stress": lambda u, v, a: u.dx(0)})


def two_bands():
    """A rod of almost no mass, whose stress is its load: the case of Dirlik's formula."""
    low, high = (
        sewave.RandomSignal([(20, 100), (40, 100)]),
        sewave.RandomSignal([(200, 10), (300, 10)]),
    )
    return sewave.Problem(
        line(cells=1),
        sewave.Material(0, 1, 1e-12),
        scalar=True,
        clamped="left",
        tractions={"right": lambda t: low(t) + high(t)},
        basis=sewave.Modal(damping=0.5),
    )


@pytest.fixture(scope="module")
def response():
    return sewave.stationary_response(two_bands(), **STRESS)


def test_dirliks_case(response):
    life = response.life("stress", CURVE)
    print("Dirlik:", response.rms["stress"], response.crossing_rate["stress"], life.seconds)
    assert response.rms["stress"] == pytest.approx(54.772, rel=1e-4)
    assert response.crossing_rate["stress"] == pytest.approx(147.42, rel=1e-4)
    assert life.seconds == pytest.approx(11857, rel=1e-3)
    assert life.field.x.array == pytest.approx(11857, rel=1e-3)


def test_samples_give_the_life_and_the_peak(response):
    outputs = {
        "damage": lambda run: CURVE.damage(run.quantities["stress"]),
        "peak": lambda run: abs(run.quantities["stress"]).max(),
    }
    found = sewave.monte_carlo(two_bands(), 2.0, 12_000, 256, outputs=outputs, **STRESS).outputs
    # Dirlik's fit is 30 % too long for two bands so far apart, so this is held to plain FFTs.
    f = np.fft.rfftfreq(6000 * 1024, 1 / 6000)
    psd = 100.0 * ((f > 20) & (f < 40)) + 10.0 * ((f > 200) & (f < 300))
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(f)))
    records = np.fft.irfft(np.sqrt(psd * f[1] / 2) * phases, norm="forward").reshape(512, -1)
    print("lives:", 2 / found["damage"].mean(), 2 / CURVE.damage(records.T).mean())
    print("peaks:", response.peak("stress", 2.0), found["peak"].mean())
    assert found["damage"].mean() == pytest.approx(CURVE.damage(records.T).mean(), rel=0.05)
    assert response.peak("stress", 2.0) == pytest.approx(found["peak"].mean(), rel=0.05)


def test_rainflow_on_a_shaken_rod_is_near_dirliks_life():
    problem, _ = shaken_rod(cells=10, basis=sewave.Modal(up_to=3000.0, damping=0.02))
    root = {"quantities": {"MPa": lambda u, v, a: 70e3 * u.dx(0)}, "receivers": [[0.0]]}
    life = sewave.stationary_response(problem, **root).life("MPa", CURVE).seconds
    outputs = {"damage": lambda run: CURVE.damage(run.quantities["MPa"][2000:])}
    found = sewave.monte_carlo(problem, 1.1, 22_000, 128, outputs=outputs, **root).outputs
    print("counted over Dirlik's life:", 1.0 / found["damage"].mean() / life)
    assert 1.0 / found["damage"].mean() == pytest.approx(life, rel=0.15)


def test_the_peak_of_a_narrow_band_under_white_noise():
    problem = first_passage(0.0)
    response = sewave.stationary_response(problem, receivers=[[0.5]])
    assert response.crossing_rate["u"] == pytest.approx(1.0)
    top = {"top": lambda run: abs(run.traces[500:]).max()}
    run = dict(scheme=sewave.Trapezoid(), receivers=[[0.5]], outputs=top)
    sampled = sewave.monte_carlo(problem, 70.0, 3500, 512, **run).outputs["top"].mean()
    print("peaks:", response.peak("u", 60.0), sampled)
    assert response.peak("u", 60.0) == pytest.approx(sampled, rel=0.05)
    with pytest.raises(ValueError, match="white noise makes infinite"):
        response.life("u", CURVE)
    with pytest.raises(ValueError, match="not known, or is infinite"):
        response.peak("v", 60.0)


@pytest.mark.slow
def test_both_routes_agree_with_flife(response):
    FLife = pytest.importorskip("FLife")
    f = np.linspace(0, 400, 400_001)
    psd = 100.0 * ((f > 20) & (f < 40)) + 10.0 * ((f > 200) & (f < 300))
    theirs = FLife.Dirlik(FLife.SpectralData({"PSD": psd, "f": f})).get_life(C=1e18, k=6)
    assert response.life("stress", CURVE).seconds == pytest.approx(theirs, rel=1e-3)
    history = sewave.solve(two_bands(), T=2.0, steps=12_000, **STRESS).quantities["stress"][:, 0]
    counted = FLife.Rainflow(FLife.SpectralData({"time_history": history, "dt": 2.0 / 12_001}))
    theirs = counted.get_life(C=1e18, k=6, algorithm="three-point")
    assert 2.0 / CURVE.damage(history) == pytest.approx(theirs, rel=1e-3)


@pytest.mark.slow
@given(st.lists(st.lists(st.integers(-5, 5), min_size=2, max_size=2), min_size=3, max_size=60))
def test_the_count_is_that_of_the_rainflow_package(rows):
    rainflow = pytest.importorskip("rainflow")
    history = np.array(rows, dtype=float)
    for column, damage in zip(history.T, sewave.SN(3, 0.5, 1.0).damage(history), strict=True):
        assert damage == pytest.approx(
            sum(n * size**3 for size, n in rainflow.count_cycles(column))
        )


def test_the_standards_own_example():
    history = [-2, 1, -3, 5, -1, 3, -4, 4, -2]
    counted = 0.5 * 3**4 + 1.5 * 4**4 + 0.5 * 6**4 + 8**4 + 0.5 * 9**4
    assert sewave.SN(4, 0.5, 1.0).damage(history) == pytest.approx(counted)


@pytest.mark.filterwarnings("error")
def test_a_stress_without_its_sign_draws_a_warning_and_a_preload_does_not():
    noise = np.random.default_rng(0).standard_normal(20_000)
    stress = scipy.signal.lfilter([1], [1, -2 * 0.99 * np.cos(0.3), 0.99**2], noise)
    with pytest.warns(UserWarning, match="signed=True"):
        CURVE.damage(abs(stress))
    assert CURVE.damage(stress - stress.min()) == pytest.approx(CURVE.damage(stress))
    CURVE.damage(1 - np.cos(0.31 * np.arange(2000)))


def test_the_map_names_the_worst_place_and_is_saved_drawn_and_written(tmp_path):
    problem, recorded = shaker((20, 2), 2)
    response, curve = sewave.stationary_response(problem, **recorded), sewave.SN(6, 1e8, 1e6)
    life = response.life("mises", curve)
    assert life.where[0] < 0.0075 and "at the worst place, (0" in repr(life)  # in the first cell
    assert life.shortest == life.field.x.array.min() < life.seconds.min()
    response.save(tmp_path / "response.h5")
    life.save(tmp_path / "life.h5")
    for again in (
        sewave.load(tmp_path / "response.h5").life("mises", curve),
        pickle.loads(pickle.dumps(response)).life("mises", curve),
        sewave.load(tmp_path / "life.h5"),
    ):
        assert repr(again) == repr(life)
    drawn = sewave.plot.field(life.field, norm="log")
    drawn.figure.savefig(tmp_path / "life.png")
    assert drawn.collections[0].get_array().min() == pytest.approx(life.shortest, rel=0.05)
    sewave.TimeSeries(tmp_path / "life.pvd").write(0.0, seconds=life.field)
    assert list(tmp_path.rglob("*.vtu"))


@pytest.mark.slow
def test_a_spread_mesh_gives_the_serial_life(mpirun):
    mpirun(
        2,
        """
        from test_life import *
        lives = []
        for comm in MPI.COMM_SELF, MPI.COMM_WORLD:
            problem, recorded = shaker((20, 2), 2, comm)
            response = sewave.stationary_response(problem, **recorded)
            lives.append(response.life("mises", sewave.SN(6, 1e8, 1e6)))
        assert lives[1].shortest == pytest.approx(lives[0].shortest, rel=1e-3)
        assert lives[1].where[0] == pytest.approx(lives[0].where[0])
        """,
    )


def test_a_very_narrow_band_has_rayleighs_life():
    line_load = sewave.RandomSignal([(99.999, 5e5), (100.001, 5e5)])
    problem = sewave.Problem(
        line(cells=1), sewave.Material(0, 1, 1e-12), scalar=True, clamped="left",
        tractions={"right": line_load}, basis=sewave.Modal(damping=0.5),
    )  # fmt: skip
    life = sewave.stationary_response(problem, **STRESS).life("stress", CURVE)
    assert life.seconds == pytest.approx(1e18 / (100 * 2000**3 * 6), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sewave.SN(-0.1, 100.0, 1e6), "positive"),
        (lambda: sewave.SN(0.1, 100.0, 1e6), "Basquin"),
        (lambda: CURVE.damage([[1.0, 2.0, 3.0]]), "along axis 0"),
        (lambda: CURVE.damage([1.0, np.nan]), "finite"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
