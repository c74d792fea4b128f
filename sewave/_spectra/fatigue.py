"""Fatigue damage by Miner's rule: of a history by rainflow, and of a spectrum by Dirlik."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array, positive
from sewave._base.errors import warn_of_input
from sewave._results.file import storable


@storable
@dataclass(frozen=True)
class SN:
    """A material's fatigue curve: it lasts N = cycles (amplitude / Sa)^slope cycles of size Sa.

    Example:
        >>> curve = sewave.SN(slope=6, amplitude=100.0, cycles=1e6)
        >>> float(curve.damage([0.0, 100.0, -100.0, 100.0, -100.0, 0.0]).round(8))
        1.52e-06

    Sa is an amplitude, which is half a range. The curve has no endurance limit, and takes no
    account of a mean stress.

    Attributes:
        slope: The exponent, which is most often between 3 and 12.
        amplitude: The amplitude at one point of the curve, in the units of the stress.
        cycles: The life at that point.
    """

    slope: float
    amplitude: float
    cycles: float

    def __post_init__(self) -> None:
        for name in ("slope", "amplitude", "cycles"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        if self.slope < 1:
            raise ValueError(
                f"slope is the exponent of the stress, such as 6, got {self.slope:g}: for "
                "Basquin's exponent b, pass -1 / b"
            )

    def damage(self, history: ArrayLike) -> Array:
        """Return the share of the life that a history uses up, counting cycles along axis 0.

        The count is the rainflow count of ASTM E1049, with half cycles for what does not close.
        """
        values = finite_array("history", history)
        if values.ndim == 0 or len(values) < 2:
            raise ValueError(f"history must have its times along axis 0, got shape {values.shape}")
        columns = values.reshape(len(values), -1)
        if _is_rectified(columns):
            warn_of_input(
                "the history touches zero again and again but is never negative, as von Mises "
                "stress is, so its cycles count at half their size: use von_mises(u, signed=True)"
            )
        column, ranges, counts = _rainflow(columns)
        shares = counts * (ranges / (2 * self.amplitude)) ** self.slope / self.cycles
        return np.bincount(column, shares, columns.shape[1]).reshape(values.shape[1:])[()]


def _rainflow(columns: Array) -> tuple[np.ndarray, Array, Array]:
    """Return the column, the range and the count (1 or 1/2) of each cycle.

    A range that is no larger than both its neighbours is a closed cycle, in whichever order such
    ranges are taken out. So each pass takes all of them, in all columns.
    """
    x = columns.T.ravel()
    column = np.repeat(np.arange(columns.shape[1]), len(columns))
    moves = np.r_[True, (np.diff(x) != 0) | (np.diff(column) != 0)]
    x, column = x[moves], column[moves]
    rises = np.diff(x) > 0
    turns = np.ones(len(x), dtype=bool)
    turns[1:-1] = (rises[1:] != rises[:-1]) | (column[2:] != column[:-2])
    x, column = x[turns], column[turns]

    found = []
    while True:
        ranges = abs(np.diff(x))
        inner = ranges[1:-1]
        closed = (inner < ranges[:-2]) & (inner <= ranges[2:]) & (column[3:] == column[:-3])
        first = 1 + np.flatnonzero(closed)
        if not len(first):
            break
        found.append((column[first], ranges[first], np.ones(len(first))))
        kept = np.ones(len(x), dtype=bool)
        kept[first] = kept[first + 1] = False
        x, column = x[kept], column[kept]
    left = np.flatnonzero(np.diff(column) == 0)
    found.append((column[left], ranges[left], np.full(len(left), 0.5)))
    column, ranges, counts = map(np.concatenate, zip(*found, strict=True))
    return column, ranges, counts


def _is_rectified(columns: Array) -> bool:
    """Tell whether some column looks like the size of a random signal.

    That has a corner at each zero, so most of its troughs are small and differ. Those of a load
    that pulses from zero are all the same.
    """
    for x in columns[:, columns.min(axis=0) >= 0].T:
        troughs = x[1:-1][(x[1:-1] < x[:-2]) & (x[1:-1] < x[2:])]
        if len(troughs) >= 20 and 0.002 * x.max() < np.median(troughs) < 0.25 * x.mean():
            return True
    return False


def dirlik_rate(moments: Array, curve: SN) -> Array:
    """Return the damage in a second, given the PSD's moments m0, m1, m2 and m4 in Hz on axis 0.

    Dirlik (thesis, Warwick, 1985) fitted the density of rainflow amplitudes of Gaussian histories
    with an exponential and two Rayleigh densities.
    """
    m0, m1, m2, m4 = moments
    k = curve.slope
    with np.errstate(all="ignore"):
        peak_rate = np.sqrt(m4 / m2)
        regularity = m2 / np.sqrt(m0) / np.sqrt(m4)
        mean = m1 / m0 / peak_rate
        D1 = (2 * (mean - regularity**2) / (1 + regularity**2)).clip(min=0)
        gap = 1 - regularity - D1 + D1**2
        R = (regularity - mean - D1**2) / gap
        D2 = gap / (1 - R)
        D3 = 1 - D1 - D2
        Q = 1.25 * D1  # to which his 1.25 (regularity - D3 - D2 R) / D1 reduces
        rayleigh = 2 ** (k / 2) * math.gamma(1 + k / 2)
        mixed = D1 * Q**k * math.gamma(1 + k) + rayleigh * (D2 * abs(R) ** k + D3)
        # In a very narrow band the fit is 0 / 0, and its limit is Rayleigh's density.
        power = np.where(regularity < 1 - 1e-6, mixed, rayleigh)
        rate = peak_rate * power * (np.sqrt(m0) / curve.amplitude) ** k / curve.cycles
    return np.where(m0 > 0, rate, 0.0)


def expected_peak(moments: Array, duration: float) -> Array:
    """Return the mean of a Gaussian process's largest size, given m0, m1 and m2 in Hz on axis 0.

    This integrates Vanmarcke's distribution (J. Appl. Mech. 42, 1975), which allows for the clumps
    in which a narrow band passes a level.
    """
    m0, m1, m2 = (each[..., None] for each in moments[:3])
    step = 0.02
    r = np.arange(step / 2, 10, step)  # in standard deviations
    with np.errstate(all="ignore"):
        crossings = 2 * np.sqrt(m2 / m0) * duration
        width = np.sqrt((1 - m1 / m0 * m1 / m2).clip(min=0)) ** 1.2
        clumps = crossings * -np.expm1(-np.sqrt(np.pi / 2) * width * r) / np.expm1(r**2 / 2)
        below = -np.expm1(-(r**2) / 2) * np.exp(-clumps)
        return np.where(m0 > 0, np.sqrt(m0) * (1 - below), 0.0).sum(axis=-1) * step
