"""Telling when a few samples carry an estimate, so that its standard error is too small.

The sign is the samples' kurtosis, which is about n if one of n samples holds all the variance.
benchmarks/coverage_study.py measures what the limits let through.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._base.parallel import printing_once
from sewave._sampling.tally import Moments

_ROUND_OFF = 1e-9  # a deviation below this share of the mean is not scatter
_NEGLIGIBLE = 1e-4  # of the largest variance in a trace or field, as ahead of a wave
_FEWEST = 12  # with fewer samples, one often stands out under light tails too
_STRETCHES = 4  # a history is judged by the median over each, since one time can mislead


def mean_is_carried(moments: Moments, positive: bool = False) -> bool:
    """Judge a mean, or a history of means along the first axis.

    `positive` says that no sample is below 0, which helps if the fourth powers are not known.
    """
    return _lasting(_kurtosis(moments, positive)) > _limit_of_mean(moments.count)


def variance_is_carried(moments: Moments, history: bool) -> bool:
    """Judge the variances of histories along the first axis, or of a field."""
    second, kurtosis = moments.sums[1], _kurtosis(moments)
    matters = second > _NEGLIGIBLE * np.fmax.reduce(second, axis=None, initial=0.0)
    if not matters.any():
        return False
    typical = _lasting(kurtosis * matters) if history else float(np.median(kurtosis[matters]))
    return typical > 10 + moments.count / 32


def sum_is_carried(parts: Sequence[Array]) -> bool:
    """Judge the sum of the means of independent sets of samples."""
    shares = [(part - part.mean()) / len(part) for part in parts]
    scale = max(abs(share).max() for share in shares)
    if scale * max(map(len, parts)) <= _ROUND_OFF * abs(sum(part.mean() for part in parts)):
        return False
    squares = [(share / scale) ** 2 for share in shares]
    # Sets weigh in by their part in the variance, which gives one set its own count and kurtosis.
    even = sum(square.sum() ** 2 / len(square) for square in squares)
    count = sum(square.sum() for square in squares) ** 2 / even
    return bool(sum(square @ square for square in squares) / even > _limit_of_mean(count))


def warn_of_carried(names: Sequence[str], comm: MPI.Comm) -> None:
    """Warn of these estimates, if any. Filters act on every rank, but only the first prints."""
    if not names:
        return
    with printing_once(comm):
        warn_of_run(
            f"a few samples carry the estimate of {', '.join(names)}. With tails this heavy the "
            "standard error is too small, and the truth often lies outside its interval: take many "
            "more samples, or use quantiles and exceedance, which hold for any distribution"
        )


def _limit_of_mean(count: float) -> float:
    """15 is the kurtosis of a Gaussian's square, such as an energy under additive noise."""
    limit = 15 + count / 10
    if count < _FEWEST:
        return limit
    # A small run cannot reach that, so it is judged by how near one sample comes to holding all.
    return min(limit, 0.95 * (count - 2 + 1 / (count - 1)))


def _kurtosis(moments: Moments, positive: bool = False) -> Array:
    """Return the kurtosis, or a bound from below, or 0 where nothing is known or nothing varies."""
    n, mean, second = moments.count, *moments.sums[:2]
    with np.errstate(all="ignore"):
        relative = (np.sqrt(second / n) / mean) ** 2
        # Values that are not negative have a skewness of at least c - 1 / c, where c^2 is this.
        kurtosis = np.where(positive & (relative > 1), relative - 1, 0.0)
        if len(moments.sums) > 2:
            own = n * (moments.sums[3] / second / second)
            kurtosis = np.where(np.isfinite(own) & (own > 0), own, kurtosis)
    return np.where(relative > _ROUND_OFF**2, kurtosis, 0.0)


def _lasting(kurtosis: Array) -> float:
    """Return the largest value that holds for half of some stretch of the first axis."""
    history = np.atleast_1d(kurtosis)
    stretches = np.array_split(history, min(_STRETCHES, len(history)))
    return max(float(np.median(stretch, axis=0).max(initial=0.0)) for stretch in stretches)
