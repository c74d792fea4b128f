"""Natural modes, and the NAFEMS cases that are stated with supports."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems.beams import bar, deep_beam, steel
from problems.materials import block, quiet

import sewave
from sewave._base.compat import create_mesh
from sewave._base.jit import compile_form


def test_nafems_fv32():
    mesh = block([10, 1], [16, 8])
    x = mesh.geometry.x
    x[:, 1] = (x[:, 1] - 0.5) * (5 - 0.4 * x[:, 0])
    domain = sewave.Domain(mesh, boundaries={"root": lambda x: np.isclose(x[0], 0)})
    modes = sewave.natural_modes(sewave.Problem(domain, steel(), degree=2, clamped="root"), 6)
    print("FV32:", modes.frequencies)
    published = [44.623, 130.03, 162.70, 246.05, 379.90, 391.44]
    assert modes.frequencies == pytest.approx(published, rel=1e-4)
    assert modes.mass == pytest.approx(8000 * 30)


def test_nafems_5_and_5t():
    problem = deep_beam(drift=lambda u, t: [0, 2.5e5])
    frequency = sewave.natural_modes(problem, 1).frequencies[0]
    run = sewave.solve(
        problem,
        quiet(0.02, 400),
        scheme=sewave.Trapezoid(),
        receivers=[[5, 0], [5, 1]],
        quantities={"bending": lambda u, v, a: problem.stress(u)[0, 0]},
    )
    deflection, stress = run.traces[:, 0, 1], abs(run.quantities["bending"][:, 1]).max()
    print("NAFEMS 5:", frequency, deflection.max(), run.times[deflection.argmax()], stress)
    assert frequency == pytest.approx(42.65, rel=0.01)
    assert deflection.max() == pytest.approx(1.043e-3, rel=0.005)
    assert run.times[deflection.argmax()] == pytest.approx(0.0117, abs=2e-4)
    assert stress == pytest.approx(18.76e6, rel=0.01)


@pytest.mark.parametrize("cells", [60, 300])
def test_a_bar_on_springs_has_the_exact_modes_and_effective_masses(cells):
    problem = bar(cells, drift=lambda u, t: -3 * u + ufl.sin(t))
    modes, k = sewave.natural_modes(problem, 4), np.pi * (np.arange(4) + 0.5)
    assert 2 * np.pi * modes.frequencies == pytest.approx(np.sqrt(k**2 + 3), rel=1e-5)
    assert modes.effective_masses[:, 0] == pytest.approx(2 / k**2, rel=1e-5)
    x = problem.space.tabulate_dof_coordinates()[:, 0]
    assert modes.shapes[0].x.array == pytest.approx(2**0.5 * np.sin(k[0] * x), abs=1e-6)


@pytest.mark.parametrize("clamped, rigid, root", [("root", 0, 1.875104), (False, 3, 4.730041)])
def test_the_bending_of_a_thin_strip_is_not_taken_for_a_rigid_motion(clamped, rigid, root):
    domain = sewave.Domain(block([2, 1e-3], [200, 2]), boundaries={"root": lambda x: x[0] == 0})
    modes = sewave.natural_modes(sewave.Problem(domain, steel(), degree=2, clamped=clamped), 4)
    beam = (root / 2) ** 2 * 1e-3 * np.sqrt(200e9 / 8000 / 12) / (2 * np.pi)
    assert modes.frequencies[: rigid + 1] == pytest.approx([0] * rigid + [beam], rel=0.005)


def assert_free_square(comm, cells):
    """Its symmetry makes many frequencies double, and three are zero."""
    problem = sewave.Problem(block([1, 1], cells, comm), steel(), degree=2, clamped=False)
    modes = sewave.natural_modes(problem, 11)
    alone = sewave.Problem(block([1, 1], cells), steel(), degree=2, clamped=False)
    K, M = (fem.assemble_matrix(compile_form(a)).to_dense() for a in (alone.stiffness, alone.mass))
    exact = np.sqrt(scipy.linalg.eigvalsh(K, M)[3:11]) / (2 * np.pi)
    assert not modes.frequencies[:3].any()
    assert modes.frequencies[3:] == pytest.approx(exact, rel=1e-9)
    assert modes.effective_masses[:3].sum(axis=0) == pytest.approx([8000, 8000])
    if comm.size == 1:
        shapes = np.array([shape.x.array for shape in modes.shapes])
        assert shapes @ M @ shapes.T == pytest.approx(np.eye(11), abs=1e-8)


def test_a_free_body_has_all_its_rigid_and_double_modes():
    assert_free_square(MPI.COMM_SELF, [8, 8])


@pytest.mark.slow
@pytest.mark.parametrize("clamped", [True, False])
def test_twenty_bars_that_are_alike_have_twenty_of_each_mode(clamped):
    """More than a block of Lanczos's method can find at once."""
    x = (2 * np.arange(20)[:, None] + np.linspace(0, 1, 101)).reshape(-1, 1)
    first = (101 * np.arange(20)[:, None] + np.arange(100)).ravel()
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    mesh = create_mesh(MPI.COMM_SELF, np.c_[first, first + 1], x, element)
    problem = sewave.Problem(mesh, sewave.Material(0, 1), scalar=True, degree=2, clamped=clamped)
    expected = np.repeat(np.arange(3) + clamped, 20)[:45] / 2
    assert sewave.natural_modes(problem, 45).frequencies == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_modes_of_a_spread_mesh(mpirun):
    source = """
    from test_modes import *
    assert_free_square(MPI.COMM_WORLD, [2, 1])  # which leaves a rank with no cell
    assert_free_square(MPI.COMM_WORLD, [8, 8])
    """
    mpirun(3, source)


@pytest.mark.parametrize("cells", [100, 1000])
def test_a_weak_drift_on_a_free_steel_rod_is_no_rigid_motion(cells):
    mesh = dmesh.create_unit_interval(MPI.COMM_SELF, cells)
    metal = sewave.Material(0, 210e9, 7850, rayleigh=(1, 0))
    slope = fem.Constant(mesh, -4.0)
    loads = dict(drift=lambda u, t: 7850 * slope * u, diffusion=lambda u, t: 1)
    problem = sewave.Problem(mesh, metal, scalar=True, clamped=False, **loads)
    assert sewave.natural_modes(problem, 1).frequencies == pytest.approx([1 / np.pi], rel=1e-6)
    slope.value = 0
    assert sewave.natural_modes(problem, 1).frequencies == [0]
    slope.value = 4
    for solver in sewave.natural_modes, sewave.stationary_response:
        with pytest.raises(ValueError, match=r"unstable.*omega\^2 = -4\)"):
            solver(problem)


def test_stiff_oblique_springs_leave_a_rigid_motion_across_them():
    along = ufl.as_vector([0.6, 0.8])
    springs = dict(drift=lambda u, t: -1e12 * ufl.dot(ufl.outer(along, along), u), clamped=False)
    modes = sewave.natural_modes(sewave.Problem(block([1, 1], [2, 2]), steel(), **springs), 2)
    assert modes.frequencies[0] == 0 < modes.frequencies[1]


def test_what_has_no_modes_is_refused():
    for message, problem, count in [
        ("nonlinear", bar(4, drift=lambda u, t: -(u**3)), 1),
        ("nonlinear", bar(4, drift=lambda u, t: -ufl.sign(u)), 1),
        ("changes with time", bar(4, drift=lambda u, t: -ufl.sin(t) * u), 1),
        ("not symmetric", bar(4, drift=lambda u, t: u.dx(0)), 1),
        ("unstable", bar(4, drift=lambda u, t: 3 * u), 1),
        ("only 8 free unknowns", bar(4), 9),
        ("count must be at least 1", bar(4), 0),
    ]:
        with pytest.raises(ValueError, match=message):
            sewave.natural_modes(problem, count)
