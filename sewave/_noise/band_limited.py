"""A stationary field with no wavelength below a given one, as a sum of filtered lattices.

One lattice would need a filter as long as the correlation length, in steps shorter than the
shortest wave. So the spectrum is cut into rings, and each gets a lattice just fine enough for it,
on which its filter is short. The field is exactly Gaussian, and linear in the lattices' noise.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from sewave._base.checks import Array
from sewave._noise.covariance import Stationary, lengths_of
from sewave._noise.densities import density, density_at_zero, low_pass, reach, share_above
from sewave._noise.lattice import Lattice
from sewave._noise.lattice_noise import lattice_noise

_FADE = 0.85  # share of the highest wavenumber at which the spectrum starts to fall to zero
_INNERMOST = 8.0  # the first ring's outer wavenumber, times the distance over which it correlates
_RATIO = 4.0  # between the outer wavenumbers of two rings
_NO_VARIANCE = 1e-12  # share beyond the last ring of a smooth kernel
_MOST_SITES = 2**27  # of one lattice on one rank

# By dimension:
_SITES_PER_WAVE = {1: 8, 2: 4, 3: 3}  # the spline's images then have under 0.4 % of its power
_GRID = {1: 1024, 2: 384, 3: 128}  # wavenumbers along each axis, from which a filter is made
_NEGLIGIBLE = {1: 1e-8, 2: 1e-6, 3: 1e-5}  # share of a filter's energy cut off along each axis


@dataclass(frozen=True, eq=False)
class Ring:
    """A part of the spectrum: its lattice's spacing along each axis, and its filter."""

    spacing: Array
    taps: Array


@functools.lru_cache(maxsize=8)
def rings(kernel: Stationary, dim: int, shortest: float) -> tuple[Ring, ...]:
    """Return independent parts whose spectra add up to the kernel's, down to this wavelength."""
    highest = 2 * np.pi / shortest
    last = highest * lengths_of(kernel, dim).max()
    # A ring fades out over the upper half of its wavenumbers, where the next one fades in.
    ends = [0.0, _INNERMOST / max(1, reach(kernel))]
    while ends[-1] / 2 < last and share_above(kernel, dim, ends[-1] / 2) > _NO_VARIANCE:
        ends.append(_RATIO * ends[-1])
    return tuple(_ring(kernel, dim, highest, *pair) for pair in itertools.pairwise(ends))


def _ring(kernel: Stationary, dim: int, highest: float, inner: float, outer: float) -> Ring:
    """Return the ring between two wavenumbers times length, cut at the wavenumber `highest`."""
    lengths = lengths_of(kernel, dim)
    spacing = 2 * np.pi / (_SITES_PER_WAVE[dim] * np.minimum(outer / lengths, highest))
    # All is even along each axis, so one orthant and a cosine transform are enough.
    half = _GRID[dim] // 2
    turns = np.ix_(*[np.arange(half + 1) / (2 * half)] * dim)
    vector = [2 * np.pi * axis / step for axis, step in zip(turns, spacing, strict=True)]
    k = np.sqrt(sum(part**2 for part in vector))
    q = np.sqrt(sum((part * length) ** 2 for part, length in zip(vector, lengths, strict=True)))

    share = low_pass(q, outer / 2, outer) * low_pass(k, _FADE * highest, highest)
    if inner:
        share *= 1 - low_pass(q, inner / 2, inner)
    level = density_at_zero(kernel, dim) * np.prod(2 * np.pi * lengths / spacing)
    spline_gain = math.prod(np.sinc(axis) ** 4 for axis in turns)
    orthant = scipy.fft.idctn(np.sqrt(level * density(kernel, dim, q) * share) / spline_gain, 1)

    # The first ring holds the longest waves, whose gain is the plain sum of all its taps.
    negligible, kept = _NEGLIGIBLE[dim] / (1 if inner else 100), []
    for axis in range(dim):
        energy = (np.moveaxis(orthant, axis, 0).reshape(half + 1, -1) ** 2).sum(axis=1).cumsum()
        radius = min(int(np.searchsorted(energy, (1 - negligible) * energy[-1])), half - 1)
        kept.append(np.abs(np.arange(-radius, radius + 1)))
    return Ring(spacing, orthant[np.ix_(*kept)])


class BandLimitedSampler:
    """Draws a field at fixed points of shape (count, dim). Local."""

    def __init__(self, kernel: Stationary, shortest: float, points: Array) -> None:
        self._lattices: list[Lattice] = []
        if not len(points):
            return
        parts = rings(kernel, points.shape[1], shortest)
        needed = np.prod(np.ptp(points, axis=0) / parts[-1].spacing + parts[-1].taps.shape)
        if needed > _MOST_SITES:
            raise ValueError(
                f"shortest={shortest:g} needs a lattice of {needed:.2g} sites under one rank's "
                "part of the mesh: raise it, or spread the mesh over more ranks"
            )
        for number, ring in enumerate(parts):
            self._lattices.append(Lattice(ring.taps, points / ring.spacing, number))

    def __call__(self, generator: np.random.Generator) -> Array:
        """Return one sample's values."""
        if not self._lattices:
            return np.zeros(0)
        noises = lattice_noise(generator, [lattice.labels for lattice in self._lattices])
        return np.sum(list(map(Lattice.values, self._lattices, noises)), axis=0)
