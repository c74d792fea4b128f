"""The matrix-free spectral backend against DOLFINx's assembled matrices."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from problems import distance
from problems.spectral import box

import sewave
from sewave._base.compat import create_mesh
from sewave._linalg.constraint import Constraint
from sewave._linalg.nodal import Diagonals, NodalSolver, Scaled, nodal_sum
from sewave._linalg.pool import Pool
from sewave._linalg.vectors import NodalMatrix, NodalProduct
from sewave._mesh.layout import Layout, empty
from sewave._systems import chord
from sewave._systems.operators import Operators
from sewave._systems.spectral import system as spectral_backend
from sewave._systems.spectral.cells import Cells
from sewave._systems.spectral.stiffness import Stiffness

slow = pytest.mark.slow


def arch():
    """Three quadratic cells round a quarter of a ring."""
    r, angle = np.meshgrid([1, 1.2, 1.4], np.linspace(0, np.pi / 2, 7))
    x = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()]) - [0.9, 0]
    cells = np.array([0, 2, 6, 8, 1, 3, 5, 7, 4]) + 6 * np.arange(3)[:, None]
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    return create_mesh(MPI.COMM_SELF, cells, x, ufl.Mesh(element))


def material_of(kind, mesh, factor=None, beta=0.0):
    dim = mesh.geometry.dim
    if factor is None:
        factor = 1 + ufl.SpatialCoordinate(mesh)[0] / 2 if "varying" in kind else 1.0
    if "anisotropic" not in kind:
        return sewave.Material(2 * factor, factor**2, 1 + factor, rayleigh=(0.3, beta))
    root = np.random.default_rng(0).normal(size=(3 * dim - 3,) * 2) / 3
    C = [[factor * c for c in row] for row in (np.eye(len(root)) + root @ root.T).tolist()]
    return sewave.Material.from_stiffness(C, 2.0, rayleigh=(0.3, beta))


def shaken(domain, material, degree, scalar=False, **options):
    """A problem with every kind of matrix in it."""
    dim = getattr(domain, "mesh", domain).geometry.dim
    size = 1 if scalar else dim
    options = {"absorbing": True, "projection": "interpolate"} | options
    return sewave.Problem(
        domain,
        material,
        degree=degree,
        spectral=True,
        scalar=scalar,
        u0=lambda x: np.sin(3 * x[:size] + x[dim - 1]),
        **options,
    )


def assert_backends_agree(problem, scheme, samples=(1, 3), T=0.02, tolerance=1e-10):
    path = sewave.BrownianPath.draw(T, 4, seed=1, modes=problem.modes)
    for count in samples:
        if count == 1:
            ours, theirs = (sewave.solve(problem, path, scheme, b) for b in ("ensemble", "dolfinx"))
            pairs = [(ours.v.x.array, theirs.v.x.array), (ours.energy, theirs.energy)]
        else:
            ours, theirs = (
                sewave.monte_carlo(
                    problem, T, 4, count, scheme=scheme, backend=b, comm=MPI.COMM_SELF
                )
                for b in ("ensemble", "dolfinx")
            )
            fields = [each.field("v").mean.x.array for each in (ours, theirs)]
            pairs = [fields, (ours.mean["energy"], theirs.mean["energy"])]
        assert max(distance(*pair) for pair in pairs) < tolerance


@pytest.mark.parametrize(
    ("cells", "shape", "degree", "kind"),
    [
        ([5], "twisted", 8, "scalar varying"),
        ([3, 3], "straight", 4, "isotropic"),
        ([3, 2], "twisted", 1, "anisotropic"),
        ([2, 1, 2], "slanted", 2, "varying"),
        pytest.param([3, 2], "slanted", 8, "scalar", marks=slow),
        pytest.param(None, "curved", 5, "varying", marks=slow),
        pytest.param([2, 1, 1], "twisted", 3, "anisotropic varying", marks=slow),
        pytest.param([2, 2, 1], "straight", 3, "scalar", marks=slow),
    ],
)
def test_the_kernel_gives_the_answers_of_dolfinx(cells, shape, degree, kind):
    mesh = box(cells, shape) if cells else arch()
    absorbing = len(cells or []) < 3 or "anisotropic" not in kind  # that form compiles slowly
    problem = shaken(mesh, material_of(kind, mesh), degree, "scalar" in kind, absorbing=absorbing)
    assert_backends_agree(problem, sewave.LaxWendroff(), T=0.004)


@pytest.mark.parametrize(
    ("scheme", "beta"),
    [
        (sewave.Verlet(), 0.0),
        pytest.param(sewave.LaxWendroff(), 0.01, marks=slow),
        pytest.param(sewave.Trapezoid(), 0.0, marks=slow),
    ],
)
def test_each_lane_has_its_own_medium(scheme, beta):
    mesh = box([3, 3], "slanted")
    domain = sewave.Domain(mesh, boundaries={"roller": lambda x: np.isclose(x[1], 0.3 * x[0])})
    field = sewave.RandomField(domain, sewave.Matern(length=0.4))
    problem = shaken(
        domain,
        material_of("", mesh, ufl.exp(0.2 * field), beta),
        degree=2,
        layer=0.3,
        supports={"roller": (None, 0)},
        drift=lambda u, t: ufl.as_vector([-ufl.sin(u[0]), field * t]),
        diffusion=lambda u, t: u,
        projection="ritz" if beta else "interpolate",
    )
    assert_backends_agree(problem, scheme, samples=[3], tolerance=1e-7 if beta else 1e-9)


@slow
def test_newtons_method_takes_each_lanes_own_medium(monkeypatch):
    monkeypatch.setattr(chord, "SLOWEST", 0.0)  # so that every lane is left to it
    mesh = box([4])
    factor = ufl.exp(0.3 * sewave.RandomField(mesh, sewave.Matern(length=0.3)))
    problem = shaken(mesh, material_of("", mesh, factor), 2, True, drift=lambda u, t: -3e3 * u**3)
    errors = []
    for backend in ("ensemble", "dolfinx"):
        # The explicit scheme sets the lanes of the implicit one too.
        study = sewave.time_convergence(
            problem,
            0.2,
            [32, 64],
            128,
            4,
            scheme=sewave.Verlet(),
            reference_scheme=sewave.Trapezoid(),
            backend=backend,
            comm=MPI.COMM_SELF,
        )
        errors.append(study.errors["u_l2"])
    assert distance(*errors) < 1e-6


def test_a_density_that_vanishes_at_a_node_is_refused():
    mesh = box([4])
    material = sewave.Material(0.0, 1.0, ufl.SpatialCoordinate(mesh)[0])
    with pytest.raises(ValueError, match="positive density"):
        sewave.stable_step(shaken(mesh, material, 2, True, absorbing=False), sewave.Verlet())


def test_a_sample_that_is_not_positive_definite_is_named():
    mesh = box([6])
    shear = 1 + 0.6 * sewave.RandomField(mesh, sewave.Matern(length=0.3))
    problem = shaken(mesh, sewave.Material(0.0, shear), 2, scalar=True, absorbing=False)
    with pytest.raises(sewave.SolverError, match="not positive definite") as caught:
        sewave.monte_carlo(problem, 0.01, 2, 64, scheme=sewave.Verlet(), comm=MPI.COMM_SELF)
    paths = [sewave.BrownianPath.draw(0.01, 2, 0, k) for k in range(caught.value.sample + 1)]
    for path in paths[:-1]:
        sewave.solve(problem, path, sewave.Verlet())
    with pytest.raises(sewave.SolverError, match=f"sample {caught.value.sample}"):
        sewave.solve(problem, paths[-1], sewave.Verlet())


def test_a_large_explicit_run_assembles_no_matrix(monkeypatch):
    mesh = box([3, 3])
    problem = shaken(mesh, material_of("", mesh, beta=0.01), 4, projection="ritz")
    path = sewave.BrownianPath.draw(0.01, 4, 0)
    assembled = sewave.solve(problem, path, sewave.LaxWendroff())
    monkeypatch.setattr(spectral_backend, "_MOST_ASSEMBLED", 0)
    monkeypatch.delattr(Operators, "matrix")
    free = sewave.solve(problem, path, sewave.LaxWendroff())
    assert distance(free.u.x.array, assembled.u.x.array) < 1e-8


@slow
def test_a_spread_mesh_gives_the_answer_of_a_whole_one(mpirun):
    source = """
        import numpy as np, ufl, sewave
        from test_spectral import box, material_of, shaken

        results = []
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
            mesh = box([4, 3], "slanted", comm)
            factor = ufl.exp(0.2 * sewave.RandomField(mesh, sewave.Matern(length=0.4)))
            problem = shaken(mesh, material_of("", mesh, factor), 2, layer=0.3)
            scheme, options = sewave.LaxWendroff(), dict(receivers=[[0.6, 0.7]])
            one = sewave.solve(problem, sewave.BrownianPath.draw(0.1, 8, 0), scheme, **options)
            many = sewave.monte_carlo(
                problem, 0.1, 8, 3, scheme=scheme, comm=comm, ranks_per_sample=comm.size, **options
            )
            step = sewave.stable_step(problem, scheme)
            results.append([one.traces, one.energy, many.traces.mean, many.mean["energy"], step])
        for spread, whole in zip(*results):
            np.testing.assert_allclose(spread, whole, rtol=1e-8)
    """
    mpirun(2, source)


@given(st.integers(1, 4), st.integers(1, 4), st.sampled_from([1, 4]), st.integers(0, 99))
def test_stiffness_is_symmetric_and_leaves_rigid_motions_free(nx, ny, lanes, seed):
    random = np.random.default_rng(seed)
    space = fem.functionspace(box([nx, ny], "slanted"), ("Lagrange", 2, (2,)))
    cells, layout = Cells(space), Layout(space)
    K = Stiffness(
        cells, layout, Pool(layout.rows, lanes), list(random.uniform(1, 2, (2, nx * ny, 9, lanes)))
    )
    a, b = random.normal(size=(2, layout.rows, lanes))
    np.testing.assert_allclose((a * K(b)).sum(axis=0), (b * K(a)).sum(axis=0), atol=1e-10)
    assert ((a * K(a)).sum(axis=0) > 0).all()
    turn = space.tabulate_dof_coordinates()[:, [1, 0]] * [-1, 1] + [2, 3]
    assert abs(K(np.repeat(turn.reshape(-1, 1), lanes, axis=1))).max() < 1e-11


@given(st.integers(0, 70), st.sampled_from([1, 4, 16]), st.integers(0, 99))
def test_diagonal_sums_are_those_of_numpy(rows, lanes, seed):
    random, routines = np.random.default_rng(seed), Diagonals(Pool(rows, lanes))
    a, b = empty(rows, lanes), empty(rows, lanes)
    a[:], b[:] = random.normal(size=(2, rows, lanes))
    for shape in ((rows, lanes), (rows, 1), (lanes,)):
        d = random.normal(size=shape)
        total = routines.sum(
            [Scaled(2.0, a, d), Scaled(3.0, b), Scaled(1.0, None, d), Scaled(-1.0, a)]
        )
        np.testing.assert_allclose(total, d * (2 * d * a + 3 * b) - a, atol=1e-12)
        np.testing.assert_allclose(routines.dots(a, b, d), (a * d * b).sum(axis=0), atol=1e-12)


@given(st.sampled_from([2, 3]), st.sampled_from([1, 4, 16]), st.booleans(), st.integers(0, 99))
def test_coupled_nodes_are_solved_as_a_dense_matrix_is(size, lanes, shared, seed):
    random, sets, count = np.random.default_rng(seed), 1 if shared else lanes, 5 * size
    rows = size * np.array([[0], [2], [4]]) + np.arange(size)
    coupling = random.uniform(-1, 1, (3, size, size, sets)) * (1 - np.eye(size))[..., None]
    matrix = NodalMatrix(random.uniform(3, 4, (count, sets)), rows, coupling)
    held = random.choice(count, 2, replace=False)
    free = np.setdiff1d(np.arange(count), held)
    a, b = empty(count, lanes), empty(count, lanes)
    a[:], b[:] = random.normal(size=(2, count, lanes))
    constraint = Constraint(MPI.COMM_SELF, np.arange(count), count, held, {})
    solver = NodalSolver(Diagonals(Pool(count, lanes)), nodal_sum([(0.5, matrix)]), constraint)
    solution = solver.fused([(2.0, a), (-3.0, NodalProduct(matrix, b))])
    assert not solution[held].any()
    for lane in range(lanes):
        dense = np.diag(matrix.diagonal[:, lane % sets])
        dense[rows[:, :, None], rows[:, None]] += coupling[..., lane % sets]
        right = 2 * a[:, lane] - 3 * dense @ b[:, lane]
        expected = np.linalg.solve(0.5 * dense[np.ix_(free, free)], right[free])
        np.testing.assert_allclose(solution[free, lane], expected, atol=1e-12)


def test_a_pool_takes_memory_back_only_when_its_last_view_is_gone():
    pool = Pool(5, 2)
    view = pool.empty().reshape(-1)[3:]
    view[:], start = 1.0, view.ctypes.data - 3 * 8
    other = pool.empty()
    other[:] = 2.0
    assert (view == 1).all()
    del view
    assert pool.empty().ctypes.data == start
