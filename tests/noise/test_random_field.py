import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from problems import box
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import sewave
from sewave import KarhunenLoeve, Matern, RandomField, SquaredExponential
from sewave._noise.full_band import FullBandSampler, field_law


def draw(mesh, kernel, modes=None, element=("Lagrange", 1), samples=1, shortest=None):
    space = dolfinx.fem.functionspace(mesh, element)
    sampler = RandomField(mesh, kernel, modes, shortest=shortest).sampler(space)
    rng = np.random.default_rng(0)
    x = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    return x, np.array([sampler(rng) for _ in range(samples)])


def gap(part, whole):
    """The largest difference of two draws at the nodes of the first."""
    distances, nearest = KDTree(whole[0]).query(part[0])
    assert distances.max(initial=0) < 1e-12
    return abs(part[1] - whole[1][:, nearest]).max(initial=0)


def assert_covariance(values, exact):
    """Of the first point with each, within four standard errors."""
    products, n = values * values[:, :1], len(values)
    assert np.all(abs(products.mean(axis=0) - exact) < 4 * products.std(axis=0) / n**0.5)
    assert np.all(abs(values.mean(axis=0)) < 4 * values.std(axis=0) / n**0.5)


@pytest.mark.parametrize(
    ("dim", "kernel"),
    [
        (1, Matern(2.0, 0.2, variance=3)),
        (1, SquaredExponential(0.01)),
        (2, Matern(50.0, 0.5, variance=0.1)),
        pytest.param(2, Matern(1.0, 0.2), marks=pytest.mark.slow),
        (2, SquaredExponential(1.0)),
        pytest.param(3, Matern(1.0, 1.0), marks=pytest.mark.slow),
    ],
)
def test_a_field_from_the_spectrum_has_its_kernels_covariance(dim, kernel):
    lags = np.array([0, 0.002, 0.05, 0.2, 0.5, 1, 2, 4])
    direction = np.array([0.6, -0.8, 0.5][:dim])
    x = kernel.length * (lags[:, None] * direction / np.linalg.norm(direction) - 0.3)
    sampler = FullBandSampler(field_law(kernel, np.ptp(x, axis=0)), x)
    rng, n = np.random.default_rng(0), 2000
    values, exact = np.array([sampler(rng) for _ in range(n)]), kernel(x[:1], x)[0]
    assert_covariance(values, exact)
    squares = (values[:, 1:] - values[:, :1]) ** 2  # which show the roughness
    error = squares.mean(axis=0) - 2 * (exact[0] - exact[1:])
    assert np.all(abs(error) < 4 * squares.std(axis=0) / n**0.5)


def test_one_sample_with_a_short_length_has_its_variance_and_does_not_repeat():
    x, (values,) = draw(box("quadrilateral", 199), Matern(0.01, 0.5, variance=4))
    image = values[np.lexsort(x.round(9).T)].reshape(200, 200)
    correlation = np.fft.irfft2(abs(np.fft.rfft2(image, (400, 400))) ** 2) / image.size
    assert correlation[0, 0] == pytest.approx(4, rel=0.05)
    assert correlation[0, 1] / 4 == pytest.approx(np.exp(-1), abs=0.03)
    assert abs(correlation[8:-8]).max() < 0.07 * 4


@pytest.mark.slow
def test_a_vast_domain_gets_a_coarser_lattice_and_keeps_its_variance():
    _, values = draw(box("hexahedron", 20), Matern(1e-4, 0.5))
    assert values.var() == pytest.approx(1, abs=4 / 192**0.5)


def test_a_sample_is_one_function_on_any_mesh_and_degree():
    kernel = Matern(0.2, 0.2)
    fine = draw(box("quadrilateral", 12), kernel)
    corner = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    assert gap(draw(box("triangle", 3), kernel, element=("Lagrange", 2, (2,))), fine) < 1e-9
    assert gap(draw(corner, kernel), fine) < 1e-9


def test_modes_give_the_covariance_and_surplus_ones_do_no_harm():
    kernel = SquaredExponential(0.2, 0.09)
    coarse, fine = (dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, n) for n in (20, 40))
    x, values = draw(coarse, kernel, modes=50, samples=4000)
    assert_covariance(values, kernel(x[:1], x)[0])
    assert gap(draw(coarse, kernel, 50), draw(fine, kernel, 50)) < 0.01


def test_a_stretched_medium():
    a, hurst = np.array([200.0, 20.0]), 0.3
    kernel = Matern(a * (2 * hurst) ** 0.5, nu=hurst)
    x = a * np.array([[0, 0], [0.2, 0], [0, 0.2], [1, 0], [0, 1], [1, 1]])
    exact = [1, 0.6482, 0.6482, 0.2363, 0.2363, 0.1477]
    assert kernel(x[:1], x)[0] == pytest.approx(exact, abs=1e-4)
    sampler, rng = FullBandSampler(field_law(kernel, a), x), np.random.default_rng(0)
    assert_covariance(np.array([sampler(rng) for _ in range(3000)]), exact)


@pytest.mark.parametrize("kind", [Matern, SquaredExponential])
def test_a_stretched_kernel_is_an_isotropic_one_on_a_shrunk_mesh(kind):
    square, long = box(n=5), box(n=5)
    long.geometry.x[:, 0] *= 8
    lengths = [4.0, 0.5]
    stretched = kind(lengths)
    lengths[0] = 1.0
    assert draw(long, stretched)[1] == pytest.approx(draw(square, kind(0.5))[1], abs=1e-9)
    wide, narrow = (
        KarhunenLoeve(long, stretched, modes=3),
        KarhunenLoeve(square, kind(0.5), modes=3),
    )
    assert wide.eigenvalues == pytest.approx(8 * narrow.eigenvalues, rel=1e-6)


def test_a_kernel_is_the_one_that_was_given():
    mesh, fields = box(n=3), []
    for variance in 1.0, 4.0:
        fields.append(RandomField(mesh, lambda x, y: variance * (1 + x @ y.T), 3))  # noqa: B023
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    first, second = (field.sampler(space)(np.random.default_rng(0)) for field in fields)
    assert second == pytest.approx(2 * first)

    scale = np.ones(1)
    field = RandomField(mesh, lambda x, y: scale * (1 + x @ y.T), 3)
    scale[0] = 1.1
    with pytest.raises(ValueError, match="kernel has changed"):
        field.sampler(space)


def test_modes_that_lose_much_of_a_callables_variance_draw_a_warning():
    def layered(x, y):
        return np.exp(-cdist(x / [1, 0.1], y / [1, 0.1]))

    mesh = box(n=8)
    with pytest.warns(sewave.SewaveWarning, match="modes=8 a RandomField keeps only") as caught:
        x, values = draw(mesh, layered, modes=8, samples=2000)
    stated = int(str(caught[0].message).split(" %")[0].split()[-1])
    areas = np.where((x == x.min(axis=0)) | (x == x.max(axis=0)), 0.5, 1).prod(axis=1)
    assert 100 * np.average(values.var(axis=0), weights=areas) == pytest.approx(stated, abs=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        draw(mesh, layered, modes=60)
        draw(mesh, Matern(0.2), modes=2)


def test_a_material_that_the_nodes_alias_draws_a_warning():
    mesh, rough = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 16, 16), Matern(0.1, nu=0.1)

    def state(field, **options):
        material = sewave.Material(lam=1.0, shear=ufl.exp(0.1 * field), density=1.0)
        return sewave.Problem(mesh, material, **options)

    for field in RandomField(mesh, rough), RandomField(mesh, Matern((9.0, 0.02))):
        with pytest.warns(sewave.SewaveWarning, match="shortest=0.18"):
            state(field)
    with pytest.warns(sewave.SewaveWarning, match="cannot resolve"):
        state(RandomField(mesh, rough, shortest=0.01))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        state(RandomField(mesh, rough, shortest=0.125))
        state(RandomField(mesh, Matern(0.03)), degree=4)
        load = RandomField(mesh, rough)
        state(RandomField(mesh, Matern(0.3, 0.5)), drift=lambda u, t: [load, 0])


def test_the_advised_band_keeps_the_layers_that_flat_cells_resolve():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [400, 20]], [4, 20])

    def state(shortest):
        field = RandomField(mesh, Matern((1e5, 2.0), nu=0.1), shortest=shortest)
        sewave.Problem(mesh, sewave.Material(lam=1.0, shear=ufl.exp(field), density=1.0))

    with pytest.warns(sewave.SewaveWarning, match="cannot resolve") as caught:
        state(None)
    advice = float(str(caught[0].message).split("=")[-1])
    assert advice < 10
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        state(advice)


def test_a_band_that_holds_no_variance_draws_a_warning():
    # In 2D a share 1 - (1 + (k a)^2)^-H lies below the wavenumber k, and here a = 0.2.
    with pytest.warns(sewave.SewaveWarning, match="keeps only 0.35 %"):
        RandomField(box(), Matern(0.2, nu=0.5), shortest=15.0)


def test_bad_input():
    for make in RandomField, KarhunenLoeve:
        with pytest.raises(ValueError, match="dimension is 2"):
            make(box(), Matern((1.0, 1.0, 1.0)))
    with pytest.raises(ValueError, match="length must be positive"):
        SquaredExponential((1.0, 0.0))
    with pytest.raises(ValueError, match="shortest must be positive"):
        RandomField(box(), Matern(1.0), shortest=0.0)
    with pytest.raises(ValueError, match="nor modes="):
        RandomField(box(), Matern(1.0), 3, shortest=0.1)
    with pytest.raises(ValueError, match="needs a lattice of"):
        draw(box(), Matern(1e-4, 0.5), shortest=1e-5)
    with pytest.raises(ValueError, match="give modes="):
        RandomField(box(), lambda x, y: x @ y.T)
    with pytest.raises(TypeError, match="kernel must be"):
        RandomField(box(), Matern)
    with pytest.raises(ValueError, match="modes must be at least 1"):
        RandomField(box(), Matern(1.0), 0)


@pytest.mark.slow
def test_the_partition_does_not_matter(mpirun):
    mpirun(
        3,
        """
        from test_random_field import *
        cases = (9, None, None), (9, 12, None), (9, None, 0.2), (1, None, None), (1, None, 0.2)
        for n, modes, shortest in cases:  # with n = 1 a rank has no cells
            kernel = Matern((0.6, 0.3) if shortest else 0.3, 0.3)
            spread, serial = (
                draw(box(n=n, comm=comm), kernel, modes, ("Lagrange", 2, (2,)), 1, shortest)
                for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
            )
            assert gap(spread, serial) < 1e-9
        """,
    )
