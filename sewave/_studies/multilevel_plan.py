"""What the levels of a multilevel run say of its error, and how many samples they need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sewave._base.display import Summary, Table, rounded, with_error
from sewave._results.file import storable
from sewave._results.result import Result
from sewave._results.settings import Settings, run_line

PILOT = 32  # the samples that a level starts with; its later counts are multiples too
_GROWTH = 8  # of a count in one round, so that no rough variance commits a long run
_ORDERS = 0.5, 2.0  # the weak orders that are believed
_VARIANCE_DROP = 32  # the most that is believed from one level to the next; order 2 gives 16


@storable
@dataclass(frozen=True)
class Level:
    """One level's correction: the observable there minus that on the level below, if any.

    Attributes:
        steps: The level's steps.
        unknowns: The size of its function space.
        samples: The number of samples.
        mean: The mean of the correction.
        variance: The variance of one sample of the correction.
        cost: The model's cost of one sample: unknowns times steps, summed over the two levels.
        plain_variance: The variance of the observable itself, which plain Monte Carlo would see.
    """

    steps: int
    unknowns: int
    samples: int
    mean: float
    variance: float
    cost: int
    plain_variance: float


@dataclass(frozen=True)
class MultilevelEstimate(Result):
    """The result of `multilevel`. Printing it gives a table of the levels.

    Attributes:
        mean: The estimate of the observable's mean at T.
        stderr: Its standard error.
        bias: The estimated size of the discretization error that the finest level leaves.
        converged: Whether stderr^2 + bias^2 is at most tolerance^2.
        levels: The report of each level, coarsest first.
        seed: The seed.
        backend: The backend of the finest level.
        solver: Its linear solver.
        settings: Its elements, scheme and time grid, and the tolerance.
    """

    mean: float
    stderr: float
    bias: float
    converged: bool
    levels: tuple[Level, ...]
    seed: int = 0
    backend: str = field(default="", compare=False)
    solver: str = field(default="", compare=False)
    settings: Settings = field(default_factory=dict, compare=False)

    @property
    def cost(self) -> int:
        """The model's cost of all samples."""
        return sum(level.samples * level.cost for level in self.levels)

    def _summary(self) -> Summary:
        verdict = "tolerance met" if self.converged else "tolerance NOT met"
        title = f"{with_error(self.mean, self.stderr)}, bias {self.bias:.2g}: {verdict}"
        heading = ["level", "steps", "unknowns", "samples", "mean", "variance"]
        rows = [
            [k, each.steps, each.unknowns, each.samples, f"{each.mean:.3e}", f"{each.variance:.2e}"]
            for k, each in enumerate(self.levels)
        ]
        run = (
            f"seed {self.seed}, finest level: {run_line(self.settings, self.backend, self.solver)}"
        )
        return Summary(f"MultilevelEstimate: {title}", [run, Table(heading, rows)])

    def __str__(self) -> str:
        lines = ["level  steps  unknowns   samples        mean  variance  cost/sample"]
        lines += [
            f"{k:5} {level.steps:6} {level.unknowns:9} {level.samples:9} {level.mean:11.3e} "
            f"{level.variance:9.2e} {level.cost:12.2e}"
            for k, level in enumerate(self.levels)
        ]
        verdict = "tolerance met" if self.converged else "tolerance NOT met"
        mean = rounded(self.mean, self.stderr, 6)
        total = f"mean {mean}, stderr {self.stderr:.2g}, bias {self.bias:.2g}: {verdict}"
        return "\n".join([*lines, total])


def estimate(levels: Sequence[Level], tolerance: float) -> MultilevelEstimate:
    """Sum three or more levels."""
    stderr = math.sqrt(sum(level.variance / level.samples for level in levels))
    bias = _bias([level.mean for level in levels[1:]])
    mean = sum(level.mean for level in levels)
    return MultilevelEstimate(
        mean, stderr, bias, math.hypot(stderr, bias) <= tolerance, tuple(levels)
    )


def _bias(corrections: Sequence[float]) -> float:
    """Return the sum of the corrections to come, as a geometric series.

    One correction can be near zero by accident. So the series falls at the slower of the last two
    rates, and starts from the largest of the last three corrections, carried forward at that rate.
    """
    sizes = np.maximum(np.abs(corrections[-3:]), np.finfo(float).tiny)
    orders = -np.diff(np.log2(sizes))
    if len(orders) < 2:  # nothing confirms a single rate
        orders = np.minimum(orders, 1.0)
    ratio = 2 ** np.clip(orders.min(), *_ORDERS)
    last = max(abs(size) / ratio**age for age, size in enumerate(reversed(corrections[-3:])))
    return float(last / (ratio - 1))


def next_counts(
    result: MultilevelEstimate, tolerance: float, max_level: int, max_samples: int
) -> list[int]:
    """Return the samples that each level should have next: those it has, if the run is over.

    Variance and squared bias each get half of tolerance^2.
    """
    levels, share = result.levels, tolerance / math.sqrt(2)
    counts = np.array([level.samples for level in levels])
    costs = np.array([level.cost for level in levels], dtype=float)
    variances = np.array([level.variance for level in levels])
    for k in range(2, len(levels)):
        variances[k] = max(variances[k], variances[k - 1] / _VARIANCE_DROP)
    with np.errstate(over="ignore", invalid="ignore"):
        best = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / share / share
    wanted = np.fmin(PILOT * np.ceil(best / PILOT), np.minimum(_GROWTH * counts, max_samples))
    if (wanted > counts).any():
        return np.maximum(wanted, counts).astype(int).tolist()
    # Once max_samples holds the standard error up, a bias below it is not worth a level.
    deeper = result.bias > max(share, result.stderr) and len(levels) <= max_level
    return counts.tolist() + [min(PILOT, max_samples)] * deeper


def shortfall(result: MultilevelEstimate, tolerance: float, max_level: int) -> str:
    """Say why a finished run missed its tolerance."""
    share, reasons = tolerance / math.sqrt(2), []
    if result.bias > share and len(result.levels) > max_level:
        reasons.append(f"the bias is about {result.bias:.2g} at max_level = {max_level}")
    if not result.stderr <= share:
        most = max(level.samples for level in result.levels)
        reasons.append(f"the standard error is {result.stderr:.2g} at max_samples = {most}")
    return (
        f"multilevel stopped at an error of about {math.hypot(result.stderr, result.bias):.2g}, "
        f"short of the tolerance {tolerance:g}: {', and '.join(reasons)}. Raise the limit or the "
        "tolerance"
    )
