from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx.mesh import CellType
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import sewave
from sewave._base.compat import create_mesh
from sewave._base.jit import Tabulator
from sewave._noise.covariance import Matern, SquaredExponential
from sewave._noise.karhunen_loeve import KarhunenLoeve


def box(n, cell="triangle", comm=MPI.COMM_SELF, scale=1.0):
    if cell in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(comm, n, n, CellType[cell])
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, n, n, n, CellType[cell])
    mesh.geometry.x[:] *= scale
    return mesh


def nodal(noise):
    space = noise.functions.function_space
    x = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    return x, noise.functions.x.array.reshape(len(x), len(noise.eigenvalues))


def at_same_nodes(noise, other):
    (x, values), (y, others) = nodal(noise), nodal(other)
    return values, others[KDTree(y).query(x)[1]]


def exponential_eigenvalues(side, length):
    """Of exp(-|x - y| / length) on an interval."""
    roots = [
        brentq(lambda w, k=k: w * side + 2 * np.arctan(w * length) - k * np.pi, 0, 1e3)
        for k in range(1, 20)
    ]
    return 2 * length / (1 + (length * np.array(roots)) ** 2)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1, 1.5, 2.5, 30])
def test_matern_formula(nu):
    r = np.geomspace(1e-6, 1e3, 999)
    z = np.sqrt(2 * nu) * r / 2
    exact = 3 * 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    values = Matern(2, nu, variance=3)(np.zeros((1, 1)), np.r_[0, r][:, None])
    assert np.abs(values - np.r_[3, exact]).max() < 1e-12


def test_eigenvalues_converge_to_the_exact_ones():
    exact = np.outer(exponential_eigenvalues(2, 1), exponential_eigenvalues(1, 1))
    exact = np.sort(exact.ravel())[::-1][:12]
    errors = []
    for n in 10, 20:
        mesh = dolfinx.mesh.create_rectangle(
            MPI.COMM_SELF, [[0, 0], [2, 1]], [2 * n, n], CellType.quadrilateral
        )
        noise = KarhunenLoeve(mesh, lambda x, y: np.exp(-cdist(x, y, "cityblock")), modes=12)
        errors.append(np.abs(noise.eigenvalues / exact - 1)[:6].max())  # away from the cut
    assert errors[1] < 0.01 and errors[0] / errors[1] == pytest.approx(4, rel=0.1)
    assert 0.995 < noise.captured / (exact.sum() / 2) < 1


@pytest.mark.parametrize(
    ("cell", "n", "degree"),
    [("triangle", 20, 2), ("quadrilateral", 4, 3), ("tetrahedron", 5, 1), ("hexahedron", 3, 2)],
)
def test_modes_rebuild_the_kernel(cell, n, degree):
    def kernel(x, y):
        return (1 + x @ y.T) ** 3

    mesh = box(n, cell)
    modes = {2: 10, 3: 20}[mesh.geometry.dim]  # the cubic polynomials
    x, values = nodal(KarhunenLoeve(mesh, kernel, modes=modes, degree=degree))
    assert np.abs(values @ values.T - kernel(x, x)).max() < 1e-10
    with pytest.raises(ValueError, match=f"only {modes} above rounding"):
        KarhunenLoeve(mesh, kernel, modes=modes + 1, degree=degree)


def test_all_modes_of_a_rough_kernel_rebuild_it():
    kernel = Matern(0.3, nu=0.3)
    x, values = nodal(KarhunenLoeve(box(8), kernel, modes=81))
    assert np.abs(values @ values.T - kernel(x, x)).max() < 1e-12


def test_curved_cell():
    x = np.array([[0, 0], [1, 0], [0, 1], [0.65, 0.65], [0, 0.5], [0.5, 0]])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    mesh = create_mesh(MPI.COMM_SELF, np.arange(6)[None], x, element)
    noise = KarhunenLoeve(SimpleNamespace(mesh=mesh), lambda x, y: np.ones((len(x), len(y))))
    assert noise.eigenvalues == pytest.approx([0.5 + 0.2], rel=1e-12)  # triangle and parabola
    assert noise.captured == pytest.approx(1) and noise.times([1, 2]).ufl_shape == (2, 1)


def test_fraction_keeps_the_fewest_modes_and_captured_is_their_variance():
    mesh, kernel = box(16, scale=2), Matern(0.8, variance=3)
    noise = KarhunenLoeve(mesh, kernel)
    count = len(noise.eigenvalues)
    fewer = KarhunenLoeve(mesh, kernel, modes=count - 1)
    assert fewer.captured < 0.95 <= noise.captured and np.all(np.diff(noise.eigenvalues) <= 0)
    assert np.abs(nodal(noise)[1][:, :-1] - nodal(fewer)[1]).max() < 1e-9
    midpoints = np.array([[0.5, 0], [0, 0.5], [0.5, 0.5]])  # exact for quadratics
    values = Tabulator(mesh, noise.functions, midpoints)(np.arange(512)).reshape(-1, count)
    gram = 4 * values.T @ values / len(values)
    assert np.linalg.eigvalsh(gram)[::-1] == pytest.approx(noise.eigenvalues, rel=1e-10)
    assert gram.trace() / (4 * 3) == pytest.approx(noise.captured, rel=1e-12)
    norms = np.sqrt(gram.diagonal())
    assert np.abs(gram / np.outer(norms, norms) - np.eye(count)).max() < 0.04


@pytest.mark.parametrize(("scale", "variance"), [(1e-6, 1e-24), (1e6, 1e20)])
def test_units_do_not_matter(scale, variance):
    unit = KarhunenLoeve(box(12), SquaredExponential(0.3), modes=20)
    noise = KarhunenLoeve(box(12, scale=scale), SquaredExponential(0.3 * scale, variance), modes=20)
    assert noise.eigenvalues / (variance * scale**2) == pytest.approx(unit.eigenvalues, rel=1e-10)
    assert np.abs(nodal(noise)[1] / variance**0.5 - nodal(unit)[1]).max() < 1e-9


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("kernel", [SquaredExponential(0.3), Matern(0.3, nu=0.5)])
def test_modes_agree_between_levels(cell, kernel):
    coarse, fine = at_same_nodes(*(KarhunenLoeve(box(n, cell), kernel, modes=12) for n in (20, 40)))
    assert np.all(np.linalg.norm(coarse - fine, axis=0) < 0.2 * np.linalg.norm(fine, axis=0))


def test_times():
    mesh = box(2)
    noise = KarhunenLoeve(mesh, Matern(0.5), modes=3)

    def value(expression):
        return Tabulator(mesh, expression, np.array([[0.2, 0.3]]))(np.array([1]))[0, 0]

    f, x = value(noise.functions), ufl.SpatialCoordinate(mesh)
    assert value(noise.times([2, x[0]])) == pytest.approx(np.outer([2, value(x)[0]], f))
    assert value(noise.times(np.float64(3))) == pytest.approx(3 * np.kron(np.eye(2), f))
    assert noise.times(x).ufl_shape == noise.times(np.ones(2)).ufl_shape == (2, 3)
    with pytest.raises(ValueError, match=r"shape \(2,\), got \(3,\)"):
        noise.times([1, 2, 3])


def test_an_interval_has_the_exact_eigenvalues():
    noise = KarhunenLoeve(
        dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 200), Matern(1, 0.5), modes=4
    )
    assert noise.eigenvalues == pytest.approx(exponential_eigenvalues(1, 1)[:4], rel=1e-3)
    assert noise.times(2).ufl_shape == (1, 4) and "4 modes" in repr(noise)


def test_a_scalar_problem_takes_one_field():
    mesh, material = box(2), sewave.Material(0, 1)
    noise, path = KarhunenLoeve(mesh, Matern(0.5), modes=3), sewave.BrownianPath.draw(1, 2, modes=3)
    problems = [
        sewave.Problem(mesh, material, scalar=True, diffusion=diffusion)
        for diffusion in (lambda u, t: 2 * noise.times(t), lambda u, t: 2 * t * noise.functions)
    ]
    ours, plain = (sewave.solve(problem, path).energy[-1] for problem in problems)
    assert problems[0].modes == 3 and plain > 0 and ours == pytest.approx(plain, rel=1e-12)


BAD = [
    (lambda x, y: np.exp(-cdist(x + 0.1, y)), {}, "not symmetric"),
    (lambda x, y: 1.0 * (cdist(x, y) < 0.4), {}, "not positive semi-definite"),
    (lambda x, y: cdist(x, y), {}, "not positive semi-definite"),
    (lambda x, y: 0 * cdist(x, y), {}, "is zero"),
    (lambda x, y: np.where(x.sum(axis=1)[:, None] > 1.99, np.nan, x @ y.T), {}, "NaN"),
    (lambda x, y: np.ones(len(x)), {}, "must return shape"),
    (Matern(0.3), {"modes": 26}, "only 25 nodes"),
    (SquaredExponential(100), {"modes": 20}, "above rounding"),
    (Matern(0.1), {"fraction": 0.9}, "refine the mesh"),
    (Matern(0.3), {"fraction": 1}, "below 1"),
    (Matern(0.3), {"modes": 2, "fraction": 0.5}, "not both"),
]


@pytest.mark.parametrize(("kernel", "options", "message"), BAD)
def test_bad_input(kernel, options, message):
    with pytest.raises(ValueError, match=message):
        KarhunenLoeve(box(4), kernel, **options)


@pytest.mark.slow
def test_distributed_mesh_has_the_serial_modes_and_errors(mpirun):
    mpirun(
        3,
        """
        from test_karhunen_loeve import *
        for n, cell, kernel, options in [
            (17, "quadrilateral", Matern(0.3, nu=0.2), dict(modes=40, degree=2)),
            (24, "triangle", SquaredExponential(0.3), dict(modes=80)),
            (5, "hexahedron", Matern(0.5), dict(modes=3)),  # cuts a triple eigenvalue
            (4, "tetrahedron", Matern(1.0), dict(fraction=0.9)),
            (1, "triangle", Matern(1.0), dict(modes=4)),  # a rank has no cells
        ]:
            spread, serial = (
                KarhunenLoeve(box(n, cell, comm), kernel, **options)
                for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
            )
            assert np.abs(np.subtract(*at_same_nodes(spread, serial))).max(initial=0) < 1e-9
            assert abs(spread.captured - serial.captured) < 1e-12
        mesh = box(4, comm=MPI.COMM_WORLD)
        for kernel, options, message in BAD:
            with pytest.raises(ValueError, match=message):
                KarhunenLoeve(mesh, kernel, **options)
        """,
    )
