"""Importance sampling for values that are linear in Gaussian inputs.

Each value y_j = mean_j + h_j . z passes each of its limits with a known probability p_j. A sample
picks one of these events in proportion to p_j, and draws z given it. The probability of any is
then the mean of sum(p_j) over the number of events that occur (Au and Beck, Prob. Eng. Mech. 16,
2001).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from sewave._base.checks import Array
from sewave._base.parallel import together
from sewave._noise.path import EVENTS, random_stream
from sewave._risk.impulses import Convolution
from sewave._risk.runs import Finding, Runs, peaks
from sewave._sampling.tally import Moments, Tally

_LEAST, _MOST = 64, 200_000  # samples at the limit
_LOWER, _EACH = (0.25, 0.5, 0.75), 24  # where else to sample for the curve, and how often
_TINY = 1e-300  # probability
_STORED = 2**24  # numbers, up to which every h_j is kept
_FORESEEN = 320  # samples at the limit, whose h_j one pass finds if not all are kept
_STRIDE = 2**40  # between the numbers of the samples at one level and at the next


class _Event(NamedTuple):
    """What one sample is drawn given: the value, and the standard normal along its h_j."""

    value: int
    normal: float


class LinearValues:
    """The ratios as mean + H z. Collective on the sampler's ranks.

    Column k of H is the response to the normals e_k, by convolution wherever that serves.

    Attributes:
        runs: The true runs that this has taken.
    """

    def __init__(self, runs: Runs) -> None:
        self._runs, limited = runs, runs.limited
        self._size = limited.layout.size
        self._mean = runs.median
        with together(runs.sampler.comm):
            self._convolution = Convolution(limited, self._mean)
        self.mean, self.runs = self._mean.ravel(), 1 + self._convolution.runs
        self._rows: dict[int, Array] = {}
        if self.mean.size * self._size <= _STORED:
            self.find(np.arange(self.mean.size), "all")
            self.deviation = np.array([np.linalg.norm(h) for h in self._rows.values()])
        else:
            tally = self._pass("variances", lambda k, h: Tally.of(k, {"h": Moments.of(h * h)}, {}))
            self.deviation = np.sqrt(self._size * tally.moments["h"].mean)

    def find(self, values: np.ndarray, stage: str) -> None:
        """Work out those of some h_j that are not known yet."""
        missing = np.setdiff1d(values, list(self._rows))
        if len(missing):
            tally = self._pass(stage, lambda k, h: Tally.of(k, {}, {"h": h[missing].T}))
            self._rows |= zip(missing.tolist(), tally.table("h")[1].T, strict=True)

    def rows(self, values: np.ndarray) -> Array:
        """Return some h_j that have been found."""
        return np.array([self._rows[value] for value in values.tolist()])

    def _pass(self, stage: str, keep: Callable[[np.ndarray, Array], Tally]) -> Tally:
        """Go through all columns of H, a batch at a time."""
        limited, served = self._runs.limited, self._convolution.columns

        def work(columns: np.ndarray, tick: Callable[[], object]) -> Tally:
            z = np.zeros((len(columns), self._size))
            z[np.arange(len(columns)), columns] = 1.0
            if served[columns].all():
                return keep(columns, self._convolution(z).reshape(self.mean.size, -1))
            changes = limited.ratios(z, columns, tick) - self._mean[..., None]
            return keep(columns, changes.reshape(self.mean.size, -1))

        self.runs += int((~served).sum())
        return self._runs.tally(f"responses-{stage}", np.arange(self._size), work)

    def logs(self, level: float) -> Array:
        """Return log p_j of passing a level upwards, and then downwards."""
        with np.errstate(divide="ignore", invalid="ignore"):
            margins = np.r_[level - self.mean, level + self.mean] / np.tile(self.deviation, 2)
        return log_ndtr(-np.nan_to_num(margins, nan=np.inf, posinf=np.inf, neginf=-np.inf))


def importance_sampling(runs: Runs, linear: LinearValues, tolerance: float) -> Finding:
    """Sample at the limit until the tolerance is met, and a little at lower ones for the curve."""
    total = float(np.exp(logsumexp(linear.logs(1.0))))
    if total < _TINY:
        return Finding(_TINY, _TINY, np.zeros((0, 3)), None, bounded=True)
    sampler = _Sampler(runs, linear)
    lowest = (abs(linear.mean) + 3 * linear.deviation).max()  # which plain samples reach
    lower = [lowest + share * (1 - lowest) for share in _LOWER] if lowest < 1 else []
    wanted = [(1.0, np.arange(_LEAST))]
    wanted += [(level, k * _STRIDE + np.arange(_EACH)) for k, level in enumerate(lower, 1)]
    (weights, tops), *others = sampler.sample(wanted)
    example = sampler.first
    while True:
        probability, stderr = _mean(weights)
        count = len(weights)
        if stderr <= tolerance * probability or count >= _MOST:
            break
        needed = math.ceil(1.1 * count * (stderr / probability / tolerance) ** 2)
        more = np.arange(count, min(max(needed, count + 16), count + 20_000, _MOST))
        weights, tops = np.hstack([(weights, tops), sampler.sample([(1.0, more)])[0]])
    curve = [[level, *_mean(found[0])] for level, found in zip(lower, others, strict=True)]
    for level in np.quantile(tops, [0.5, 0.85]):  # the samples at the limit serve higher ones too
        curve.append([level, *_mean(weights * (tops > level))])
    return Finding(min(probability, 1.0), stderr, np.array(curve), example)


def _mean(weights: Array) -> tuple[float, float]:
    """Equal weights would claim no error at all, though one in so many might yet differ."""
    mean, count = weights.mean(), len(weights)
    return float(mean), float(max(weights.std(ddof=1) / count**0.5, mean / (2 * count)))


class _Sampler:
    """Draws and runs samples given an event.

    Attributes:
        first: The normals of the first that it drew.
    """

    def __init__(self, runs: Runs, linear: LinearValues) -> None:
        self._runs, self._linear = runs, linear
        self.first: Array | None = None

    def sample(self, wanted: list[tuple[float, np.ndarray]]) -> list[Array]:
        """Return the weights over the peaks of the samples with these numbers, at each level."""
        indices = _STRIDE + np.concatenate([numbers for _, numbers in wanted])
        levels = np.concatenate([[level] * len(numbers) for level, numbers in wanted])
        events = [e for level, numbers in wanted for e in self._events(level, _STRIDE + numbers)]
        values, rows = np.unique([event.value for event in events], return_inverse=True)
        ahead = [event.value for event in self._events(1.0, _STRIDE + np.arange(_FORESEEN))]
        self._linear.find(np.union1d(values, ahead), f"{indices[0] - _STRIDE}-{len(indices)}")
        h = self._linear.rows(values)
        units = h / np.linalg.norm(h, axis=1, keepdims=True)
        along = np.array([event.normal for event in events])

        def normals(some: np.ndarray) -> Array:
            places = np.searchsorted(indices, some)
            z, unit = self._runs.independent(some), units[rows[places]]
            return z + (along[places] - (z * unit).sum(axis=1))[:, None] * unit

        def measure(ratios: Array, some: np.ndarray) -> Array:
            passed = abs(ratios) > levels[np.searchsorted(indices, some)]
            # Round-off may leave a sample's own event just short of its level.
            return np.c_[passed.sum(axis=(0, 1)).clip(min=1), peaks(ratios)]

        counts, tops = self._runs.measured("importance", indices, normals, measure).T
        if self.first is None:
            self.first = normals(indices[[np.argmax(tops * (levels == 1))]])[0]
        found = []
        for level, _ in wanted:
            total = np.exp(logsumexp(self._linear.logs(level)))
            found.append(np.array([total / counts, tops])[:, levels == level])
        return found

    def _events(self, level: float, indices: np.ndarray) -> list[_Event]:
        logs, size = self._linear.logs(level), len(self._linear.mean)
        shares = np.cumsum(np.exp(logs - logs.max()))
        events = []
        for index in indices.tolist():
            pick, depth = 1 - random_stream(self._runs.limited.seed, index, EVENTS).random(2)
            event = int(np.searchsorted(shares, pick * shares[-1]))
            beyond = -ndtri_exp(math.log(depth) + logs[event])  # a normal in that event's tail
            events.append(_Event(event % size, beyond if event < size else -beyond))
        return events
