"""The values of a filter bank's channels at given times, for many samples at once."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial.polynomial import polyder, polyvander
from scipy.interpolate import BSpline

from sewave._base.checks import Array
from sewave._noise import loops
from sewave._noise.filter_bank import DEGREE, Channel
from sewave._noise.lattice_noise import LaneNoise, lane_noise
from sewave._noise.normals import sites

_KNOTS, _TIMES = 2**14, 2**15  # that are taken at once, which bounds the memory
_LANES = 32  # samples that are taken at once, so that the work stays in the cache


def synthesise(
    channels: Sequence[Channel],
    generators: Sequence[np.random.Generator],
    times: Array,
    derivative: int,
) -> Array:
    """Return a derivative of the channels' sum at increasing times, a column for each generator."""
    noise = lane_noise(generators)
    count = len(generators)
    values = np.empty((len(times), count + -count % loops.ALIGNED))
    for part in _chunks(times * max(channel.rate for channel in channels)):
        window = _Window(channels, times[part], derivative)
        for start in range(0, count, _LANES):
            lanes = slice(start, start + _LANES)
            window.fill(noise, lanes, values[part, lanes])
    return np.ascontiguousarray(values[:, :count])


def _chunks(positions: Array) -> Iterator[slice]:
    """Yield runs of times that are few and near each other. What lies between is never made."""
    start = 0
    while start < len(positions):
        near = int(np.searchsorted(positions, positions[start] + _KNOTS, "right"))
        stop = min(near, start + _TIMES)
        yield slice(start, stop)
        start = stop


class _Window:
    """The channels' sum at some times, as a linear map of their noise.

    The splines' coefficients of all channels are stacked as rows, with a column for each lane. A
    complex number takes two rows, and two labels of the noise.
    """

    def __init__(self, channels: Sequence[Channel], times: Array, derivative: int) -> None:
        self._parts = []  # each channel's labels, filter and rows
        self._first_rows = np.empty((len(times), len(channels)), np.int64)
        self._weights = np.empty((len(times), len(channels), loops.TERMS))
        self._row_count = 0
        for number, channel in enumerate(channels):
            position = times * channel.rate
            cell = np.floor(position).astype(np.int64)
            knots = cell[-1] - cell[0] + 1 + DEGREE
            span = knots + len(channel.taps) - 1
            labels = sites(number, 2 * cell[0] + np.arange(2 * span))
            rows = slice(self._row_count, self._row_count + 2 * knots)
            self._parts.append((labels, channel.taps, rows))
            self._first_rows[:, number] = rows.start + 2 * (cell - cell[0])
            self._weights[:, number] = _weights(channel, times, position - cell, derivative)
            self._row_count = rows.stop

    def fill(self, noise: LaneNoise, lanes: slice, out: Array) -> None:
        """Write the values of these lanes to the first columns of `out`."""
        coefficients = np.zeros((self._row_count, out.shape[1]))
        for labels, taps, rows in self._parts:
            filtered = loops.convolve(noise(lanes, labels), taps)
            coefficients[rows, : len(filtered)] = filtered.T
        loops.combine(self._first_rows, self._weights, coefficients, out)


def _weights(channel: Channel, times: Array, offsets: Array, derivative: int) -> Array:
    """Return the weights of the coefficients near each time, which lies `offsets` into its cell."""
    omega = 2 * np.pi * channel.centre
    # By Leibniz's rule, a derivative of polynomial times carrier is another polynomial times it.
    taylor = np.zeros((DEGREE + 1, DEGREE + 1), np.complex128)
    for order in range(derivative + 1):
        factor = math.comb(derivative, order) * (1j * omega) ** (derivative - order)
        taylor[: DEGREE + 1 - order] += factor * polyder(_pieces(), order, channel.rate)
    weights = (polyvander(offsets, DEGREE) @ taylor.view(np.float64)).view(np.complex128)
    weights *= np.exp(1j * omega * times)[:, None]
    return np.conj(weights, out=weights).view(np.float64)  # Re(w c) = Re w Re c - Im w Im c


@functools.cache
def _pieces() -> Array:
    """Return the B-splines that reach into the cell [0, 1], as columns of Taylor coefficients."""
    splines = BSpline(np.arange(-DEGREE, DEGREE + 2.0), np.eye(DEGREE + 1), DEGREE)
    return np.array([splines(0.0, n) / math.factorial(n) for n in range(DEGREE + 1)])
