"""Monte Carlo's statistics against plain NumPy, and random responses against exact laws."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import ufl
from dolfinx import fem
from problems import SCHEMES, distance, each, wave
from problems.statistics import assert_statistics
from problems.structures import POINTS, UNITS, block, structure, tagged

import sewave
from sewave._base.jit import compile_form
from sewave._sampling.traces import Traces

SAMPLES, STEPS, SEED = 21, 6, 3


def sample(**options):
    problem, T = structure(UNITS["steel part"])
    options |= dict(receivers=POINTS[:, :2], field_times=[T / 2])
    return problem, T, sewave.monte_carlo(problem, T, STEPS, SAMPLES, SEED, **options)


@pytest.fixture(scope="module")
def runs():
    """An estimate in SI units, and the traces and fields of its samples, solved one by one."""
    problem, T, estimate = sample()
    assert estimate.backend == "ensemble"
    traces, fields = [], []
    for index in range(SAMPLES):
        result = sewave.solve(
            problem, sewave.BrownianPath.draw(T, STEPS, SEED, index, problem.modes),
            backend="dolfinx", receivers=POINTS[:, :2],
            callback=lambda step, t, u, v: fields.append([u.x.array.copy(), v.x.array.copy()]),
        )  # fmt: skip
        traces.append(result.traces)
    return estimate, np.array(traces), np.reshape(fields, (SAMPLES, STEPS + 1, 2, -1))


def test_traces_quantiles_and_peaks(runs):
    estimate, traces, _ = runs
    assert_statistics(estimate.traces, traces)
    assert (
        distance(estimate.traces.quantile([0.05, 0.5]), np.quantile(traces, [0.05, 0.5], 0)) < 1e-8
    )
    assert distance(estimate.traces.peaks, np.linalg.norm(traces, axis=3).max(axis=1)) < 1e-8


def test_mean_and_variance_fields(runs):
    estimate, _, fields = runs
    for k, name in enumerate("uv"):
        assert_statistics(estimate.field(name), fields[:, -1, k])
        assert_statistics(estimate.field(name, estimate.times[-1] / 2), fields[:, STEPS // 2, k])


def test_exceedance_has_the_exact_binomial_interval(runs):
    estimate, traces, _ = runs
    peaks = np.linalg.norm(traces, axis=3).max(axis=1)
    for level in (0.0, 1.0, peaks.mean(axis=0)):
        found = estimate.traces.exceedance(level, confidence=0.9)
        for point, count in enumerate((peaks > level).sum(axis=0)):
            interval = scipy.stats.binomtest(int(count), SAMPLES).proportion_ci(0.9)
            assert found.probability[point] == count / SAMPLES
            assert (found.low[point], found.high[point]) == pytest.approx(interval, abs=1e-9)


def test_quantile_stderr_of_normal_samples():
    kept = np.random.default_rng(0).standard_normal((2000, 400))
    exact = np.sqrt(0.9 * 0.1 / 2000) / scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.9))
    found = Traces(*[None] * 5, kept).quantile_stderr(0.9)
    assert found.mean() == pytest.approx(exact, rel=0.04)


def test_kept_traces_are_the_first_and_peaks_are_all(runs):
    whole, few = runs[0].traces, sample(kept_traces=5)[2].traces
    assert distance(few.kept, whole.kept[:5]) < 1e-12
    assert distance(few.peaks, whole.peaks) < 1e-12


def test_bad_questions_are_refused(runs):
    estimate = runs[0]
    for message, ask in [
        ("add .* to field_times", lambda: estimate.field("u", 0.0)),
        ("no step ends", lambda: estimate.field("u", 1.0)),
        ("'u', 'v'", lambda: estimate.field("stress")),
        ("q must lie between 0 and 1", lambda: estimate.traces.quantile(95)),
        ("q must lie between 0 and 1", lambda: estimate.traces.quantile_stderr(-0.1)),
        ("confidence must lie", lambda: estimate.traces.exceedance(1.0, 95)),
        ("one for each of the 3 receivers", lambda: estimate.traces.exceedance([1.0, 2.0])),
        ("one for each of the 3 receivers", lambda: estimate.traces.exceedance([[1.0]] * SAMPLES)),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def test_ranks_get_the_serial_statistics(mpirun):
    mpirun(
        3,
        """
        from problems import distance
        from test_statistics import sample
        shared, alone = sample()[2], sample(comm=MPI.COMM_SELF)[2]
        for name in ("mean", "variance", "peaks", "kept"):
            assert distance(getattr(shared.traces, name), getattr(alone.traces, name)) < 1e-9
        assert distance(shared.field().variance, alone.field().variance) < 1e-9
        """,
    )


def shaken_plate(material, **options):
    """A steel-sized plate under correlated additive noise, 2 m by 1 m."""
    plate = tagged(block([2, 1], [4, 2]))
    noise = sewave.KarhunenLoeve(plate, sewave.SquaredExponential(0.6), modes=4)
    return noise, sewave.Problem(
        plate, material, diffusion=lambda u, t: noise.times(1e-3), **options
    )


@pytest.mark.parametrize(
    "scheme",
    [SCHEMES[0], pytest.param(SCHEMES[2], marks=pytest.mark.slow)],
    ids=repr,
)
def test_correlated_noise_adds_energy_at_the_exact_rate(scheme):
    noise, problem = shaken_plate(sewave.Material.from_young(2e11, 0.3, 8000), clamped=False)
    estimate = sewave.monte_carlo(problem, 1e-3, 400, 2000, scheme=scheme)
    rate = 2 * 1e-3**2 * noise.eigenvalues.sum() / (2 * 8000)  # for two components
    mean, stderr = (
        values["energy"][100::100] / (rate * estimate.times[100::100])
        for values in (estimate.mean, estimate.stderr)
    )
    print(f"{scheme}: energy over its exact mean {mean[-1]:.3f} +- {stderr[-1]:.3f}")
    assert estimate.backend == "ensemble"
    assert (stderr < 0.02).all() and (abs(mean - 1) < 3.5 * stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [SCHEMES[0], SCHEMES[2]], ids=repr)
def test_the_stationary_variance_solves_the_lyapunov_equation(scheme):
    alpha, beta = 3000.0, 1e-5
    steel = sewave.Material.from_young(2e11, 0.3, 8000, rayleigh=(alpha, beta))
    noise, problem = shaken_plate(steel, clamped="left")
    estimate = sewave.monte_carlo(problem, 3e-3, 400, 4000, scheme=scheme)

    M, K = (
        fem.assemble_matrix(compile_form(a)).to_dense() for a in (problem.mass, problem.stiffness)
    )
    loads = M / 8000 @ np.kron(1e-3 * noise.functions.x.array.reshape(-1, 4), np.eye(2))
    free = np.setdiff1d(np.arange(len(M)), problem.bcs[0].dof_indices()[0])
    squares, shapes = scipy.linalg.eigh(K[np.ix_(free, free)], M[np.ix_(free, free)])
    # In the modes' coordinates (omega q, q'), which are well scaled.
    omega, n = np.diag(np.sqrt(squares)), len(free)
    A = np.block([[0 * omega, omega], [-omega, -np.diag(alpha + beta * squares)]])
    B = np.vstack([np.zeros((n, 8)), shapes.T @ loads[free]])
    P = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    assert np.exp(2 * np.linalg.eigvals(A).real.max() * estimate.times[-1]) < 1e-3  # it has settled
    for name, basis, part in ("u", shapes / squares**0.5, P[:n, :n]), ("v", shapes, P[n:, n:]):
        field, exact = estimate.field(name), np.diag(basis @ part @ basis.T)
        ratio, stderr = (f.x.array[free] / exact for f in (field.variance, field.variance_stderr))
        print(f"{scheme}: variance of {name} over the exact {ratio.min():.3f} to {ratio.max():.3f}")
        assert (stderr < 0.03).all() and (abs(ratio - 1) < 4 * stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [SCHEMES[0], SCHEMES[2]], ids=repr)
def test_order_three_halves_with_damping_and_modulated_noise(scheme):
    problem = wave(
        material=sewave.Material(0.1, 0.05, rayleigh=(0.5, 0.05)),
        diffusion=lambda u, t: (1 + ufl.sin(6 * t)) * each(ufl.sin, u),
    )
    study = sewave.time_convergence(problem, 1.0, [128, 256, 512, 1024], 8192, 128, scheme=scheme)
    order, stderr = study.fitted["u_l2"], study.fitted_stderr["u_l2"]
    print(f"{scheme}: order {order:.2f} +- {stderr:.2f}, errors {study.errors['u_l2']}")
    assert 1.4 < order < 1.75 and study.errors["u_l2"][-1] < 3e-5


@pytest.mark.parametrize(
    "scheme",
    [SCHEMES[0], *(pytest.param(s, marks=pytest.mark.slow) for s in SCHEMES[1:])],
    ids=repr,
)
def test_damped_modulated_noise_converges_to_the_exact_path(scheme):
    """A free body has dv = -a v dt + g(t) dW, so u(1) is an integral against the path."""
    problem = sewave.Problem(
        block([1, 1], [1, 1]), sewave.Material(1, 1, rayleigh=(2.0, 0.1)), clamped=False,
        diffusion=lambda u, t: [1 + ufl.sin(6 * t), 0],
    )  # fmt: skip
    paths = [sewave.BrownianPath.draw(1.0, 4096, 0, index) for index in range(12)]
    s = (np.arange(4096) + 0.5) / 4096
    weight = (1 + np.sin(6 * s)) * (1 - np.exp(-2 * (1 - s))) / 2
    slope = np.gradient(weight, s)
    exact = [weight @ p.dW[:, 0] + slope @ (p.dZ - p.dW / 8192)[:, 0] for p in paths]
    found = [sewave.solve(problem, p.coarsen(32), scheme).u.x.array[0] for p in paths]
    assert distance(found, exact) < (2 / 128 if scheme.orders["u_l2"] == 1 else 128**-1.5)
