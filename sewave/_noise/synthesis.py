"""The values of a filter bank's channels at given times, for many samples at once."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.interpolate import BSpline

from sewave._base.checks import Array
from sewave._noise import loops
from sewave._noise.filter_bank import DEGREE, Channel
from sewave._noise.normals import sites
from sewave._noise.white import LaneNoise, lane_noise

_CHUNK = 2**14  # times, and knots of a channel, that are taken at once
_LANES = 32  # samples that are taken at once, so that the work stays in the cache


def synthesise(
    channels: Sequence[Channel],
    generators: Sequence[np.random.Generator],
    times: Array,
    derivative: int,
) -> Array:
    """Return a derivative of the channels' sum at increasing times, a column for each generator."""
    noise = lane_noise(generators)
    values = np.empty((len(times), len(generators)))
    for part in _chunks(times * max(channel.rate for channel in channels)):
        windows = [_Window(each, k, times[part], derivative) for k, each in enumerate(channels)]
        for start in range(0, len(generators), _LANES):
            lanes = slice(start, start + _LANES)
            count = min(_LANES, len(generators) - start)
            total = np.zeros((part.stop - part.start, count + -count % loops.ALIGNED))
            for window in windows:
                window.add(noise, lanes, total)
            values[part, lanes] = total[:, :count]
    return values


def _chunks(positions: Array) -> Iterator[slice]:
    """Yield runs of times that are few and near each other. What lies between is never made."""
    start = 0
    while start < len(positions):
        near = int(np.searchsorted(positions, positions[start] + _CHUNK, "right"))
        stop = min(near, start + _CHUNK)
        yield slice(start, stop)
        start = stop


class _Window:
    """One channel at some times, as a linear map of its noise. `number` selects the noise.

    A complex number is two real ones in a row, as in memory.
    """

    def __init__(self, channel: Channel, number: int, times: Array, derivative: int) -> None:
        position = times * channel.rate
        cell = np.floor(position).astype(np.int64)
        first = int(cell[0])
        knots = int(cell[-1]) - first + 1 + DEGREE
        span = knots + len(channel.taps) - 1
        self._labels = sites(number, np.arange(2 * first, 2 * (first + span)))
        self._first_rows = 2 * (cell - first)
        self._weights = _weights(channel, times, position - cell, derivative)
        self._taps = channel.taps

    def add(self, noise: LaneNoise, lanes: slice, total: Array) -> None:
        """Add the values of these lanes to the first columns of `total`."""
        coefficients = loops.convolve(noise(lanes, self._labels), self._taps)
        rows = np.zeros((coefficients.shape[1], total.shape[1]))
        rows[:, : len(coefficients)] = coefficients.T
        loops.add_rows(self._first_rows, self._weights, rows, total)


def _weights(channel: Channel, times: Array, offsets: Array, derivative: int) -> Array:
    """Return the weights of the coefficients near each time, which lies `offsets` into its cell."""
    omega = 2 * np.pi * channel.centre
    envelope = np.zeros((len(times), DEGREE + 1), np.complex128)
    for order in range(derivative + 1):  # by Leibniz's rule
        splines = polyval(offsets, polyder(_pieces(), order, channel.rate)).T
        envelope += math.comb(derivative, order) * (1j * omega) ** (derivative - order) * splines
    envelope *= np.exp(1j * omega * times)[:, None]
    return envelope.conj().view(np.float64)  # since Re(w c) = Re w Re c - Im w Im c


@functools.cache
def _pieces() -> Array:
    """Return the B-splines that reach into the cell [0, 1], as columns of Taylor coefficients."""
    splines = BSpline(np.arange(-DEGREE, DEGREE + 2.0), np.eye(DEGREE + 1), DEGREE)
    return np.array([splines(0.0, n) / math.factorial(n) for n in range(DEGREE + 1)])
