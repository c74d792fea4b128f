"""Frequencies that resolve every peak, and weights that integrate over them."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.spatial
from scipy.special import spherical_jn

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._noise.psd import Psd

_SPACING = 0.12  # the longest interval, over its distance from the nearest pole
_FEWEST = 128  # intervals
_PER_FRINGE = 32  # intervals; a delay d makes fringes that are 1 / d apart
_MOST_FRINGES = 2048  # that a grid follows
_HALVINGS = 50
_PSD_ERROR = 1e-5  # share of a load's variance by which one interval's trapezoid may miss


def resolving(
    band: tuple[float, float], poles: np.ndarray, spectra: Sequence[Psd], delay: float
) -> Array:
    """Return frequencies over `band` that follow these poles, the loads' spectra and a delay."""
    low, high = band
    peaks = np.c_[abs(poles.imag), poles.real] / (2 * np.pi)
    nearest = scipy.spatial.KDTree(peaks)
    fringes = min(delay * (high - low), _MOST_FRINGES)
    even = np.linspace(low, high, 1 + max(_FEWEST, int(_PER_FRINGE * fringes)))
    marks = np.concatenate([even, peaks[:, 0], *(spectrum.knots for spectrum in spectra)])
    grid = np.unique(marks.clip(low, high))
    grid = grid[np.r_[np.diff(grid) > 1e-12 * grid[1:], True]]
    for _ in range(_HALVINGS):
        middles, widths = (grid[1:] + grid[:-1]) / 2, np.diff(grid)
        coarse = widths > _SPACING * nearest.query(np.c_[middles, 0 * middles])[0]
        for spectrum in spectra:
            levels, powers = spectrum(grid), spectrum.power_between(grid)
            missed = abs(widths * (levels[1:] + levels[:-1]) / 2 - powers)
            coarse |= missed > _PSD_ERROR * spectrum.powers.sum()
        if not coarse.any():
            break
        grid = np.union1d(grid, middles[coarse])
    return grid


def follows_fringes(grid: Array, delay: float) -> bool:
    """Tell whether a grid from `resolving` is fine enough for the fringes of this delay."""
    return bool(delay * (grid[-1] - grid[0]) <= _MOST_FRINGES)


def fringe_factors(grid: Array, points: Array, delay: float) -> np.ndarray:
    """Return factors for the weights of `quadrature`, if the integrand has exp(2 pi i f delay).

    This is Filon's rule: the rest of the integrand is taken as straight in each interval, and the
    product is integrated exactly, however many fringes the interval holds.
    """
    interval = np.searchsorted(grid, points) - 1
    low, high = grid[interval], grid[interval + 1]
    side = np.sign(2 * points - low - high)
    angle = np.pi * delay * (high - low)
    odd = 3**0.5 * np.sign(angle) * spherical_jn(1, abs(angle))
    exact = spherical_jn(0, abs(angle)) + 1j * side * odd
    return exact * np.exp(-1j * side * angle / 3**0.5)  # less the phase at the point itself


def quadrature(grid: Array, spectrum: Psd) -> tuple[Array, Array]:
    """Return Gauss's points between those of `grid`, and the load's variance that each carries."""
    points = grid[:-1, None] + np.diff(grid)[:, None] * (1 + np.array([-1, 1]) / 3**0.5) / 2
    shares = spectrum(points)
    shares[~shares.any(axis=1)] = 1
    weights = shares * (spectrum.power_between(grid) / shares.sum(axis=1))[:, None]
    return points[weights > 0], weights[weights > 0]


def warn_of_missed_peaks(given: Array, grid: Array, spectra: Mapping[str, Array]) -> None:
    """Warn if no given frequency is within the half-power band of a peak that matters.

    `spectra` are on `grid`. A peak matters if it holds 1 % of a variance or, beyond the ends of
    the given frequencies, 10 %.
    """
    from scipy.signal import find_peaks, peak_widths  # late, since it is slow to import

    given, missed = np.sort(given), set()
    for psd in spectra.values():
        curves = psd.reshape(len(grid), -1).T
        variances = (curves[:, 1:] + curves[:, :-1]) @ np.diff(grid) / 2
        for k in np.flatnonzero(variances > 1e-8 * variances.max(initial=0)):
            peaks, _ = find_peaks(curves[k], prominence=curves[k] / 2)
            ends = peak_widths(curves[k], peaks, 0.5)[2:]
            left, right = np.interp(ends, np.arange(len(grid)), grid)
            share = np.pi / 2 * curves[k, peaks] * (right - left) / variances[k]
            inside = (given[0] < grid[peaks]) & (grid[peaks] < given[-1])
            unseen = np.searchsorted(given, left) == np.searchsorted(given, right)
            missed |= set(grid[peaks[unseen & (share > np.where(inside, 0.01, 0.1))]])
    if missed:
        names = list(dict.fromkeys(f"{frequency:.4g}" for frequency in sorted(missed)))
        warn_of_run(
            f"the frequencies miss the peak at {', '.join(names[:5])} Hz, so the PSD at them "
            "misleads, though the RMS values hold: leave them out to have them chosen"
        )
