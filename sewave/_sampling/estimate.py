"""The results of a Monte Carlo run."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy.special import betaincinv

from sewave._base.checks import Array, finite_array, one_of


class FieldStatistics(NamedTuple):
    """Statistics of each nodal value of u or v, as Functions."""

    mean: fem.Function
    stderr: fem.Function
    variance: fem.Function
    variance_stderr: fem.Function


class Exceedance(NamedTuple):
    """The probability of exceeding a level, with its confidence interval, at each receiver."""

    probability: Array
    stderr: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Traces:
    """Statistics of the displacement at the receivers, of shape (steps + 1, points, d).

    Attributes:
        mean: The mean.
        stderr: Its standard error.
        variance: The variance.
        variance_stderr: Its standard error.
        peaks: The largest |u| over time of every sample, of shape (samples, points).
        kept: The whole traces of the first samples, which the quantiles come from.
    """

    mean: Array
    stderr: Array
    variance: Array
    variance_stderr: Array
    peaks: Array
    kept: Array

    def quantile(self, q: float | Array) -> Array:
        """Return pointwise quantiles of the kept traces; several `q` add a first axis."""
        return np.quantile(self.kept, _shares(q), axis=0)

    def quantile_stderr(self, q: float | Array) -> Array:
        """Return the standard error of `quantile(q)`, from the neighbouring order statistics."""
        q = _shares(q)
        spread = np.sqrt(q * (1 - q) / len(self.kept))
        return (
            self.quantile(np.minimum(q + spread, 1)) - self.quantile(np.maximum(q - spread, 0))
        ) / 2

    def exceedance(self, level: float | Array, confidence: float = 0.95) -> Exceedance:
        """Return P(peak > level) with its Clopper-Pearson interval; `level` may be per receiver."""
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie between 0 and 1, got {confidence}")
        level, points = finite_array("level", level), self.peaks.shape[1]
        if level.shape not in ((), (points,)):
            raise ValueError(f"level must be one number, or one for each of the {points} receivers")
        n, tail = len(self.peaks), (1 - confidence) / 2
        k = (self.peaks > level).sum(axis=0)
        low = np.where(k > 0, betaincinv(np.maximum(k, 1), n - k + 1, tail), 0.0)
        high = np.where(k < n, betaincinv(k + 1, np.maximum(n - k, 1), 1 - tail), 1.0)
        return Exceedance(k / n, np.sqrt(k * (n - k) / n**3), low, high)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of `monte_carlo`. Standard errors are NaN if there is only one sample.

    Attributes:
        times: The steps + 1 times.
        mean: The mean at each time, by name: the user's observables, "energy" (kinetic plus
            elastic), "J" (the paper's, twice the kinetic plus the elastic), and "J^2", ...
        stderr: The standard errors of those means.
        traces: The statistics at the receivers, or None.
        samples: The number of samples.
        seed: The seed.
        backend: The backend that ran, "ensemble" or "dolfinx".
        fallback: Why "auto" did not take the ensemble backend, or None.
    """

    times: Array = dataclasses.field(repr=False)
    mean: dict[str, Array] = dataclasses.field(repr=False)
    stderr: dict[str, Array] = dataclasses.field(repr=False)
    traces: Traces | None = dataclasses.field(repr=False)
    samples: int
    seed: int
    backend: str
    fallback: str | None
    _fields: dict[tuple[str, int], Callable[[], FieldStatistics]] = dataclasses.field(repr=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_fields": {}}  # a mesh cannot be pickled

    def field(self, name: str = "u", time: float | None = None) -> FieldStatistics:
        """Return the statistics of "u" or "v" at T, or at one of the run's `field_times`.

        All ranks that hold the mesh call it.
        """
        step = len(self.times) - 1 if time is None else step_at(self.times, time)
        if (one_of("name", name, ("u", "v")), step) not in self._fields:
            kept = sorted({float(self.times[step]) for _, step in self._fields})
            raise ValueError(f"fields were kept at the times {kept}: add {time} to field_times")
        return self._fields[name, step]()


def _shares(q: float | Array) -> Array:
    shares = finite_array("q", q)
    if ((shares < 0) | (shares > 1)).any():
        raise ValueError(f"q must lie between 0 and 1, got {q}")
    return shares


def step_at(times: Array, time: float) -> int:
    """Return the position of `time` in the grid."""
    step = int(np.argmin(abs(times - finite_array("time", time))))
    if abs(times[step] - time) > 1e-6 * times[1]:
        raise ValueError(f"no step ends at the time {time}; the nearest is {times[step]:.12g}")
    return step
