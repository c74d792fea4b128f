from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from problems import box
from scipy.spatial import KDTree

from sewave import Matern, RandomField, SquaredExponential
from sewave._noise.spectral_field import SpectralSampler, field_law


def draw(mesh, kernel, modes=None, element=("Lagrange", 1), samples=1):
    space = dolfinx.fem.functionspace(mesh, element)
    sampler, rng = RandomField(mesh, kernel, modes).sampler(space), np.random.default_rng(0)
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
    sampler = SpectralSampler(field_law(kernel, np.ptp(x, axis=0)), x)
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


def test_bad_input():
    with pytest.raises(ValueError, match="give modes="):
        RandomField(box(), lambda x, y: x @ y.T)
    with pytest.raises(TypeError, match="kernel must be"):
        RandomField(box(), Matern)
    with pytest.raises(ValueError, match="modes must be at least 1"):
        RandomField(box(), Matern(1.0), 0)


def test_the_partition_does_not_matter(mpirun):
    mpirun(
        3,
        """
        from test_random_field import *
        for n, modes in (9, None), (9, 12), (1, None):  # in the last a rank has no cells
            spread, serial = (
                draw(box(n=n, comm=comm), Matern(0.3, 0.3), modes, ("Lagrange", 2, (2,)))
                for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
            )
            assert gap(spread, serial) < 1e-9
        """,
    )
