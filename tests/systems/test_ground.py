"""Dashpots, layers and site response, and single precision."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from problems import distance
from problems.parts import brick, line

import sewave
from sewave._mesh import points as searching

pytestmark = pytest.mark.filterwarnings("error::sewave.SewaveWarning")
LW = sewave.LaxWendroff()


@pytest.mark.parametrize("share", [0.5, 0.9, 0.95, 1.0])
@pytest.mark.parametrize("spectral", [True, False])
def test_a_dashpot_absorbs_up_to_the_stable_step(share, spectral):
    problem = sewave.Problem(
        line(400.0, 40),
        sewave.Material(0, 2000 * 800.0**2, 2000),
        scalar=True,
        degree=4,
        spectral=spectral,
        clamped=False,
        absorbing="right",
        tractions={"left": sewave.Ricker(8.0)},
    )
    tau = share * sewave.stable_step(problem, LW)
    run = sewave.solve(problem, T=1500 * tau, steps=1500, scheme=LW, receivers=[[200.0]])
    u = abs(run.traces.ravel())
    echo = u[run.times > 0.7].max() / u.max()
    print("echo:", share, spectral, echo)
    assert echo < 0.005


@pytest.mark.parametrize("options", [{}, {"layer": 0.3}], ids=["dashpots", "layer"])
def test_slanted_dashpots_and_heavy_damping_are_stable_at_the_limit(options):
    problem = sewave.Problem(
        brick([1, 1], [6, 6], turn=0.4),
        sewave.Material.from_speeds(2.0, 1.0, rayleigh=(0.0 if options else 300.0, 0)),
        degree=4,
        spectral=True,
        absorbing=True,
        v0=lambda x: np.sin(999 * x[:2] ** 2),
        projection="interpolate",
        **options,
    )
    T = 2000 * sewave.stable_step(problem, LW)
    run = sewave.solve(problem, T=T, steps=2000, scheme=LW)
    assert run.energy[-200:].max() < run.energy[:200].max()
    short = dict(T=T / 100, steps=20, scheme=LW)
    assert (
        distance(
            sewave.solve(problem, **short).u, sewave.solve(problem, backend="dolfinx", **short).u
        )
        < 1e-10
    )


def site(wave, **options):
    """30 m of soil on rock, with an upgoing shear wave of the velocity `wave(t)`."""
    mesh = dmesh.create_rectangle(
        MPI.COMM_SELF, [[0, -60], [20, 0]], [2, 6], dmesh.CellType.quadrilateral
    )
    domain = sewave.Domain(
        mesh,
        regions={"soil": lambda x: x[1] > -30.1, "rock": lambda x: x[1] < -29.9},
        boundaries={
            "left": lambda x: x[0] < 0.1,
            "right": lambda x: x[0] > 19.9,
            "base": lambda x: x[1] < -59.9,
        },
    )
    materials = {
        "soil": sewave.Material.from_speeds(500, 200, 1800),
        "rock": sewave.Material.from_speeds(1500, 800, 2200),
    }
    return sewave.Problem(
        domain,
        materials,
        degree=4,
        periodic=[("left", "right")],
        clamped=False,
        absorbing="base",
        tractions={"base": lambda t: [2 * 2200 * 800 * wave(t), 0]},
        **options,
    )


SURFACE = dict(receivers=[[7.0, 0.0]], quantities={"w": lambda u, v, a: v[0]})


@pytest.mark.slow
def test_a_soil_layer_amplifies_as_it_should_in_samples():
    wave = sewave.Ricker(2.0)
    run = sewave.solve(site(wave, spectral=True), T=12.0, steps=9000, scheme=LW, **SURFACE)
    phases = np.exp(-2j * np.pi * np.outer([1.0, 5 / 3], run.times))
    gains = abs(phases @ run.quantities["w"][:, 0] / (phases @ (2 * wave(run.times))))
    print("site:", gains)
    assert gains == pytest.approx([1.6376, 4.8889], rel=2e-3)


def test_and_in_spectra():
    wave = sewave.RandomSignal([(0.5, 1.0), (2.0, 1.0)])
    with pytest.warns(UserWarning, match="nothing holds the body"):
        response = sewave.stationary_response(site(wave), [1.0, 5 / 3], **SURFACE)
    assert abs(response.transfer(wave)["w"][:, 0]) / 2 == pytest.approx([1.6376, 4.8889], rel=1e-4)


def test_a_layer_that_would_swallow_the_incoming_wave_is_refused():
    with pytest.raises(ValueError, match="would swallow the wave"):
        site(sewave.Ricker(2.0), layer=20.0)


def ground(comm=MPI.COMM_SELF, random=False, **options):
    domain = brick([900, 600], [12, 8], comm=comm)
    vs = 1000 * (
        ufl.exp(0.05 * sewave.RandomField(domain, sewave.SquaredExponential(200))) if random else 1
    )
    defaults = dict(
        degree=4,
        spectral=True,
        absorbing=True,
        free="top",
        forces=[sewave.PointForce([450, 500], [0, 1], sewave.Ricker(4.0))],
    )
    loss = sewave.Attenuation(40, (1, 20))
    material = sewave.Material.from_speeds(1.8 * vs, vs, 2200, attenuation=loss)
    return sewave.Problem(domain, material, **defaults | options)


def test_a_layer_that_is_thin_for_the_waves_draws_a_warning():
    with pytest.warns(RuntimeWarning, match="layer=90 is thin"):
        sewave.solve(ground(layer=90.0), T=0.8, steps=200, scheme=LW)


@pytest.mark.parametrize("scheme", [sewave.Verlet(), LW], ids=repr)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"random": True, "diffusion": lambda u, t: [1e-4, 0], "v0": lambda x: 1e-9 * x[:2] / 900},
        {"periodic": [("left", "right")], "base_acceleration": lambda t: [1e-8 * t, 0]},
    ],
    ids=["plain", "random", "periodic"],
)
def test_single_precision_gives_double_precisions_answer_to_round_off(scheme, options):
    recorded = dict(receivers=[[700, 600]], quantities={"a": lambda u, v, a: u[0].dx(0)})
    single, double = (
        sewave.monte_carlo(ground(**options), 1.0, 250, 3, scheme=scheme, precision=p, **recorded)
        for p in ("single", "double")
    )
    assert single.traces.mean.dtype == single.mean["energy"].dtype == np.float64
    assert 1e-9 < distance(single.traces.kept, double.traces.kept) < 1e-4
    assert distance(single.mean["energy"], double.mean["energy"]) < 1e-4
    assert distance(single.field("a").mean, double.field("a").mean) < 1e-3


@pytest.mark.slow
def test_single_precision_on_a_spread_mesh_and_in_a_checkpoint(mpirun, tmp_path):
    mpirun(
        2,
        f"""
        from test_ground import *
        run = dict(T=0.6, steps=120, scheme=LW)
        exact = sewave.solve(ground(), **run).energy
        single = sewave.solve(ground(MPI.COMM_WORLD), precision="single", **run)
        assert distance(single.energy, exact) < 1e-5
        assert 5e-324 * 1.0 > 0  # the floating-point mode is as it was
        run |= dict(samples=2, checkpoint={str(tmp_path / "kept")!r})
        sewave.monte_carlo(ground(), precision="single", **run)
        with pytest.raises(ValueError, match="differs in: precision"):
            sewave.monte_carlo(ground(), **run)
        """,
    )


@pytest.mark.parametrize(
    ("options", "scheme", "message"),
    [
        ({"spectral": False}, LW, "is for spectral=True"),
        ({}, sewave.Trapezoid(), "only divide by a diagonal"),
        ({"drift": lambda u, t: -ufl.dot(u, u) * u}, LW, "too few digits"),
    ],
)
def test_single_precision_is_refused_where_it_cannot_serve(options, scheme, message):
    with pytest.raises(ValueError, match=message):
        sewave.solve(ground(**options), T=0.3, steps=300, scheme=scheme, precision="single")


def test_many_sources_are_found_in_a_few_searches_and_add_up(monkeypatch):
    searches, search = [], searching._candidates
    monkeypatch.setattr(
        searching, "_candidates", lambda *given: searches.append(1) or search(*given)
    )
    places = np.random.default_rng(0).uniform(100, 500, (200, 2))

    def run(some):
        forces = [
            sewave.MomentTensor(p, [[1, 2], [2, 0]], sewave.Ricker(3.0, p[0] / 500)) for p in some
        ]
        forces += [sewave.PointForce(p, [1e-2, 0], sewave.Ricker(3.0)) for p in some]
        return sewave.solve(ground(forces=forces), T=1.6, steps=320, scheme=LW).u.x.array

    whole = run(places)
    assert len(searches) <= 4
    assert distance(run(places[:77]) + run(places[77:]), whole) < 1e-12


@pytest.mark.parametrize(
    "load",
    [
        {"forces": [sewave.PointForce(0.5, 1, sewave.Ricker(300.0, 0.355))]},
        {"forces": [sewave.PointForce(0.5, 1, lambda t: float(0.351 < t < 0.358))]},
        {"tractions": {"right": sewave.Ricker(300.0, 0.355)}},
        {"supports": {"left": sewave.Ricker(60.0)}},
    ],
)
def test_a_pulse_that_the_steps_skip_draws_a_warning_with_an_implicit_scheme(load):
    problem = sewave.Problem(line(), sewave.Material(0, 1), scalar=True, clamped=False, **load)
    with pytest.warns(RuntimeWarning, match="skips over much of it"):
        sewave.solve(problem, T=1.0, steps=100)


def test_a_sudden_load_draws_none_and_a_signal_outside_the_run_does():
    def pulled(load):
        return sewave.Problem(line(), sewave.Material(0, 1), scalar=True, tractions={"right": load})

    sewave.solve(pulled(lambda t: ufl.conditional(t > 0.33, 1, 0)), T=1.0, steps=10)
    with pytest.warns(RuntimeWarning, match="runs from t = 1700000000 .* where it is zero"):
        sewave.solve(pulled(sewave.Signal(1.7e9 + np.arange(9), np.ones(9))), T=1.0, steps=10)


def test_single_precision_says_what_it_cannot_hold():
    def run(force, T=1.0, **terms):
        pulse = sewave.PointForce(1.0, force, sewave.Ricker(2.0))
        terms |= dict(scalar=True, degree=4, spectral=True, clamped="left", forces=[pulse])
        problem = sewave.Problem(line(), sewave.Material(0, 1), **terms)
        sewave.solve(problem, T=T, steps=100, scheme=LW, precision="single")

    run(1e-15)
    with pytest.warns(RuntimeWarning, match="cannot hold displacements below"):
        run(1e-28)
    with pytest.warns(RuntimeWarning, match="may be mostly round-off"):
        run(1e-3, drift=lambda u, t: 10.0, u0="static")
    with pytest.raises(ValueError, match="cannot hold the powers of a step"):
        run(1.0, T=1e-8)
