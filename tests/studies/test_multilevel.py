"""Multilevel Monte Carlo."""

import dataclasses
import json
import math
import shutil

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from conftest import TESTS, launch
from problems import SCHEMES, box, oscillator, wave
from scipy.linalg import expm

import sewave
from sewave._sampling.sampler import Paths
from sewave._studies.multilevel_plan import Level, estimate, next_counts

# The mean of `size` at T = 1 on the oscillator
EXACT = 4 * (expm(np.array([[0, 2, 0], [-2, 0, 1], [1, -4, 0.0]])) @ [1.0, 0.5, 0.25])[0]
SECOND = sewave.SecondOrder()


def size(u, v):
    return ufl.inner(u, u) * ufl.dx


def run(problem, tolerance, seed=0, observable=size, steps=4, **options):
    return sewave.multilevel(lambda _: problem, observable, 1.0, steps, tolerance, seed, **options)


def numbers(result):
    return np.array([dataclasses.astuple(level) for level in result.levels])


def alone(problem, path, scheme):
    solution = sewave.solve(problem, path, scheme)
    return 4 * solution.u.x.array[0] ** 2


def forget_dY(path):
    return sewave.BrownianPath(path.T, path.dW, path.dZ)


@pytest.fixture(scope="module")
def spring():
    return oscillator()


def test_the_oscillator_to_a_tolerance(spring):
    reports = []
    result = run(spring, 0.05, progress=lambda *report: reports.append(report))
    assert result.converged
    assert abs(result.mean - EXACT) < 3 * 0.05
    assert 0.025 < result.stderr <= 0.05 / 2**0.5
    assert 0 < result.bias <= 0.05 / 2**0.5
    first, *corrections = result.levels
    assert [(level.steps, level.cost) for level in result.levels[:3]] == [
        (4, 32), (8, 96), (16, 192)
    ]  # fmt: skip
    assert all(level.variance < first.variance / 50 for level in corrections)
    assert all(level.samples < first.samples / 10 for level in corrections)
    total = sum(level.samples for level in result.levels)
    assert reports == sorted(reports)
    assert reports[-1] == (total, total)
    assert len(str(result).splitlines()) == len(result.levels) + 2
    assert str(result).endswith("tolerance met")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
def test_the_true_error_over_20_seeds(spring, scheme):
    tolerance = 0.08
    results = [run(spring, tolerance, seed, steps=2, scheme=scheme) for seed in range(20)]
    error = math.sqrt(np.mean([(result.mean - EXACT) ** 2 for result in results]))
    print(f"{scheme}: true error / tolerance = {error / tolerance:.2f}")
    assert tolerance / 3 < error < 1.3 * tolerance
    assert abs(np.mean([result.levels[0].mean for result in results]) - EXACT) > 2 * tolerance


@pytest.mark.slow
def test_it_costs_a_tenth_of_plain_monte_carlo_on_the_nonlinear_test():
    def problem_of_level(level):
        mesh = box(n=4 * 2**level)
        x, y = ufl.SpatialCoordinate(mesh)
        b = (ufl.cos(ufl.pi * x / 2) * ufl.cos(ufl.pi * y / 2)) ** 4
        return wave(mesh, u0=[b, b * ufl.sin(ufl.pi * x)], v0=[b * ufl.sin(ufl.pi * y), -b])

    tolerance = 0.01
    result = sewave.multilevel(problem_of_level, size, 1.0, 4, tolerance)
    assert result.converged
    # The bias of level 3 is too large, and plain sampling on level 4 needs variance / tolerance^2.
    level = result.levels[4]
    assert abs(level.mean) + result.bias > tolerance
    plain = sewave.monte_carlo(problem_of_level(4), 1.0, 64, 128, 1, observables={"size": size})
    stderr = plain.stderr["size"][-1]
    assert abs(plain.mean["size"][-1] - result.mean) < 4 * stderr
    assert 128 * (stderr / tolerance) ** 2 * level.unknowns * level.steps > 10 * result.cost


def test_level_zero_is_plain_monte_carlo(spring):
    first = run(spring, 0.5, seed=3).levels[0]
    plain = sewave.monte_carlo(spring, 1.0, 4, first.samples, 3, observables={"size": size})
    assert first.mean == pytest.approx(plain.mean["size"][-1], rel=1e-9)
    assert first.variance / first.samples == pytest.approx(plain.stderr["size"][-1] ** 2, rel=1e-8)


def test_a_level_has_one_law_as_the_fine_and_the_coarse_member(spring):
    """With 4, 8 and 16 steps, dY comes from grids of 8, 32 and 64 steps and from nothing finer."""
    levels = run(spring, 100.0, scheme=SECOND, max_samples=2).levels
    for level, grid, below in ((0, 8, None), (1, 32, 8), (2, 64, 32)):
        steps, samples = 4 * 2**level, []
        for i in range(2):
            path = sewave.BrownianPath.draw(1.0, grid, 0, level * 2**40 + i)
            samples.append(alone(spring, path.coarsen(grid // steps), SECOND))
            if below:
                coarse = forget_dY(path.coarsen(grid // below)).coarsen(2 * below // steps)
                samples[-1] -= alone(spring, coarse, SECOND)
        assert levels[level].mean == pytest.approx(np.mean(samples), abs=1e-8)
        assert levels[level].variance == pytest.approx(np.var(samples, ddof=1), rel=1e-5)


def test_levels_share_random_data_and_their_first_modes():
    def problem_of_level(level):
        G = ufl.Identity(2) if level else ufl.as_vector([1.0, 0.0])
        return oscillator(
            diffusion=lambda u, t: G,
            u0=sewave.RandomData(lambda x, rng: rng.normal() + 0 * x[:2]),
        )

    result = sewave.multilevel(problem_of_level, lambda u, v: u[0] / 4 * ufl.dx, 1.0, 16, 0.1)
    assert result.levels[0].variance > 0.1
    assert all(level.variance < 1e-4 for level in result.levels[1:])


def test_no_noise_leaves_only_the_bias():
    result = run(oscillator(diffusion=None), 1e-3, scheme=sewave.Trapezoid())
    exact = 4 * (math.cos(2**0.5) + 0.5 * math.sin(2**0.5) / 2**0.5) ** 2
    assert result.converged
    assert result.stderr < 1e-12
    assert {level.samples for level in result.levels} == {32}
    assert result.bias == pytest.approx(abs(result.mean - exact), rel=0.05)


@pytest.mark.filterwarnings("error")
def test_an_observable_that_is_always_zero(spring):
    result = run(spring, 1e-200, observable=lambda u, v: ufl.max_value(-(u[0] ** 2), 0) * ufl.dx)
    assert (result.mean, result.stderr, result.bias, result.converged) == (0, 0, 0, True)


def plan(means, tolerance, variances=None):
    variances = variances or [0.0] * len(means)
    levels = [
        Level(2**k, 1, 32, mean, variance, 4**k, 1.0)
        for k, (mean, variance) in enumerate(zip(means, variances, strict=True))
    ]
    result = estimate(levels, tolerance)
    return result, next_counts(result, tolerance, 8, 10**6)


@pytest.mark.parametrize("ratio", [2, 4])
def test_the_bias_of_geometric_corrections_is_their_tail(ratio):
    result, _ = plan([ratio**-k for k in range(4)], 1.0)
    assert result.bias == pytest.approx(ratio**-3 / (ratio - 1))


@pytest.mark.parametrize("levels", [3, 4, 5])
@pytest.mark.parametrize("vanishing", [-1, -2])
def test_one_vanishing_correction_does_not_end_the_run(levels, vanishing):
    means = [2.0**-k for k in range(levels)]
    tail, means[vanishing] = means[-1], 0.0
    result, counts = plan(means, tail)
    assert result.bias >= tail
    assert len(counts) == levels + 1


def test_counts_are_optimal_and_distrust_a_vanishing_variance():
    assert plan([0.0] * 3, 0.15, [1.0, 0.25, 1 / 16])[1] == [256, 96, 32]  # 267, 67 and 17
    assert plan([0.0] * 3, 0.01, [1.0, 0.25, 0.0])[1] == [256, 256, 256]


def test_it_says_which_limit_it_reached(spring):
    with pytest.warns(RuntimeWarning, match="tolerance 0.1: the bias .* max_level = 2") as caught:
        result = run(spring, 0.1, steps=2, scheme=sewave.ImplicitEuler(), max_level=2)
    assert caught[0].filename == __file__
    assert not result.converged
    assert len(result.levels) == 3
    assert "NOT met" in str(result)
    with pytest.warns(RuntimeWarning, match="1e-200: the standard error .* max_samples = 100"):
        result = run(spring, 1e-200, max_samples=100)
    assert not result.converged
    assert [level.samples for level in result.levels] == [100] * 3


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"problem_of_level": None}, TypeError, "problem_of_level must be a function"),
        ({"problem_of_level": lambda level: None}, TypeError, "expected a sewave.Problem"),
        ({"observable": lambda u, v: u[0]}, TypeError, "observable must be a function"),
        ({"tolerance": 0.0}, ValueError, "tolerance must be positive"),
        ({"tolerance": math.nan}, ValueError, "tolerance must be positive"),
        ({"T": -1.0}, ValueError, "T must be positive"),
        ({"steps": 2.5}, TypeError, "steps must be an integer"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"max_level": 1}, ValueError, "max_level must be at least 2"),
        ({"max_samples": 1}, ValueError, "max_samples must be at least 2"),
        ({"scheme": "euler"}, TypeError, "scheme must be a scheme"),
        ({"checkpoint": 3}, TypeError, "checkpoint must be the path"),
        ({"progress": "yes"}, TypeError, "progress must be a function"),
    ],
)
def test_bad_input(spring, change, error, message):
    good = dict(problem_of_level=lambda _: spring, observable=size, T=1.0, steps=4, tolerance=1.0)
    with pytest.raises(error, match=message):
        sewave.multilevel(**good | change)


def test_a_nan_observable_is_a_solver_error_that_replays(spring):
    with pytest.raises(sewave.SolverError, match="the observable is NaN") as caught:
        run(spring, 0.1, observable=lambda u, v: ufl.sqrt(u[0]) * ufl.dx)
    assert (caught.value.seed, caught.value.step) == (0, 4)
    solution = eval(str(caught.value).split("alone: ")[1], {"sewave": sewave, "problem": spring})
    assert solution.u.x.array[0] < 0


def test_a_failure_of_the_coarse_member_replays_on_its_own_path():
    problems = []

    def problem_of_level(level):
        def u0(x, rng):  # level 1 breaks once it has become a coarse member
            return (-20.0 if (level, len(problems)) == (1, 3) else 1.0) + 0 * x[:2]

        def diffusion(u, t):
            return ufl.sqrt(10 + u[0]) * u / 4

        problems.append(oscillator(diffusion=diffusion, u0=sewave.RandomData(u0)))
        return problems[-1]

    with pytest.raises(sewave.SolverError, match=r"problem = problem_of_level\(1\)") as caught:
        sewave.multilevel(problem_of_level, size, 1.0, 4, 1.0, scheme=SECOND)
    error, names = caught.value, {"sewave": sewave, "problem": problems[1]}
    code = str(error).split("alone: ")[1]
    with pytest.raises(sewave.SolverError) as again:
        eval(code, names)
    assert (again.value.sample, again.value.step) == (error.sample, error.step) == (2 * 2**40, 1)
    path, _ = eval(code.replace("sewave.solve", "(lambda _, path, scheme: (path, scheme))"), names)
    drawn = sewave.BrownianPath.draw(1.0, 64, 0, error.sample)
    assert np.array_equal(path.dY, forget_dY(drawn.coarsen(2)).coarsen(4).dY)


def test_a_checkpoint_resumes_extends_and_shrinks(tmp_path, monkeypatch):
    problem, drawn, draw = oscillator(), [], Paths.draw
    loose, tight = run(problem, 0.3), run(problem, 0.1)

    def spy(paths, indices, lanes):
        drawn.extend(indices.tolist())
        return draw(paths, indices, lanes)

    def interrupt(done, planned):
        if done > 100:
            raise InterruptedError

    monkeypatch.setattr(Paths, "draw", spy)
    with pytest.raises(InterruptedError):
        run(problem, 0.3, checkpoint=tmp_path, progress=interrupt)
    for tolerance, expected in ((0.3, loose), (0.1, tight), (0.3, loose)):
        result = run(problem, tolerance, checkpoint=tmp_path)
        assert numbers(result) == pytest.approx(numbers(expected), rel=1e-8)
    assert len(drawn) == len(set(drawn)) == sum(level.samples for level in tight.levels)
    shutil.rmtree(tmp_path / "level-1")
    assert numbers(run(problem, 0.1, checkpoint=tmp_path)) == pytest.approx(
        numbers(tight), rel=1e-8
    )


def test_a_checkpoint_of_another_run_is_refused(spring, tmp_path):
    run(spring, 1.0, checkpoint=tmp_path)
    for change, message in [
        ({"seed": 1}, "seed"),
        ({"steps": 8}, "steps"),
        ({"scheme": SECOND}, "scheme"),
        ({"observable": lambda u, v: u[0] / 4 * ufl.dx}, "observable"),
    ]:
        with pytest.raises(ValueError, match=f"another run, which differs in: .*{message}"):
            run(spring, 1.0, checkpoint=tmp_path, **change)
    with pytest.raises(ValueError, match="kind of run"):
        sewave.monte_carlo(spring, 1.0, 4, 4, checkpoint=tmp_path)

    problems = [spring, oscillator(diffusion=None), spring]
    with pytest.raises(ValueError, match=r"level-1 is from another run.*diffusion"):
        sewave.multilevel(problems.__getitem__, size, 1.0, 4, 1.0, checkpoint=tmp_path)
    shutil.rmtree(tmp_path / "level-1")
    with pytest.raises(ValueError, match=r"level-2 is from another run.*the level below"):
        sewave.multilevel(problems.__getitem__, size, 1.0, 4, 1.0, checkpoint=tmp_path)


def refined(tolerance, mesh_comm=MPI.COMM_SELF, **options):
    def problem_of_level(level):
        return wave(box(n=4 * 2**level, comm=mesh_comm))

    return numbers(sewave.multilevel(problem_of_level, size, 0.5, 2, tolerance, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "group", "backend"),
    [
        (3, 1, "auto"),
        pytest.param(4, 2, "auto", marks=pytest.mark.slow),
        pytest.param(2, 1, "dolfinx", marks=pytest.mark.slow),
    ],
)
def test_ranks_groups_and_backends_give_the_serial_result(mpirun, tmp_path, ranks, group, backend):
    folder = str(tmp_path / "checkpoint")
    refined(0.5, checkpoint=folder)  # the ranks extend a serial run
    printed = mpirun(
        ranks,
        f"""
        import sewave
        from test_multilevel import refined
        result = refined(
            0.06, sewave.split_ranks({group}), ranks_per_sample={group}, backend={backend!r},
            checkpoint={folder!r},
        ).tolist()
        assert all(other == result for other in MPI.COMM_WORLD.allgather(result))
        if MPI.COMM_WORLD.rank == 0:
            print(result)
        """,
    )
    serial = refined(0.06)
    assert serial[0, 2] > 100
    assert np.array(json.loads(printed)) == pytest.approx(serial, rel=1e-6)


def test_errors_and_warnings_reach_every_rank(mpirun):
    mpirun(
        2,
        """
        import pytest, sewave, ufl
        from test_multilevel import oscillator, run, size
        rank, problem = MPI.COMM_WORLD.rank, oscillator()
        with pytest.raises(ValueError, match="tolerance must be positive"):
            run(problem, 1.0 - rank)
        with pytest.raises(ValueError, match="all ranks must pass the same tolerance"):
            run(problem, 1.0 + rank)
        with pytest.raises(IndexError):
            sewave.multilevel(([problem] * (9 - 7 * rank)).__getitem__, size, 1.0, 4, 1.0)
        with pytest.raises(sewave.SolverError, match="the observable is NaN"):
            run(problem, 0.1, observable=lambda u, v: ufl.sqrt(u[0]) * ufl.dx)
        with pytest.warns(RuntimeWarning, match="max_samples = 40"):
            run(problem, 0.01, max_samples=40)
        """,
    )


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_demo(ranks, tmp_path):
    demo = TESTS.parent / "demos" / "multilevel.py"
    assert launch(ranks, demo, "--quick", "--output", tmp_path).count("tolerance met") == 1
    assert (tmp_path / "multilevel.png").read_bytes().startswith(b"\x89PNG")
    rows = json.loads((tmp_path / "results.json").read_text())
    assert len(rows) == 2
    assert all(abs(row["mean"] - 3.29) < 2 * row["tolerance"] for row in rows)
