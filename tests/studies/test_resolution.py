"""`check_resolution` on runs that are known to be right or wrong."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from problems import box, oscillator, wave

import sewave

TIP, PERIOD, TRAPEZOID = [[0.15, 0.003]], 1 / 219.19, sewave.Trapezoid()


def shaker(degree, cells, cell="triangle"):
    """An aluminium cantilever under the NAVMAT P-9492 profile."""
    corners = [[0, 0], [0.15, 0.006]]
    mesh = dmesh.create_rectangle(MPI.COMM_SELF, corners, cells, dmesh.CellType[cell])
    domain = sewave.Domain(mesh, boundaries={"root": lambda x: np.isclose(x[0], 0)})
    metal = sewave.Material.from_young(70e9, 0.33, 2700, plane_stress=True, rayleigh=(47.5, 4e-6))
    profile = [(20, 0.01), (80, 0.04), (350, 0.04), (2000, 0.007)]
    base = sewave.RandomSignal([(f, 9.80665**2 * psd) for f, psd in profile])
    options = dict(degree=degree, clamped="root", base_acceleration=lambda t: [0, base(t)])
    return sewave.Problem(domain, metal, **options)


def check(problem, steps_per_period):
    options = dict(scheme=TRAPEZOID, receivers=TIP)
    return sewave.check_resolution(problem, 10 * PERIOD, 10 * steps_per_period, **options)


def test_a_locked_cantilever_is_flagged(capsys):
    found = check(shaker(1, [20, 2]), 200)
    assert found.mesh["traces"] > 0.5 and found.refine == ("mesh",)
    printed = capsys.readouterr().out
    assert "Refine the mesh" in printed and "Refine the step" not in printed


@pytest.mark.slow
def test_a_quarter_period_is_flagged_and_the_resolved_run_passes():
    problem = shaker(3, [20, 2], "quadrilateral")
    with pytest.warns(RuntimeWarning, match="too long for the band"):
        assert check(problem, 4).refine == ("step",)
    resolved = check(problem, 100)
    assert resolved.refine == () and "Resolved" in str(resolved)


@pytest.mark.slow
def test_the_trapezoid_scheme_gaining_energy_under_a_stiff_drift_is_flagged():
    mesh = box(n=8)
    x, y = ufl.SpatialCoordinate(mesh)
    b = (ufl.cos(ufl.pi * x / 2) * ufl.cos(ufl.pi * y / 2)) ** 4
    problem = sewave.Problem(
        mesh,
        sewave.Material(1.0, 0.5),
        drift=lambda u, t: -ufl.inner(u, u) * u,
        u0=30 * ufl.as_vector([b, b * ufl.sin(ufl.pi * x)]),
        projection="l2",
    )
    found = sewave.check_resolution(problem, 40.0, 400, samples=1, scheme=TRAPEZOID)
    assert found.step["energy"] > 0.5 and "step" in found.refine


def test_changes_are_those_of_single_solves_on_the_same_paths():
    options = dict(receivers=[[0.1, 0.2], [1, 1]], quantities={"rate": lambda u, v, a: v[0]})
    found = sewave.check_resolution(wave(), 1.0, 4, 3, seed=5, **options)

    def means(problem, joined):
        paths = [sewave.BrownianPath.draw(1.0, 8, 5, i).coarsen(joined) for i in range(3)]
        ends = [sewave.solve(problem, path, **options) for path in paths]
        each = [
            [end.energy, (end.traces[:, 0] ** 2).sum(axis=1), end.quantities["rate"][:, 0] ** 2]
            for end in ends
        ]
        return np.mean(each, axis=0)[:, :: 2 // joined]

    given = means(wave(), 2)
    for changes, finer in [(found.step, means(wave(), 1)), (found.mesh, means(wave(degree=2), 2))]:
        expected = abs(finer - given).max(axis=1) / finer.max(axis=1)
        assert list(changes) == ["energy", "traces", "rate"]
        assert list(changes.values()) == pytest.approx(expected, rel=1e-4)


def test_a_solution_that_every_degree_holds_does_not_change_with_it():
    observables = {"x": lambda u, v: u[0] * ufl.dx}
    found = sewave.check_resolution(oscillator(), 4.0, 4, observables=observables)
    assert found.mesh["x"] < 1e-7 and found.refine == ("step",)


@pytest.mark.slow
def test_any_layout_of_ranks_gives_the_serial_changes_and_prints_once(mpirun):
    printed = mpirun(
        2,
        """
        import pytest, sewave
        from problems import box, wave
        options = dict(T=1.0, steps=4, samples=5, receivers=[[0, 0]])
        shared = sewave.check_resolution(wave(), **options)
        problem = wave(box(comm=MPI.COMM_WORLD))
        spread = sewave.check_resolution(problem, ranks_per_sample=2, **options)
        assert spread.step == pytest.approx(shared.step)
        assert spread.mesh == pytest.approx(shared.mesh)
        """,
    )
    assert printed.count("half the step") == 2


def test_bad_checks_are_refused():
    same = {"energy": lambda u, v, a: u}
    for message, options in [
        ("tolerance must be positive", dict(tolerance=0)),
        ("pass receivers", dict(quantities=same)),
        ("the name 'energy'", dict(quantities=same, receivers=[[0, 0]])),
    ]:
        with pytest.raises(ValueError, match=message):
            sewave.check_resolution(wave(), 1.0, 4, **options)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_an_explicit_scheme_at_its_limit_stays_stable_at_the_next_degree(degree):
    options = dict(degree=degree, spectral=True, drift=None, projection="interpolate")
    problem, scheme = wave(box("quadrilateral"), **options), sewave.Verlet()
    T = 20 * 0.999 * sewave.stable_step(problem, scheme)
    found = sewave.check_resolution(problem, T, 20, 2, scheme=scheme)
    assert 0 < found.mesh["energy"] < 10
