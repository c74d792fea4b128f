"""Spectra and RMS values without sampling."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.integrate
import ufl
from hypothesis import given
from hypothesis import strategies as st
from problems.beams import bar, deep_beam
from problems.shaker import shaker

import sewave
from sewave._spectra import oscillators
from sewave._systems.modal import eigen, linear

HUM = sewave.RandomSignal([(0.1, 1.0), (0.5, 2.0), (3.0, 0.1)])
MOTION = {"a": lambda u, v, a: a, "strain": lambda u, v, a: u.dx(0)}

pytestmark = pytest.mark.filterwarnings("error")


def nafems_5r(**options):
    problem = deep_beam(diffusion=lambda u, t: [0, 2.5e5 / 2**0.5], **options)
    bending = {"bending": lambda u, v, a: problem.stress(u)[0, 0]}
    return problem, dict(receivers=[[5, 0], [5, 1]], quantities=bending)


def three_values(rms):
    return np.array([rms["u"][0, 1], rms["g"][0], rms["mises"][1]])


def assert_exact(response, name, gain, signal=HUM, rel=1e-4):
    """Compare the first receiver with a transfer function of the angular frequency."""

    def psd(f):
        return abs(gain(2 * np.pi * f)) ** 2 * signal.psd(f)

    f, exact = np.linspace(*signal.band, 40_001), psd(response.frequencies)
    assert response.psd[name][:, 0] == pytest.approx(exact, rel=10 * rel, abs=1e-6 * exact.max())
    assert response.rms[name][0] ** 2 == pytest.approx(
        scipy.integrate.simpson(psd(f), x=f), rel=rel
    )


@pytest.mark.parametrize("cells", [(10, 4), pytest.param((30, 12), marks=pytest.mark.slow)])
def test_nafems_5r(cells):
    problem, outputs = nafems_5r(cells=cells)
    response = sewave.stationary_response(problem, **outputs)
    u, stress = response.psd["u"][:, 0, 1], response.psd["bending"][:, 1]
    rms = [response.rms["u"][0, 1], response.rms["bending"][1]]
    print("5R:", u.max(), stress.max(), response.frequencies[u.argmax()], rms, len(u))
    assert u.max() == pytest.approx(180.90e-6, rel=0.02)
    assert stress.max() == pytest.approx(58_516e12, rel=0.05)
    assert rms == pytest.approx([22.14e-3, 404.1e6], rel=0.005)
    assert scipy.integrate.trapezoid(u, response.frequencies) == pytest.approx(
        rms[0] ** 2, rel=0.005
    )


def assert_shaker(comm):
    problem, outputs = shaker(comm=comm)
    response = sewave.stationary_response(problem, **outputs)
    print("shaker:", three_values(response.rms))
    assert three_values(response.rms) == pytest.approx([0.14971e-3, 35.40, 4.245e6], rel=1e-3)
    for name, point, value in ("g", [0.15, 0.003], 35.40), ("mises", [0.015, 0.006], 4.245e6):
        field = response.fields[name]
        x = field.function_space.tabulate_dof_coordinates()[:, :2]
        there = np.concatenate(comm.allgather(field.x.array[abs(x - point).max(axis=1) < 1e-9]))
        assert there.mean() == pytest.approx(value, rel=1e-3)


def test_a_cantilever_on_a_shaker():
    assert_shaker(MPI.COMM_SELF)


@pytest.mark.slow
def test_sampling_agrees_within_its_standard_errors():
    for (problem, outputs), T, steps, start, picks in [
        (nafems_5r(cells=(5, 2)), 0.6, 3000, 0.4, [("u", (0, 1)), ("bending", 1)]),
        (shaker((12, 1)), 0.2, 8000, 0.12, [("u", (0, 1)), ("g", 0), ("mises", 1)]),
    ]:
        exact = sewave.stationary_response(problem, **outputs).rms
        run = sewave.monte_carlo(problem, T, steps, 128, scheme=sewave.Trapezoid(), **outputs)
        for name, index in picks:
            kept = (run.traces if name == "u" else run.quantities[name]).kept
            squares = (kept[:, run.times > start] ** 2).mean(axis=1)
            squares = np.moveaxis(squares, 0, -1)[index]
            ratio, error = squares.mean(), squares.std(ddof=1) / len(squares) ** 0.5
            ratio, error = ratio / exact[name][index] ** 2, error / exact[name][index] ** 2
            print(f"{name}: sampled over exact mean square {ratio:.3f} +- {error:.3f}")
            assert abs(ratio - 1) < 3 * error < 0.25


@pytest.mark.parametrize("cells", [100, pytest.param(2000, marks=pytest.mark.slow)])
def test_the_end_of_a_bar_under_a_flat_spectrum_has_the_variance_5(cells):
    """The band leaves out 0.46 / top of it. The finer mesh needs direct solves."""
    top = min(cells // 10, 150)
    flat = sewave.RandomSignal([(0, 2), (top, 2)])
    response = sewave.stationary_response(bar(cells, tractions={"right": flat}), receivers=[[1]])
    print("bar:", response.rms["u"] ** 2, len(response.frequencies))
    f = np.linspace(1e-9, top, 4000 * top + 1)
    k = np.sqrt((2 * np.pi * f) ** 2 - 0.4j * np.pi * f)
    exact = scipy.integrate.simpson(2 * abs(np.tan(k) / k) ** 2, x=f)
    print("exact:", exact)
    assert response.rms["u"].item() ** 2 == pytest.approx(exact, rel=5e-4)
    assert response.rms["u"].item() ** 2 == pytest.approx(5, rel=0.01)


@pytest.mark.slow
def test_white_noise_on_a_fine_mesh_takes_modes_until_they_settle():
    problem = bar(1100, diffusion=lambda u, t: 1)
    response = sewave.stationary_response(problem, receivers=[[1]])
    exact = sewave.stationary_response(bar(100, diffusion=lambda u, t: 1), receivers=[[1]])
    assert response.rms["u"] == pytest.approx(exact.rms["u"], rel=1e-3)
    with pytest.warns(RuntimeWarning, match="'bent'.*has not settled"):
        sewave.stationary_response(problem, quantities={"bent": lambda u, v, a: u.dx(0).dx(0)})


@pytest.mark.parametrize("cells", [100, 400])
def test_a_moving_support_and_a_moving_base_are_one_load(cells):
    def end(w):
        return 1 / np.cos(np.sqrt((w**2 - 0.2j * w) / (1 + 0.003j * w)))

    moved = bar(cells, rayleigh=(0.2, 0.003), supports={"left": lambda t: HUM(t)})
    response = sewave.stationary_response(moved, receivers=[[1]], quantities=MOTION)
    assert_exact(response, "u", end)
    assert_exact(response, "v", lambda w: w * end(w))
    assert_exact(response, "a", lambda w: w**2 * end(w))
    based = bar(cells, rayleigh=(0.2, 0.003), base_acceleration=lambda t: HUM(t))
    response = sewave.stationary_response(based, receivers=[[1]], quantities=MOTION)
    assert_exact(response, "u", lambda w: (1 - end(w)) / (w**2 - 0.2j * w))
    assert_exact(response, "a", lambda w: 1 - w**2 * (1 - end(w)) / (w**2 - 0.2j * w))


def test_one_signal_is_one_load_and_two_are_independent():
    def variance(traction, force):
        point = sewave.PointForce([1], [-1], force)
        problem = bar(tractions={"right": traction}, forces=[point])
        return sewave.stationary_response(problem, receivers=[[1]])

    def end(w):
        return np.tan(k := np.sqrt(w**2 - 0.2j * w)) / k

    other = sewave.RandomSignal([(0.1, 1.0), (0.5, 2.0), (3.0, 0.1)])
    assert_exact(variance(lambda t: HUM(t), other), "u", lambda w: 2**0.5 * end(w), rel=1e-3)
    both = variance(lambda t: 2 * HUM(t - 0.7) + ufl.diff(HUM(t), t), HUM)
    assert_exact(both, "u", lambda w: (2 * np.exp(-0.7j * w) + 1j * w - 1) * end(w), rel=1e-3)


@pytest.mark.slow
def test_a_long_delay_needs_no_more_frequencies(monkeypatch):
    def response(load):
        return sewave.stationary_response(bar(10, tractions={"right": load}), receivers=[[1]])

    once = response(lambda t: HUM(t))
    with pytest.warns(sewave.SewaveWarning, match="fringes every 1e-06 Hz"):
        twice = response(lambda t: HUM(t) + HUM(t - 1e6))
    assert len(twice.frequencies) < 70_000
    assert twice.rms["u"] == pytest.approx(2**0.5 * once.rms["u"], rel=1e-4)  # as if independent

    other = sewave.RandomSignal([(0.1, 1.0), (3.0, 0.1)])
    assert len(response(lambda t: HUM(t) + other(t - 1e6)).frequencies) < 2000

    # An echo that comes while the bar still rings is not independent, on a coarse grid either.
    def echoed(t):
        return HUM(t) + ufl.diff(HUM(t - 21.0), t)

    followed = response(echoed)
    monkeypatch.setattr("sewave._spectra.frequencies._MOST_FRINGES", 1)
    with pytest.warns(sewave.SewaveWarning, match="fringes"):
        coarse = response(echoed)
    assert coarse.rms["u"] == pytest.approx(followed.rms["u"], rel=2e-4)
    apart = once.rms["u"] ** 2 + response(lambda t: ufl.diff(HUM(t), t)).rms["u"] ** 2
    assert followed.rms["u"] != pytest.approx(apart**0.5, rel=0.02)


def assert_dashpot(comm, cells):
    """The dashpot couples all modes, and takes every wave that reaches it."""
    problem = bar(cells, comm, (0, 0), absorbing="right", supports={"left": lambda t: HUM(t)})
    response = sewave.stationary_response(problem, receivers=[[0.6321]], quantities=MOTION)
    assert_exact(response, "u", np.ones_like)
    assert_exact(response, "strain", lambda w: w, rel=1e-3)


@pytest.mark.parametrize("cells", [100, 400])
def test_damping_that_couples_the_modes(cells):
    assert_dashpot(MPI.COMM_SELF, cells)


def test_direct_solves_stand_in_for_modes_that_are_too_many(monkeypatch):
    solves, harmonic = [], linear.LinearSystem.harmonic
    monkeypatch.setattr(eigen.Eigensolver, "reach", lambda self, _: self.find(2) or 2)
    monkeypatch.setattr(
        linear.LinearSystem, "harmonic", lambda *given: solves.append(1) or harmonic(*given)
    )
    assert_dashpot(MPI.COMM_SELF, 400)
    assert solves


@pytest.mark.slow
def test_a_spread_mesh(mpirun):
    source = """
        from test_stationary import *
        assert_shaker(MPI.COMM_WORLD)
        problem, outputs = nafems_5r(comm=MPI.COMM_WORLD)
        rms = sewave.stationary_response(problem, **outputs).rms
        assert rms["bending"][1] == pytest.approx(404.1e6, rel=0.005)
        eigen.Eigensolver.reach = lambda self, _: self.find(2) or 2
        assert_dashpot(MPI.COMM_WORLD, 400)
    """
    mpirun(2, source)


@given(st.integers(0, 99), st.booleans(), st.floats(-3, 1))
def test_the_small_system_solves_its_equations(seed, coupled, power):
    rng = np.random.default_rng(seed)
    values, root, loads = rng.uniform(1, 100, 4), rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    C = 10**power * (root @ root.T if coupled else np.diag(rng.uniform(1, 2, 4)))
    system = oscillators.Oscillators(values, C)
    s = 2j * np.pi * 0.9
    exact = np.linalg.solve(np.diag(values + s**2) + s * C, loads)
    assert system.respond(np.full(2, 0.9), loads) == pytest.approx(exact)
    flow = np.block([[0 * C, np.eye(4)], [-np.diag(values), -C]]) @ system.covariance(loads)
    noise = np.pad(loads @ loads.T, (4, 0))
    assert abs(flow + flow.T + noise).max() < 1e-7 * noise.max()


@pytest.mark.parametrize("damping", [[[0.1, 0], [0, 6]], [[9, 0], [0, 1]], [[1, 0.5], [0.5, 2]]])
def test_the_first_moment_under_white_noise_is_its_integral(damping):
    """The modes are lightly damped, critically damped, overdamped and coupled."""
    system = oscillators.Oscillators(np.array([4.0, 9.0]), np.array(damping, float))
    loads = np.array([[1.0], [-2.0]])

    def integrand(omega):
        q = np.linalg.solve(np.diag(system.values - omega**2) + 1j * omega * system.damping, loads)
        return omega * (q @ q.conj().T).real / np.pi

    exact, _ = scipy.integrate.quad_vec(integrand, 0, np.inf)
    assert system.first_moment(loads) == pytest.approx(exact, rel=1e-6)


def test_white_noise_and_a_signal_add_and_springs_count():
    options = dict(clamped=False, rayleigh=(0.3, 0))
    problem = bar(1, drift=lambda u, t: 9 * (HUM(t) - u), diffusion=lambda u, t: 2, **options)
    response = sewave.stationary_response(problem, receivers=[[0.5]])
    f = np.linspace(*HUM.band, 40_001)
    gain = abs(9 - (2 * np.pi * f) ** 2 + 0.6j * np.pi * f) ** -2
    exact = 4 / (2 * 0.3 * 9) + scipy.integrate.simpson(81 * gain * HUM.psd(f), x=f)
    assert response.rms["u"].item() ** 2 == pytest.approx(exact, rel=1e-4)
    assert response.fields["u"].x.array ** 2 == pytest.approx(exact, rel=1e-4)
    area = scipy.integrate.trapezoid(response.psd["u"].ravel(), response.frequencies)
    assert area == pytest.approx(exact, rel=0.005)


def test_sharp_peaks_are_found_and_missing_them_draws_a_warning():
    problem = bar(rayleigh=(1e-5, 0), tractions={"right": lambda t: HUM(t)})
    chosen = sewave.stationary_response(problem, receivers=[[1]])
    assert chosen.psd["u"].max() == pytest.approx(HUM.psd(0.25) * (4e5 / np.pi) ** 2, rel=1e-3)
    with pytest.warns(RuntimeWarning, match=r"miss the peak at 0\.25"):
        coarse = sewave.stationary_response(problem, np.linspace(0, 4, 100), receivers=[[1]])
    assert coarse.rms["u"] == pytest.approx(chosen.rms["u"])
    again = sewave.stationary_response(problem, chosen.frequencies[::-2], receivers=[[1]])
    assert again.psd["u"] == pytest.approx(chosen.psd["u"][::-2])


def test_a_constant_load_only_shifts_the_mean():
    def rms(mean):
        problem = bar(tractions={"right": lambda t: mean + HUM(t)})
        return sewave.stationary_response(problem, receivers=[[1]]).rms["u"]

    with pytest.warns(UserWarning, match="shifts the mean"):
        shifted = rms(1e15)
    assert shifted == pytest.approx(rms(0), rel=1e-12)


def test_what_has_no_spectral_solution_is_refused():
    white, record = dict(diffusion=lambda u, t: 1), sewave.Signal([0, 1], [1, 2])
    for message, options, quantity in [
        ("nonlinear in u", dict(drift=lambda u, t: -(u**3), **white), None),
        ("nonlinear in u", dict(drift=lambda u, t: -ufl.sign(u), **white), None),
        ("one times u", dict(drift=lambda u, t: u * HUM(t)), None),
        ("nonlinear in a RandomSignal", dict(drift=lambda u, t: HUM(t) ** 2), None),
        ("not additive", dict(diffusion=lambda u, t: u), None),
        ("not stationary", dict(diffusion=lambda u, t: ufl.exp(-t)), None),
        ("not stationary", dict(base_acceleration=lambda t: t * HUM(t)), None),
        ("not stationary", dict(tractions={"right": lambda t: record(t)}, **white), None),
        ("not stationary", dict(forces=[sewave.PointForce([1], [1], np.sin)], **white), None),
        ("more than t", dict(drift=lambda u, t: HUM(t * t)), None),
        ("undamped", dict(rayleigh=(0, 0), **white), None),
        ("drifts", dict(clamped=False, **white), None),
        ("neither linear", white, lambda u, v, a: u**2),
        ("neither linear", white, lambda u, v, a: u + 1e-9),
        ("neither linear", white, lambda u, v, a: ufl.max_value(u, v)),
    ]:
        with pytest.raises(ValueError, match=f"{message}.*monte_carlo"):
            sewave.stationary_response(bar(4, **options), quantities=quantity and {"q": quantity})
    with pytest.raises(ValueError, match="acceleration is infinite"):
        sewave.stationary_response(bar(4, **white), quantities=MOTION)
    with pytest.raises(ValueError, match="no random load"):
        sewave.stationary_response(bar(4))
    with pytest.raises(ValueError, match="must not be negative"):
        sewave.stationary_response(bar(4, **white), [-1, 1])


def test_results_print_and_are_saved_whole(tmp_path):
    problem = bar(tractions={"right": HUM})
    response = sewave.stationary_response(problem, receivers=[[1]], quantities=MOTION)
    modes = sewave.natural_modes(problem, 2)
    assert "strain" in repr(response) and "81.1%" in repr(modes)
    response.save(tmp_path / "response.h5")
    modes.save(tmp_path / "modes.h5")
    again, same = sewave.load(tmp_path / "response.h5"), sewave.load(tmp_path / "modes.h5")
    assert repr(again) == repr(response) and repr(same) == repr(modes)
    assert np.array_equal(again.psd["a"], response.psd["a"])
    for new, old in (again.fields["a"], response.fields["a"]), (same.shapes[1], modes.shapes[1]):
        assert np.array_equal(np.sort(new.x.array), np.sort(old.x.array))
