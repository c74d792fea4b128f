"""A stationary Gaussian process with a given PSD, as a function on the whole time axis.

The PSD is shared among a few overlapping channels, so that each can have the frequency resolution
that its part needs. A channel is Re(a(t) exp(2 pi i centre t)). Its envelope a is a spline, whose
coefficients are complex white noise on a fixed grid, passed through a finite filter. A value thus
depends on the noise near its own time only, and not on which other times are asked for.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from sewave._base.checks import Array
from sewave._noise.psd import Psd

Complex = NDArray[np.complex128]
Share = Callable[[Array], Array]  # of the PSD that a channel carries, at each frequency

DEGREE = 9  # at two knots a period, the spline's images are below 2e-5 in amplitude
_RATIO = 8.0  # between the frequencies at which channels hand over
_TAPS = (64, 128, 256, 512, 768, 1024, 1536, 2048, 2560, 3072, 4096)  # tried before a split
_MISPLACED = 2e-4  # share of a channel's variance allowed on the wrong side of a frequency
_DEEPEST = 40  # splits


@dataclass(frozen=True, eq=False)
class Channel:
    """One band of the process.

    Attributes:
        centre: The frequency of its carrier.
        rate: Knots of its envelope in unit time.
        taps: The filter.
    """

    centre: float
    rate: float
    taps: Complex


def channels(psd: Psd) -> list[Channel]:
    """Return independent channels whose PSDs add up to `psd`."""
    low, high = psd.band
    floor = low or high / _RATIO**3
    share: Share = np.ones_like
    found: list[Channel] = []
    while high > 2 * _RATIO * floor:
        overlap = high / _RATIO / 2, high / _RATIO
        share, upper = _hand_over(share, *overlap)
        found += _resolve(psd, upper, overlap[0], high)
        high = overlap[1]
    if 0 < 4 * low < high:  # a sharp lower edge needs a long filter, which is cheap if narrow
        share, upper = _hand_over(share, 1.25 * low, 2 * low)
        found += _resolve(psd, upper, 1.25 * low, high)
        high = 2 * low
    # A band that reaches 0 is mirrored there, since an edge would leave a dip in the PSD.
    return [*found, *_resolve(psd, share, low or -high, high)]


def _hand_over(share: Share, start: float, end: float) -> tuple[Share, Share]:
    """Split `share` in a lower and an upper part, which cross smoothly from `start` to `end`."""

    def rising(f: Array) -> Array:
        ramp = ((np.abs(f) - start) / (end - start)).clip(0, 1)
        return np.sin(np.pi / 2 * np.sin(np.pi / 2 * ramp) ** 2) ** 2

    return lambda f: share(f) * (1 - rising(f)), lambda f: share(f) * rising(f)


def _resolve(
    psd: Psd, share: Share, low: float, high: float, allowed: float | None = None, depth: int = 0
) -> Iterator[Channel]:
    """Yield the shortest filter that is true to the PSD, or else those of the band's halves."""
    centre, rate = (low + high) / 2, 2 * (high - low)
    cells = 4 * _TAPS[-1]
    edges = centre + rate * (np.arange(cells + 1) - cells / 2 - 0.5) / cells
    powers = psd.power_between(edges.clip(min=0))
    if low < 0:
        powers = (powers + psd.power_between((-edges[::-1]).clip(min=0))[::-1]) / 2
    powers *= share((edges[:-1] + edges[1:]) / 2)
    if powers.sum() == 0:
        return
    allowed = _MISPLACED * powers.sum() if allowed is None else allowed
    for count in _TAPS:
        taps, misplaced = _filter(powers, count)
        if misplaced <= allowed:
            break
    if misplaced <= allowed or depth == _DEEPEST:
        yield Channel(centre, rate, taps)
        return
    bottom = max(low, 0)
    start, end = bottom + 0.45 * (high - bottom), bottom + 0.55 * (high - bottom)
    lower, upper = _hand_over(share, start, end)
    yield from _resolve(psd, lower, -end if low < 0 else low, end, allowed, depth + 1)
    yield from _resolve(psd, upper, start, high, allowed, depth + 1)


def _filter(powers: Array, count: int) -> tuple[Complex, float]:
    """Return `count` taps with the variance of `powers`, and how much of it they misplace."""
    cells = len(powers)
    powers = scipy.fft.ifftshift(powers)
    spline_gain = np.sinc(scipy.fft.fftfreq(cells)) ** (DEGREE + 1)
    lags = np.arange(count) - count // 2
    taper = np.sin(np.pi / 2 * (2 - 4 * np.abs(lags) / count).clip(max=1)) ** 2
    taps = scipy.fft.ifft(np.sqrt(powers) / spline_gain)[lags] * taper
    reached = np.abs(scipy.fft.fft(taps, cells) * spline_gain) ** 2
    scale = powers.sum() / reached.sum()
    misplaced = np.abs(scipy.fft.fftshift(scale * reached - powers).cumsum()).max()
    return taps * np.sqrt(scale * cells), float(misplaced)
