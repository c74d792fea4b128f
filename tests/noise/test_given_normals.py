import dolfinx
import numpy as np
import pytest
import scipy.stats as stats
from problems import box

from sewave import Matern, RandomField, RandomSignal
from sewave._noise.given import GivenNormals, Survey
from sewave._noise.path import random_stream

SIGNAL = RandomSignal([(1, 1.0), (3, 0.5)])
TIMES = np.linspace(0, 2, 21)


def layout_of(read, lanes=2):
    survey = Survey(lanes)
    read(survey.generators)
    return survey.layout()


def default(lanes):
    return lambda *stream: [random_stream(5, index, *stream) for index in range(lanes)]


def everything(mesh):
    """Return a function that reads five streams, of which only the last is not linear."""
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    fields = [
        RandomField(mesh, Matern(0.5), modes=4),
        RandomField(mesh, Matern(0.5), shortest=0.5),
        RandomField(mesh, Matern(0.5, 0.5)),
    ]
    samplers = [field.sampler(space) for field in fields]

    def read(generators):
        uses = (TIMES, 0), (TIMES, 1), (TIMES - 0.3, 0)
        signal = np.vstack([SIGNAL.draw(generators(4, 0), *use) for use in uses]).T
        data = [[*rng.normal(0, 2, size=2), rng.standard_normal()] for rng in generators(2)]
        drawn = [np.array(list(map(draw, generators(5, k)))) for k, draw in enumerate(samplers)]
        return [signal, np.array(data), *drawn]

    return read


def test_linear_streams_are_linear_in_z_and_give_the_default_samples():
    read = everything(box(n=3))
    layout = layout_of(read)
    linear = {stream: block.linear for stream, block in layout.blocks.items()}
    assert linear == {(2,): True, (4, 0): True, (5, 0): True, (5, 1): True, (5, 2): False}
    z = layout.draw(5, range(2))
    given = read(GivenNormals(layout, [*z, 2 * z[0] - 3 * z[1]]).generators)
    for values, exact in zip(given[:-1], read(default(2)), strict=False):
        assert values[:2] == pytest.approx(exact, abs=1e-12)
        assert values[2] == pytest.approx(2 * values[0] - 3 * values[1], abs=1e-11)
    assert abs(given[-1][2] - 2 * given[-1][0] + 3 * given[-1][1]).max() > 0.1


def test_unit_vectors_give_a_signals_exact_covariance():
    signal = RandomSignal(lambda f: np.exp(-(f**2)), band=(0, 4))
    layout = layout_of(lambda generators: signal.draw(generators(4, 0), TIMES))
    generators = GivenNormals(layout, np.eye(layout.size)).generators(4, 0)
    h = signal.draw(generators, TIMES)
    assert h @ h[0] == pytest.approx(np.pi**0.5 / 2 * np.exp(-((np.pi * TIMES) ** 2)), abs=1e-3)
    assert np.array_equal(signal.draw([generators[7], generators[3]], TIMES), h[:, [7, 3]])
    with pytest.raises(ValueError, match="dry run did not reach"):
        signal.draw(generators, TIMES + 9)


def test_plane_waves_from_given_normals_have_the_kernels_covariance():
    space, kernel = dolfinx.fem.functionspace(box(n=1), ("Lagrange", 1)), Matern(1.0, 0.2)
    sampler = RandomField(space.mesh, kernel).sampler(space)
    layout = layout_of(lambda generators: sampler(generators(5, 0)[0]))
    generators = GivenNormals(layout, layout.draw(0, range(1000))).generators(5, 0)
    values, x = np.array(list(map(sampler, generators))), space.tabulate_dof_coordinates()
    products = values * values[:, :1]
    assert all(abs(products.mean(axis=0) - kernel(x[:1], x)[0]) < 4 * products.std(axis=0) / 31)


@pytest.mark.parametrize(
    ("method", "arguments", "law"),
    [
        ("normal", (1, 2), stats.norm(1, 2)),
        ("lognormal", (1, 0.5), stats.lognorm(0.5, scale=np.e)),
        ("random", (), stats.uniform()),
        ("uniform", (0, 3), stats.uniform(0, 3)),
        ("standard_exponential", (), stats.expon()),
        ("exponential", (2,), stats.expon(scale=2)),
        ("rayleigh", (2,), stats.rayleigh(scale=2)),
        ("weibull", (3,), stats.weibull_min(3)),
        ("gumbel", (1, 2), stats.gumbel_r(1, 2)),
        ("laplace", (1, 2), stats.laplace(1, 2)),
        ("logistic", (1, 2), stats.logistic(1, 2)),
    ],
)
def test_each_law_is_its_quantile_far_into_the_tails(method, arguments, law):
    def read(generators):
        rng = generators(2)[0]
        return np.r_[getattr(rng, method)(*arguments, size=5), getattr(rng, method)(*arguments)]

    layout, z = layout_of(read), np.array([-12, -5, -0.3, 0.4, 5, 12])
    exact = np.where(z < 0, law.ppf(stats.norm.cdf(z)), law.isf(stats.norm.sf(z)))
    assert read(GivenNormals(layout, [z]).generators) == pytest.approx(exact, rel=1e-12, abs=0)
    assert layout.blocks[2,].linear == (method == "normal")


def test_shapes_are_numpys():
    cov = np.array([[2.0, 1.0], [1.0, 3.0]])

    def read(rng):
        return [
            rng.multivariate_normal([0, 0], cov, size=2),
            rng.normal([1, 2, 3], 2),
            rng.uniform(0, [1, 2], size=(3, 2)),
            rng.standard_normal(),
        ]

    layout = layout_of(lambda generators: read(generators(2)[0]))
    z = np.r_[1, 0, 0, 1, np.zeros(10)]
    given = read(GivenNormals(layout, [z]).generators(2)[0])
    assert list(map(np.shape, given)) == list(map(np.shape, read(np.random.default_rng(0))))
    assert given[0].T @ given[0] == pytest.approx(cov)


def test_refusals():
    with pytest.raises(ValueError, match=r"rng\.choice cannot be used.*lognormal"):
        Survey(1).generators(2)[0].choice([1, 2])

    def until_positive(generators):
        for rng in generators(2):
            while rng.normal() < 0:
                pass

    with pytest.raises(ValueError, match="same count of numbers"):
        layout_of(until_positive, lanes=16)
    layout = layout_of(lambda generators: generators(2)[0].normal())
    given = GivenNormals(layout, [[-1.0]])
    with pytest.raises(ValueError, match="same count of numbers"):
        until_positive(given.generators)
    with pytest.raises(ValueError, match="same laws"):
        given.generators(2)[0].random()
    with pytest.raises(ValueError, match="did not ask"):
        given.generators(3)
    with pytest.raises(ValueError, match=r"shape \(lanes, 1\)"):
        GivenNormals(layout, [[1.0, 2.0]])


@pytest.mark.slow
def test_ranks_that_share_a_sample_share_its_layout(mpirun):
    mpirun(
        2,
        """
        from mpi4py import MPI
        from test_given_normals import *
        read, survey = everything(box(n=9, comm=MPI.COMM_WORLD)), Survey(1)
        read(survey.generators)
        layout = survey.layout(MPI.COMM_WORLD)
        assert len(set(MPI.COMM_WORLD.allgather(layout.size))) == 1
        given = read(GivenNormals(layout, layout.draw(5, [0])).generators)
        for values, exact in zip(given[:-1], read(default(1))):
            assert abs(values - exact).max() < 1e-12
        """,
    )
