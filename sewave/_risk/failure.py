"""The probability that a value passes its limit, by whichever method suits the problem."""

import os
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import positive
from sewave._base.cores import sharing_cores
from sewave._base.errors import warn_of_run
from sewave._base.parallel import together
from sewave._model.problem import Problem, equation_of
from sewave._results.settings import settings_of
from sewave._risk.importance import LinearValues, importance_sampling
from sewave._risk.limited import Limited
from sewave._risk.linearity import nonlinearity
from sewave._risk.plain import Plain
from sewave._risk.result import Exceedance, Risk
from sewave._risk.runs import Finding, Runs
from sewave._risk.subset import FIRST, MOST_RUNS, subset_simulation
from sewave._sampling.quantities import Quantities
from sewave._sampling.sampler import Paths, Progress, Sampler
from sewave._schemes.scheme import Scheme
from sewave._stepping.engine import Engine
from sewave._stepping.stepper import Stepper

_PILOT = 32  # plain samples, which show whether failure is likely
_AT_ONCE = 256  # samples, about, that a stage has to share out
# Shares of plain samples that fail, above which each of the other methods would save nothing.
_LIKELY_IF_LINEAR, _LIKELY = 0.2, 0.02


@sharing_cores()
def failure_probability(
    problem: Problem,
    T: float,
    steps: int,
    limits: Mapping[str, float],
    *,
    receivers: ArrayLike | None = None,
    quantities: Quantities | None = None,
    tolerance: float = 0.1,
    seed: int = 0,
    scheme: Scheme | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    backend: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    ranks_per_sample: int = 1,
    petsc_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
) -> Risk:
    """Estimate the probability that |value| > limit for any name, step, receiver and component.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 8)
        >>> material = sewave.Material(lam=0.0, shear=1.0, rayleigh=(1.0, 0.0))
        >>> rod = sewave.Problem(mesh, material, scalar=True, diffusion=lambda u, t: 1.0)
        >>> risk = sewave.failure_probability(rod, 2.0, 50, {"u": 1.5}, receivers=[[0.5]])
        >>> risk.method, bool(1e-8 < risk.probability < 1e-6)
        ('importance sampling', True)
        >>> bool(abs(sewave.solve(rod, risk.example, receivers=[[0.5]]).traces).max() > 1.5)
        True

    It takes importance sampling if the limited values are linear in Gaussian inputs, and subset
    simulation if not. A likely event is left to plain sampling. The probability is that of the
    model at its steps, so check it with twice the steps. All ranks of `comm` call it and get the
    same result, whatever their number. Other arguments are as for `monte_carlo`.

    Args:
        limits: By the name of a quantity, or "u", the size that it must not pass.
        tolerance: The relative standard error to reach.

    Warns:
        RuntimeWarning: If the limit is not reached at a probability of 1e-12, or the tolerance is
            not met in 2,000,000 runs.

    Raises:
        SolverError: On every rank, if a sample diverges. `solve` replays the error's `path`.
        ValueError: If something random cannot be written in standard normals.
    """
    sampler = Sampler(comm, ranks_per_sample, progress)
    with together(comm):
        equation = equation_of(sampler.admit(problem))
        grid = Paths(T, steps, seed, equation.modes)
        if positive("tolerance", tolerance) >= 1:
            raise ValueError(f"tolerance is a relative error, such as 0.1, got {tolerance}")
    sampler.agree(tolerance=tolerance, **vars(grid))
    sampler.share_bases(equation)
    with together(comm):
        resources = sampler.resources(_AT_ONCE)
        engine = Engine(equation, scheme, backend, petsc_options, resources, grid.steps)
        stepper = Stepper(engine, grid.T, grid.steps)
        limited = Limited(stepper, grid.seed, limits, receivers, quantities)
    runs = Runs(sampler, limited, checkpoint)
    with sampler.meter:
        method, reason, finding, impulse_runs = _estimate(runs, tolerance)

    probability, stderr, curve, example, bounded = finding
    if bounded:
        warn_of_run(
            f"no sample could be brought to the limit in {runs.count:,} runs, so the probability "
            f"{probability:.2g} is only an upper bound"
        )
    else:
        curve = np.vstack([curve[curve[:, 0] != 1], [1.0, probability, stderr]])
        if stderr > tolerance * probability:
            warn_of_run(
                f"after {runs.count:,} runs, which is the budget, the relative standard error is "
                f"{stderr / probability:.2g} and not yet {tolerance:g}"
            )
    return Risk(
        probability=probability,
        stderr=stderr,
        runs=runs.count,
        method=method,
        reason=reason,
        limits=limited.limits,
        curve=Exceedance(*curve[np.argsort(curve[:, 0])].T.copy()),
        is_bound=bounded,
        impulse_runs=impulse_runs,
        seed=grid.seed,
        backend=engine.system.name,
        settings=settings_of(engine.equation, stepper) | {"tolerance": tolerance},
        _example=None if example is None else (limited.layout, example),
    )


def _estimate(runs: Runs, tolerance: float) -> tuple[str, str, Finding, int]:
    """Return the method, the reason for it, what it found, and the runs for impulse responses."""
    plain = Plain(runs)
    plain.extend(_PILOT)
    likely, reason = plain.failures >= _LIKELY_IF_LINEAR * _PILOT, None
    if not likely:
        with together(runs.sampler.comm):
            reason = nonlinearity(runs.limited)
    if reason is not None:  # these samples are subset simulation's first, if it comes to that
        likely = plain.reach(tolerance, FIRST) or plain.failures >= _LIKELY * FIRST
    if likely:
        plain.reach(tolerance, MOST_RUNS)
        return "plain sampling", "failure is likely", plain.finding(), 0
    if reason is not None:
        return "subset simulation", reason, subset_simulation(runs, plain, tolerance), 0
    linear = LinearValues(runs)
    finding = importance_sampling(runs, linear, tolerance)
    lower = plain.curve()
    curve = np.vstack([lower[lower[:, 0] < finding.curve[:, 0].min(initial=1)], finding.curve])
    reason = "the limited values are linear in Gaussian inputs"
    return "importance sampling", reason, finding._replace(curve=curve), linear.runs
