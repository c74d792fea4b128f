"""Quantities at receivers and as fields, against DOLFINx's own evaluation and exact values."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import BACKENDS, SLOW_WAVES, box, distance, wave
from problems.statistics import assert_statistics

import sewave
from sewave._base.compat import coordinate_dofmap, interpolation_points
from sewave._base.jit import Tabulator

POINTS = [[0.13, 0.31], [0.0, 0.0], [-1.0, 0.5], [0.25, 0.5]]  # inside, at vertices, on an edge


def still(steps=1, T=1.0):
    return sewave.BrownianPath(T, *np.zeros((2, steps, 1)))


def stresses(problem):
    return {
        "stress": lambda u, v, a: problem.stress(u),
        "von Mises": lambda u, v, a: problem.von_mises(u),
        "rate": lambda u, v, a: v,
    }


@pytest.mark.parametrize(
    "cell", ["quadrilateral", pytest.param("tetrahedron", marks=pytest.mark.slow)]
)
def test_any_ufl_has_the_values_that_dolfinx_gives(cell):
    mesh = box(cell, n=2)
    dim, nodes = mesh.geometry.dim, mesh.geometry.x
    nodes[:, :dim] += 0.1 * np.random.default_rng(0).uniform(-1, 1, (len(nodes), dim))
    x, weight = ufl.SpatialCoordinate(mesh), fem.Function(fem.functionspace(mesh, ("P", 1)))
    weight.interpolate(lambda x: 2 + x[0] * x[1])
    problem = sewave.Problem(
        mesh,
        SLOW_WAVES,
        degree=2,
        clamped=False,
        u0=lambda x: np.sin(x[:dim] + x[0] * x[1]),
        v0=lambda x: x[:dim] ** 2,
        projection="interpolate",
    )

    def mixture(u, v, a):
        first = ufl.div(problem.stress(u)) * ufl.CellDiameter(mesh) + ufl.grad(weight)
        return ufl.outer(first, weight * v + x) + ufl.conditional(x[0] < 9, 1, 2) * ufl.grad(u)

    cell_nodes = nodes[coordinate_dofmap(mesh)[1], :dim]
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    inside = np.full((1, dim), 0.2)
    options = dict(receivers=element.tabulate(0, inside)[0, :, :, 0] @ cell_nodes)
    options |= dict(quantities={"q": mixture})
    end = sewave.solve(problem, still(), **options)
    field = sewave.monte_carlo(problem, 1.0, 1, 2, **options).field("q").mean
    points = np.vstack([inside, interpolation_points(field.function_space)])
    dofs = field.function_space.dofmap.list
    exact = Tabulator(mesh, mixture(end.u, end.v, None), points)(np.arange(len(dofs)))
    assert end.quantities["q"].shape == (2, 1, dim, dim)
    assert distance(end.quantities["q"][-1, 0], exact[1, 0]) < 1e-10
    assert distance(field.x.array.reshape(-1, dim, dim)[dofs], exact[:, 1:]) < 1e-10


@pytest.mark.parametrize("backend", BACKENDS)
def test_statistics_of_quantities_are_those_of_single_solves(backend):
    problem = wave()
    options = dict(receivers=POINTS, quantities=stresses(problem))
    estimate = sewave.monte_carlo(problem, 1.0, 4, 11, backend=backend, kept_traces=5, **options)
    solved = [
        sewave.solve(problem, sewave.BrownianPath.draw(1.0, 4, 0, i), **options) for i in range(11)
    ]
    for name, shape in [("stress", (2, 2)), ("von Mises", ()), ("rate", (2,))]:
        found, values = estimate.quantities[name], np.array([s.quantities[name] for s in solved])
        assert found.mean.shape == (5, len(POINTS), *shape)
        assert_statistics(found, values)
        assert distance(found.kept, values[:5]) < 1e-8
        assert distance(found.component_peaks, abs(values).max(axis=1)) < 1e-8
        sizes = np.linalg.norm(values.reshape(11, 5, len(POINTS), -1), axis=3)
        assert distance(found.peaks, sizes.max(axis=1)) < 1e-8
    rate = estimate.field("rate")
    cells = rate.mean.function_space.dofmap.list, problem.space.dofmap.list
    nodal = np.array([s.v.x.array.reshape(-1, 2)[cells[1]] for s in solved])
    by_cell = type(rate)(*(f.x.array.reshape(-1, 2)[cells[0]] for f in rate))
    assert_statistics(by_cell, nodal)
    rms = rate.rms.x.array.reshape(-1, 2)[cells[0]]
    assert distance(rms, np.sqrt((nodal**2).mean(axis=0))) < 1e-8


def test_a_long_history_is_the_same_in_every_block():
    quantities = {"same": lambda u, v, a: u}
    path = sewave.BrownianPath.draw(1.0, 600)
    end = sewave.solve(wave(), path, receivers=POINTS, quantities=quantities)
    assert distance(end.quantities["same"], end.traces) < 1e-12


def two_materials(by_condition, comm=MPI.COMM_SELF):
    """A bar whose strain is 1, with the modulus 1 left of x = 0.5 and 3 right of it."""
    mesh = dmesh.create_unit_interval(comm, 4)
    regions = {"soft": lambda x: x[0] < 0.5, "stiff": lambda x: x[0] > 0.5}
    material = {"soft": sewave.Material(0, 1), "stiff": sewave.Material(0, 3)}
    if by_condition:
        material = sewave.Material(0, ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.5, 1, 3))
    domain = sewave.Domain(mesh, regions=regions)
    options = dict(u0=lambda x: x[0], clamped=False, projection="interpolate")
    return sewave.Problem(domain, material, scalar=True, **options)


@pytest.mark.parametrize("by_condition", [False, True])
def test_an_interface_keeps_its_jump_in_a_field_and_is_warned_of_at_a_receiver(by_condition):
    problem = two_materials(by_condition)
    options = dict(quantities={"stress": lambda u, v, a: problem.stress(u)[0]}, field_times=[0])
    with pytest.warns(RuntimeWarning, match="receiver 1 lies on an interface.*'stress'"):
        estimate = sewave.monte_carlo(problem, 1.0, 1, 2, receivers=[0.25, 0.5, 0.501], **options)
    assert estimate.quantities["stress"].mean[0] == pytest.approx([1, 2, 3])
    assert sorted(estimate.field("stress", 0).mean.x.array) == pytest.approx([1] * 4 + [3] * 4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sewave.monte_carlo(problem, 1.0, 1, 2, receivers=[0.25, 0.501], **options)


def free_cell(**options):
    mesh = dmesh.create_unit_interval(MPI.COMM_SELF, 1)
    material = sewave.Material(0, 1, rayleigh=(0.3, 0))
    return sewave.Problem(mesh, material, scalar=True, clamped=False, **options)


def test_the_acceleration_is_absolute():
    problem = free_cell(drift=lambda u, t: -4 * u, base_acceleration=lambda t: ufl.cos(t))
    quantities = {"a": lambda u, v, a: a, "force": lambda u, v, a: -4 * u - 0.3 * v}
    found = sewave.solve(problem, still(20), receivers=[0.5], quantities=quantities).quantities
    assert distance(found["a"], found["force"]) < 1e-10


def test_each_sample_has_the_stress_of_its_own_random_material():
    mesh = dmesh.create_unit_interval(MPI.COMM_SELF, 4)
    field = sewave.RandomField(sewave.Domain(mesh), sewave.SquaredExponential(0.5), modes=3)
    options = dict(scalar=True, clamped=False, u0=lambda x: x[0], projection="interpolate")
    problem = sewave.Problem(mesh, sewave.Material(0, ufl.exp(field)), **options)
    quantities = {"stress": lambda u, v, a: problem.stress(u)[0], "Y": lambda u, v, a: field}
    estimate = sewave.monte_carlo(problem, 1.0, 1, 5, receivers=[0.3], quantities=quantities)
    stress, Y = (estimate.quantities[name].kept[:, 0, 0] for name in quantities)
    assert Y.std() > 0.1 and stress == pytest.approx(np.exp(Y))


def results(comm, **options):
    problem = wave(box(comm=comm))
    options |= dict(receivers=POINTS, quantities=stresses(problem), ranks_per_sample=comm.size)
    estimate = sewave.monte_carlo(problem, 1.0, 4, options.pop("samples", 9), **options)
    field = estimate.field("stress").variance
    layout = field.function_space.dofmap.index_map
    x = field.function_space.tabulate_dof_coordinates()[: layout.size_local]
    total = (2 + x[:, 0] + x[:, 1] ** 3) @ field.x.array.reshape(-1, 4)[: layout.size_local]
    return np.hstack([comm.allreduce(total), estimate.quantities["von Mises"].kept.ravel()])


@pytest.mark.slow
def test_a_spread_mesh_resumes_a_checkpoint_and_gets_the_serial_result(mpirun, tmp_path):
    results(MPI.COMM_SELF, samples=4, checkpoint=tmp_path / "saved")
    mpirun(
        3,
        """
        from problems import distance
        from test_quantities import results
        serial = results(MPI.COMM_SELF)
        assert distance(results(MPI.COMM_WORLD, checkpoint="saved"), serial) < 1e-8
        """,
        cwd=tmp_path,
    )


def test_a_checkpoint_knows_its_quantities(tmp_path):
    problem = free_cell(drift=lambda u, t: 1 - u)
    sewave.monte_carlo(problem, 1, 1, 2, quantities={"q": lambda u, v, a: a}, checkpoint=tmp_path)
    for other in [None, {"q": lambda u, v, a: v}, {"q": lambda u, v, a: [a]}]:
        with pytest.raises(ValueError, match="differs in: quantities"):
            sewave.monte_carlo(problem, 1, 1, 2, quantities=other, checkpoint=tmp_path)


def test_bad_quantities_are_refused():
    problem = wave()
    normal, other = ufl.FacetNormal(problem.mesh), ufl.SpatialCoordinate(box())
    for error, message, quantities in [
        (TypeError, "dict from names", [lambda u, v, a: u]),
        (TypeError, r"function of \(u, v, a\)", {"q": lambda u, v: u}),
        (TypeError, "observables=", {"q": lambda u, v, a: u[0] * ufl.dx}),
        (TypeError, "UFL expression", {"q": lambda u, v, a: None}),
        (ValueError, "built in", {"v": lambda u, v, a: v}),
        (ValueError, "FacetNormal", {"q": lambda u, v, a: ufl.dot(u, normal)}),
        (ValueError, "another mesh", {"q": lambda u, v, a: other}),
        (ValueError, "infinite under white noise", {"q": lambda u, v, a: a}),
        (sewave.SolverError, "step 0.*'q' is NaN", {"q": lambda u, v, a: ufl.sqrt(u[0] - 9)}),
    ]:
        with pytest.raises(error, match=message):
            sewave.monte_carlo(problem, 1.0, 2, 2, receivers=POINTS, quantities=quantities)
    with pytest.raises(ValueError, match="pass receivers"):
        sewave.solve(problem, still(), quantities={"q": lambda u, v, a: u})
    estimate = sewave.monte_carlo(problem, 1, 2, 2, quantities={"q": lambda u, v, a: 1 / u[0]})
    with pytest.warns(RuntimeWarning, match="'q' is NaN or infinite"):
        estimate.field("q")
