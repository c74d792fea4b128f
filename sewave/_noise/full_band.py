"""A stationary field with its whole variance, drawn from its kernel's spectrum.

The wavenumbers that a lattice resolves are white noise on that lattice, passed through a finite
filter and joined by a cubic spline. The lattice is fixed in space, so a rank makes only the part
under its own nodes, and nothing repeats. The higher wavenumbers, where a rough kernel has much of
its variance, are plane waves with Gaussian amplitudes and wave vectors drawn from the spectrum.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from sewave._base.checks import Array
from sewave._noise.covariance import Stationary, lengths_of
from sewave._noise.densities import density, low_pass, reach, share_above
from sewave._noise.lattice import Lattice
from sewave._noise.lattice_noise import lattice_noise

_SITES_PER_LENGTH = {1: 32, 2: 3, 3: 2}  # by dimension
_MOST_SITES = 2**24  # under the whole domain; beyond that the lattice is coarsened
_HAND_OVER = (0.35 * np.pi, 0.65 * np.pi)  # wavenumber times spacing, from lattice to waves
_WAVES, _FEW_WAVES = 192, 16  # the latter where they carry under a thousandth of the variance
_HIGHEST = 1e5  # wavenumber times length; higher ones would feel the rounding of coordinates
_NEGLIGIBLE = {1: 1e-8, 2: 1e-6, 3: 1e-5}  # share of the filter's energy that is cut off


@dataclass(frozen=True, eq=False)
class FieldLaw:
    """A kernel's spectrum, shared between the lattice and the waves.

    Attributes:
        spacing: Of the lattice, along each axis.
        taps: The lattice's filter, a cube of odd side.
        wavenumbers: A grid of the waves' wavenumbers, times the spacing.
        variances: The waves' variance below each.
        waves: How many a sample has.
    """

    spacing: Array
    taps: Array
    wavenumbers: Array
    variances: Array
    waves: int


def field_law(kernel: Stationary, sides: Array) -> FieldLaw:
    """Return the law for a domain in a box with these sides, which matter only if they are vast."""
    dim = len(sides)
    # Shrunk along each axis to its shortest length, a stretched field is an isotropic one.
    lengths = lengths_of(kernel, dim)
    length = float(lengths.min())
    stretch = lengths / length
    spacing = max(length, reach(kernel, length) / 2) / _SITES_PER_LENGTH[dim]
    while np.prod(sides / (spacing * stretch) + 32) > _MOST_SITES:
        spacing *= 2
    law = _isotropic_law(kernel, length, dim, spacing)
    return replace(law, spacing=law.spacing * stretch)


@functools.lru_cache(maxsize=8)
def _isotropic_law(kernel: Stationary, length: float, dim: int, spacing: float) -> FieldLaw:
    highest = max(_HIGHEST * spacing / length, 10.0)
    wavenumbers = np.geomspace(_HAND_OVER[0], highest, 4096)
    above = share_above(kernel, dim, wavenumbers / spacing, length)
    middles = np.sqrt(wavenumbers[:-1] * wavenumbers[1:])
    shares = -np.diff(above) * (1 - low_pass(middles, *_HAND_OVER))
    last_octave = wavenumbers[1:] > highest / 2
    shares[last_octave] += above[-1] / last_octave.sum()
    variances = kernel.variance * np.r_[0, shares.cumsum()]
    deviation = math.sqrt(max(kernel.variance - variances[-1], 0))
    taps = _unit_filter(kernel, length, dim, spacing) * deviation
    waves = _WAVES if shares.sum() > 1e-3 else _FEW_WAVES
    return FieldLaw(np.full(dim, spacing), taps, wavenumbers, variances, waves)


def _unit_filter(kernel: Stationary, length: float, dim: int, spacing: float) -> Array:
    """Return the taps that turn white noise into the lattice's part, scaled to variance 1."""
    half = math.ceil(8 * max(length, reach(kernel, length)) / spacing) + 24
    axes = np.ix_(*[scipy.fft.fftfreq(2 * half)] * dim)
    k = 2 * np.pi * np.sqrt(sum(axis**2 for axis in axes))
    spline_gain = math.prod(np.sinc(axis) ** 4 for axis in axes)
    amplitude = np.sqrt(density(kernel, dim, k / spacing, length) * low_pass(k, *_HAND_OVER))
    taps = scipy.fft.fftshift(scipy.fft.ifftn(amplitude / spline_gain).real)

    distance = functools.reduce(np.maximum, np.ix_(*[np.abs(np.arange(2 * half) - half)] * dim))
    energy = np.bincount(distance.ravel(), taps.ravel() ** 2).cumsum()
    radius = min(int(np.searchsorted(energy, (1 - _NEGLIGIBLE[dim]) * energy[-1])), half - 1)
    kept = taps[(slice(half - radius, half + radius + 1),) * dim]
    variance = np.mean(np.abs(scipy.fft.fftn(kept, taps.shape) * spline_gain) ** 2)
    return kept / np.sqrt(variance)


class FullBandSampler:
    """Draws a field at fixed points of shape (count, dim). Local."""

    def __init__(self, law: FieldLaw, points: Array) -> None:
        self._law = law
        self._lattice = Lattice(law.taps, points / law.spacing) if len(points) else None

    def __call__(self, generator: np.random.Generator) -> Array:
        """Return one sample's values."""
        if self._lattice is None:
            return np.zeros(0)
        (noise,) = lattice_noise(generator, [self._lattice.labels])
        return self._lattice.values(noise, self._waves(generator))

    def _waves(self, generator: np.random.Generator) -> Array:
        """Return rows (amplitude, phase, wave vector), one from each equal part of the variance."""
        variances, count = self._law.variances, self._law.waves
        each = variances[-1] / count
        levels = (np.arange(count) + generator.random(count)) * each
        turns = np.interp(levels, variances, self._law.wavenumbers) / (2 * np.pi)
        directions = generator.standard_normal((count, len(self._law.spacing)))
        vectors = directions * (turns / np.linalg.norm(directions, axis=1))[:, None]
        amplitudes = generator.rayleigh(math.sqrt(each), count)
        return np.column_stack([amplitudes, generator.random(count), vectors])
