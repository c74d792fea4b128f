"""Probabilities of failure."""

from mpi4py import MPI

import matplotlib
import numpy as np
import pytest
import scipy.stats
import ufl
from problems.parts import brick, first_passage, line, one_mass, shaken_rod
from scipy.special import ndtr

import sewave
from sewave._stepping.stepper import Stepper

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error::sewave.SewaveWarning")
TRAPEZOID = dict(scheme=sewave.Trapezoid(), receivers=[[0.5]])


def passage(eps, b, **options):
    return sewave.failure_probability(
        first_passage(eps), 10.0, 500, {"u": b}, **TRAPEZOID | options
    )


def assert_near(risk, expected, error=0.0):
    print(risk, expected)
    assert abs(risk.probability - expected) < 3 * np.hypot(risk.stderr, error * expected)


@pytest.mark.parametrize(("b", "expected"), [(4, 2.74e-3), (5, 3.11e-5), (6, 1.24e-7)])
def test_a_linear_oscillator_takes_a_few_hundred_runs(b, expected):
    risk = passage(0.0, b)
    assert_near(risk, expected)
    assert risk.method == "importance sampling"
    assert risk.stderr <= 0.1 * risk.probability and risk.runs <= 300
    assert abs(sewave.solve(first_passage(0.0), risk.example, **TRAPEZOID).traces).max() > b


def test_and_reaches_its_reference_at_a_tight_tolerance():
    assert_near(passage(0.0, 6, tolerance=0.01), 1.24e-7, 0.005)


@pytest.mark.slow
def test_a_duffing_oscillator_takes_subset_simulation():
    risk = passage(0.1, 3.8, tolerance=0.2)
    assert_near(risk, 3.40e-5, 0.04)
    assert (risk.method, risk.reason) == ("subset simulation", "the drift is nonlinear")
    assert risk.stderr <= 0.2 * risk.probability and risk.runs <= 60_000
    assert abs(sewave.solve(first_passage(0.1), risk.example, **TRAPEZOID).traces).max() > 3.8


@pytest.mark.slow
@pytest.mark.parametrize(("b", "expected", "error"), [(3.5, 4.21e-4, 0.01), (4.0, 4.95e-6, 0.1)])
def test_and_has_its_other_references(b, expected, error):
    assert_near(passage(0.1, b, tolerance=0.2), expected, error)


def kicked(*levels):
    """A free mass that is pushed by the sum of these, so that u(1) is half of that."""
    return one_mass(drift=lambda u, t: sum(levels))


def once(problem, limit, **options):
    return sewave.failure_probability(problem, 1.0, 1, {"u": limit}, **TRAPEZOID | options)


@pytest.mark.slow
def test_two_standard_errors_cover_the_truth_for_each_method():
    """benchmarks/risk.py repeats this on the oscillators, which take longer."""
    modal = first_passage(0.0, basis=sewave.Modal(count=1))
    sums = kicked(*(sewave.RandomVariable(scipy.stats.expon()) for _ in range(2)))
    run = dict(T=10.0, steps=100, limits={"u": 5.0}, receivers=[[0.5]])
    truth = sewave.failure_probability(modal, tolerance=0.005, seed=1000, **run).probability
    cases = [
        (lambda seed: sewave.failure_probability(modal, seed=seed, **run), truth),
        (lambda seed: once(sums, 7.0, seed=seed, tolerance=0.2), scipy.stats.gamma(2).sf(14)),
        (lambda seed: once(sums, 1.5, seed=seed), scipy.stats.gamma(2).sf(3)),
    ]
    for estimate, exact in cases:
        risks = [estimate(seed) for seed in range(100)]
        covered = sum(abs(risk.probability - exact) <= 2 * risk.stderr for risk in risks)
        print(risks[0].method, covered, np.mean([risk.probability for risk in risks]) / exact)
        assert covered >= 88


def test_random_variables_take_the_method_that_suits_their_law():
    normal = once(kicked(sewave.RandomVariable(scipy.stats.norm(1, 2))), 5.0)
    assert normal.method == "importance sampling"
    assert normal.probability == pytest.approx(ndtr(-4.5) + ndtr(-5.5), rel=1e-6)
    skewed = once(kicked(sewave.RandomVariable(scipy.stats.lognorm(0.5))), 4.0)
    assert skewed.reason == "a RandomVariable is not Gaussian"
    assert_near(skewed, scipy.stats.lognorm(0.5).sf(8))


def test_a_random_modulus_has_its_exact_tail():
    modulus = sewave.RandomVariable(scipy.stats.lognorm(0.1))
    problem = sewave.Problem(
        line(cells=1), sewave.Material(0, modulus), scalar=True, spectral=True, clamped="left",
        tractions={"right": 1.0}, u0="static",
    )  # fmt: skip
    run = dict(receivers=[[1.0]], scheme=sewave.Verlet(), tolerance=0.3)
    risk = sewave.failure_probability(problem, 0.01, 1, {"u": np.exp(0.3)}, **run)
    assert risk.reason == "the material is random"
    assert_near(risk, ndtr(-3))


def mixed(moving=False, comm=MPI.COMM_SELF, **options):
    """A string under an enveloped signal, white noise, a random field and random data."""
    domain = line(cells=4, comm=comm)
    x, signal = ufl.SpatialCoordinate(domain.mesh)[0], sewave.RandomSignal([(0.2, 2.0), (1.0, 2.0)])
    field = sewave.RandomField(domain, sewave.Matern(0.5, nu=1.5), modes=3)
    kick = sewave.RandomData(lambda x, rng: 0.2 * rng.standard_normal() * x[0])
    start = dict(u0=0.05 * field * x * (1 - x), v0=kick)
    return sewave.Problem(
        domain,
        sewave.Material(0, 1, rayleigh=(0.5, 0)),
        scalar=True,
        drift=lambda u, t: 0.5 + signal(t) * (ufl.sin(3 * x - t) if moving else t * ufl.exp(-t)),
        diffusion=lambda u, t: 0.2 * x,
        **start | options,
    )


LIMITED = dict(receivers=[[0.3], [0.6]], quantities={"slope": lambda u, v, a: u.dx(0)})


@pytest.mark.slow
@pytest.mark.parametrize("moving", [False, True])
def test_all_kinds_of_input_at_once_give_what_plain_sampling_does(moving):
    problem, limits = mixed(moving), {"u": 0.4 + 0.12 * moving, "slope": 0.9 + 0.25 * moving}
    risk = sewave.failure_probability(problem, 2.0, 20, limits, tolerance=0.03, **LIMITED)
    fails = {
        "fails": lambda run: (
            abs(run.traces).max() > limits["u"]
            or abs(run.quantities["slope"]).max() > limits["slope"]
        )
    }
    plain = sewave.monte_carlo(problem, 2.0, 20, 12_000, 1, outputs=fails, **LIMITED).outputs[
        "fails"
    ]
    assert risk.method == "importance sampling"
    assert (risk.impulse_runs > 40) == moving  # a load that moves has no impulse response
    assert_near(risk, plain.mean(), plain.sum() ** -0.5)
    replayed = sewave.solve(problem, risk.example, **LIMITED)
    assert (
        max(
            abs(replayed.traces).max() / limits["u"],
            abs(replayed.quantities["slope"]).max() / limits["slope"],
        )
        > 1
    )


@pytest.mark.slow
def test_a_shaken_rods_reaction_on_a_modal_basis_is_near_rices_bound():
    problem, _ = shaken_rod(basis=sewave.Modal(up_to=3000.0, damping=0.02))
    root = {"R": sewave.Reaction("left")}
    response = sewave.stationary_response(problem, quantities=root)
    limit = 6 * response.rms["R"].item()
    risk = sewave.failure_probability(problem, 0.15, 1500, {"R": limit}, quantities=root)
    crossings = 2 * response.crossing_rate["R"].item() * 0.15 * np.exp(-18)
    assert risk.impulse_runs < 10
    assert 0.15 * crossings < risk.probability < crossings


@pytest.mark.parametrize("eps", [0.0, 0.1])
def test_a_likely_event_costs_no_more_than_plain_sampling(eps):
    risk = passage(eps, 2.0)
    plain = (1 - risk.probability) / (risk.probability * 0.1**2)
    assert risk.method == "plain sampling" and risk.runs <= max(1.3 * plain, 32)
    certain = passage(eps, 1e-3)
    assert (certain.probability, certain.runs) == (1, 32) and certain.stderr > 0


@pytest.mark.parametrize(
    "level",
    [
        lambda: sewave.RandomVariable(scipy.stats.uniform()),
        lambda: ufl.sign(sewave.RandomVariable(scipy.stats.norm())),
        lambda: 1e-3 * sewave.RandomVariable(scipy.stats.norm()),
    ],
    ids=["bounded", "flat", "linear"],
)
def test_a_limit_that_cannot_be_reached_ends_with_an_upper_bound(level):
    with pytest.warns(RuntimeWarning, match="only an upper bound"):
        risk = once(kicked(level()), 0.6)
    assert risk.is_bound and risk.example is None and "below" in repr(risk)
    assert 0 < risk.probability < 0.01 and risk.stderr > 0 and risk.runs < 15_000


def test_a_sample_that_diverges_is_named_and_replayed():
    level = sewave.RandomVariable(scipy.stats.norm())
    problem = kicked(1 / ufl.sqrt(3.5 - level))
    with pytest.raises(sewave.SolverError, match=r"sample \d+.*error\.path") as caught:
        once(problem, 30.0)
    with pytest.raises(sewave.SolverError):
        sewave.solve(problem, caught.value.path)


def test_it_prints_saves_and_plots_its_curve(tmp_path):
    level = sewave.RandomVariable(scipy.stats.expon())
    for problem, limit, exact in [
        (kicked(level), 5.0, lambda b: np.exp(-2 * b)),
        (kicked(sewave.RandomVariable(scipy.stats.norm())), 2.5, lambda b: 2 * ndtr(-2 * b)),
    ]:
        done = []
        risk = once(problem, limit, progress=lambda n, _, done=done: done.append(n))
        factors, probabilities, stderrs = risk.curve
        assert len(factors) >= 5 and done[-1] >= risk.runs
        assert (abs(probabilities - exact(limit * factors)) < 3.5 * stderrs).all()
        risk.save(tmp_path / "risk.h5")
        loaded = sewave.load(tmp_path / "risk.h5")
        assert repr(loaded) == repr(risk)
        assert abs(sewave.solve(problem, loaded.example, **TRAPEZOID).traces).max() > limit
        assert sewave.plot.risk(loaded).get_yscale() == "log"


def both_methods(mesh=MPI.COMM_SELF, **options):
    folder = options.pop("folder", None)
    found = []
    # Random initial data make a spread mesh's ranks meet for each of thousands of samples.
    cubic = dict(extra_stress=lambda u, t: 0.01 * u.dx(0) ** 3, u0=None, v0=None)
    for name, extra in ("linear", {}), ("cubic", cubic):
        kept = {"checkpoint": f"{folder}/{name}"} if folder else {}
        risk = sewave.failure_probability(
            mixed(comm=mesh, **extra),
            1.0,
            4,
            {"u": 0.23},
            tolerance=0.5,
            **LIMITED,
            **kept,
            **options,
        )
        found += [risk.probability, risk.stderr, risk.runs]
    return found


@pytest.mark.slow
def test_the_answer_does_not_depend_on_the_ranks(mpirun):
    mpirun(
        2,
        """
        from test_failure import *
        serial = both_methods(comm=MPI.COMM_SELF)
        assert serial[3] < 0.02
        assert both_methods() == pytest.approx(serial, rel=1e-8)
        assert both_methods(MPI.COMM_WORLD, ranks_per_sample=2) == pytest.approx(serial, rel=1e-8)
        """,
    )


@pytest.mark.slow
def test_a_checkpoint_resumes_and_knows_its_limits(tmp_path, monkeypatch):
    def interrupt(done, _):
        if done > 1500:
            raise InterruptedError

    whole, batches, run = both_methods(), [], Stepper.run
    with pytest.raises(InterruptedError):
        both_methods(folder=tmp_path, progress=interrupt)
    assert both_methods(folder=tmp_path) == pytest.approx(whole, rel=1e-8)
    monkeypatch.setattr(Stepper, "run", lambda *given: batches.append(1) or run(*given))
    assert both_methods(folder=tmp_path) == pytest.approx(whole, rel=1e-8)
    assert len(batches) < 8  # only what sets the methods up
    with pytest.raises(ValueError, match="differs in: limits"):
        sewave.failure_probability(
            mixed(), 1.0, 4, {"u": 0.4}, checkpoint=tmp_path / "linear", **LIMITED
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(limits={"stress": 1.0}), r"'stress', which is none of \['u'\]"),
        (dict(limits={"u": -1.0}), "must be positive"),
        (dict(limits=3.0), "must be a dict"),
        (dict(receivers=None), "pass receivers"),
        (dict(tolerance=10), "relative error"),
        (dict(scheme=sewave.FengLiVo(substeps=True)), "draws numbers of its own"),
        (dict(problem=one_mass(v0=1.0)), "nothing in the problem is random"),
        (
            dict(problem=one_mass(v0=sewave.RandomData(lambda x, rng: rng.poisson(3) + 0 * x[0]))),
            "rng.poisson cannot be used",
        ),
    ],
)
def test_bad_input_is_named(change, message):
    given = dict(problem=first_passage(0.0), T=1.0, steps=5, limits={"u": 1.0}, receivers=[[0.5]])
    with pytest.raises((TypeError, ValueError), match=message):
        sewave.failure_probability(**given | change)


def test_a_preloaded_value_hides_no_other_way_to_fail():
    level = sewave.RandomVariable(scipy.stats.norm())
    other = sewave.RandomVariable(scipy.stats.norm())
    problem = sewave.Problem(
        brick([1, 1], [1, 1]),
        sewave.Material(1, 1),
        clamped=False,
        drift=lambda u, t: [2 * (0.95 + 0.001 * level), 2 * other],
    )
    quantities = {"preloaded": lambda u, v, a: u[0], "free": lambda u, v, a: abs(u[1])}
    risk = sewave.failure_probability(
        problem,
        1.0,
        1,
        {"preloaded": 1.0, "free": 6.0},
        receivers=[[0.5, 0.5]],
        quantities=quantities,
        scheme=sewave.Trapezoid(),
        tolerance=0.2,
    )
    assert risk.method == "subset simulation"
    assert_near(risk, 2 * ndtr(-6.0))
    factors, probabilities, errors = risk.curve
    exact = 1 - (1 - 2 * ndtr(-6 * factors)) * ndtr((factors - 0.95) / 0.001)
    assert (abs(probabilities - exact) < 4 * errors).all()
