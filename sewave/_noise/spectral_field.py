"""A stationary field on all of space, drawn from its kernel's spectrum.

The wavenumbers that a lattice resolves are white noise on that lattice, passed through a finite
filter and joined by a cubic spline. The lattice is fixed in space, so a rank makes only the part
under its own nodes, and nothing repeats. The higher wavenumbers, where a rough kernel has much of
its variance, are plane waves with Gaussian amplitudes and wave vectors drawn from the spectrum.
"""

import ctypes
import functools
import math
from dataclasses import dataclass
from importlib.resources import files

import numpy as np
import scipy.fft
from scipy.special import betainc, gammaincc

from sewave._base import native
from sewave._base.checks import Array
from sewave._noise.covariance import Matern, SquaredExponential
from sewave._noise.normals import normals, sites

Stationary = Matern | SquaredExponential

_SITES_PER_LENGTH = {1: 32, 2: 3, 3: 2}  # by dimension
_MOST_SITES = 2**24  # under the whole domain; beyond that the lattice is coarsened
_HAND_OVER = (0.35 * np.pi, 0.65 * np.pi)  # wavenumber times spacing, from lattice to waves
_WAVES, _FEW_WAVES = 192, 16  # the latter where they carry under a thousandth of the variance
_GROUP = 8  # vectors of points that take each wave together
_HIGHEST = 1e5  # wavenumber times length; higher ones would feel the rounding of coordinates
_NEGLIGIBLE = {1: 1e-8, 2: 1e-6, 3: 1e-5}  # share of the filter's energy that is cut off


@dataclass(frozen=True, eq=False)
class FieldLaw:
    """A kernel's spectrum, shared between the lattice and the waves.

    Attributes:
        spacing: Of the lattice.
        taps: The lattice's filter, a cube of odd side.
        wavenumbers: A grid of the waves' wavenumbers, times the spacing.
        variances: The waves' variance below each.
        waves: How many a sample has.
    """

    spacing: float
    taps: Array
    wavenumbers: Array
    variances: Array
    waves: int


def field_law(kernel: Stationary, sides: Array) -> FieldLaw:
    """Return the law for a domain in a box with these sides, which matter only if they are vast."""
    spacing = max(kernel.length, _reach(kernel) / 2) / _SITES_PER_LENGTH[len(sides)]
    while np.prod(sides / spacing + 32) > _MOST_SITES:
        spacing *= 2
    return _field_law(kernel, len(sides), spacing)


@functools.lru_cache(maxsize=8)
def _field_law(kernel: Stationary, dim: int, spacing: float) -> FieldLaw:
    highest = max(_HIGHEST * spacing / kernel.length, 10.0)
    wavenumbers = np.geomspace(_HAND_OVER[0], highest, 4096)
    above = _share_above(kernel, dim, wavenumbers / spacing)
    shares = -np.diff(above) * (1 - _lattice_share(np.sqrt(wavenumbers[:-1] * wavenumbers[1:])))
    last_octave = wavenumbers[1:] > highest / 2
    shares[last_octave] += above[-1] / last_octave.sum()
    variances = kernel.variance * np.r_[0, shares.cumsum()]
    taps = _unit_filter(kernel, dim, spacing) * math.sqrt(max(kernel.variance - variances[-1], 0))
    waves = _WAVES if shares.sum() > 1e-3 else _FEW_WAVES
    return FieldLaw(spacing, taps, wavenumbers, variances, waves)


def _reach(kernel: Stationary) -> float:
    """Return the distance over which the kernel's far tail falls by a factor of about e."""
    return kernel.length / (math.sqrt(2 * kernel.nu) if isinstance(kernel, Matern) else 2)


def _density(kernel: Stationary, dim: int, k: Array) -> Array:
    """Return the spectral density at wavenumbers k, relative to that at 0."""
    if isinstance(kernel, Matern):
        return (1 + (k * _reach(kernel)) ** 2) ** -(kernel.nu + dim / 2)
    return np.exp(-((k * kernel.length) ** 2) / 2)


def _share_above(kernel: Stationary, dim: int, k: Array) -> Array:
    """Return the share of the variance at wavenumbers above k."""
    if isinstance(kernel, Matern):
        return betainc(kernel.nu, dim / 2, 1 / (1 + (k * _reach(kernel)) ** 2))
    return gammaincc(dim / 2, (k * kernel.length) ** 2 / 2)


def _lattice_share(k: Array) -> Array:
    """Return the share of the spectrum that the lattice carries, at wavenumbers times spacing."""
    ramp = ((k - _HAND_OVER[0]) / (_HAND_OVER[1] - _HAND_OVER[0])).clip(0, 1)
    return np.cos(np.pi / 2 * np.sin(np.pi / 2 * ramp) ** 2) ** 2


def _unit_filter(kernel: Stationary, dim: int, spacing: float) -> Array:
    """Return the taps that turn white noise into the lattice's part, scaled to variance 1."""
    half = math.ceil(8 * max(kernel.length, _reach(kernel)) / spacing) + 24
    axes = np.ix_(*[scipy.fft.fftfreq(2 * half)] * dim)
    k = 2 * np.pi * np.sqrt(sum(axis**2 for axis in axes))
    spline_gain = math.prod(np.sinc(axis) ** 4 for axis in axes)
    amplitude = np.sqrt(_density(kernel, dim, k / spacing) * _lattice_share(k))
    taps = scipy.fft.fftshift(scipy.fft.ifftn(amplitude / spline_gain).real)

    distance = functools.reduce(np.maximum, np.ix_(*[np.abs(np.arange(2 * half) - half)] * dim))
    energy = np.bincount(distance.ravel(), taps.ravel() ** 2).cumsum()
    radius = min(int(np.searchsorted(energy, (1 - _NEGLIGIBLE[dim]) * energy[-1])), half - 1)
    kept = taps[(slice(half - radius, half + radius + 1),) * dim]
    variance = np.mean(np.abs(scipy.fft.fftn(kept, taps.shape) * spline_gain) ** 2)
    return kept / np.sqrt(variance)


class SpectralSampler:
    """Draws a field at fixed points of shape (count, dim). Local."""

    def __init__(self, law: FieldLaw, points: Array) -> None:
        self._law = law
        self._count, dim = points.shape
        if not self._count:
            return
        width = native.toolchain().width
        self._library = _library(dim, width)
        padded = np.pad(points, [(0, -self._count % (_GROUP * width)), (0, 0)], mode="edge")
        self._x = np.ascontiguousarray(padded.T / law.spacing)

        # A circular convolution, of which the nodes read only the part that has not wrapped.
        cell = np.floor(self._x).astype(np.int64)
        margin = len(law.taps) - 1
        first = cell.min(axis=1) - margin
        needed = cell.max(axis=1) + 4 - first
        self._shape = [scipy.fft.next_fast_len(int(size), real=True) for size in needed]
        ranges = (start + np.arange(size) for start, size in zip(first, self._shape, strict=True))
        self._labels = sites(*np.ix_(*ranges))
        self._gain = scipy.fft.rfftn(law.taps, self._shape)
        self._corner = np.ravel_multi_index(tuple(cell - first[:, None]), self._shape)
        shape = [1, 1, *self._shape]
        self._stride = np.array([shape[-2] * shape[-1], shape[-1]], dtype=np.int64)

    def __call__(self, generator: np.random.Generator) -> Array:
        """Return one sample's values."""
        if not self._count:
            return np.zeros(0)
        noise = normals(generator.integers(2**64, dtype=np.uint64), self._labels)
        spectrum = scipy.fft.rfftn(noise)
        spectrum *= self._gain
        coefficients = np.ascontiguousarray(scipy.fft.irfftn(spectrum, self._shape))
        waves = self._waves(generator)
        count = self._x.shape[1]
        values = np.empty(count)
        self._library.spline(count, self._x, self._corner, self._stride, coefficients, values)
        self._library.add_waves(count, self._x, len(waves), waves, values)
        return values[: self._count]

    def _waves(self, generator: np.random.Generator) -> Array:
        """Return rows (amplitude, phase, wave vector), one from each equal part of the variance."""
        variances, count = self._law.variances, self._law.waves
        each = variances[-1] / count
        levels = (np.arange(count) + generator.random(count)) * each
        turns = np.interp(levels, variances, self._law.wavenumbers) / (2 * np.pi)
        directions = generator.standard_normal((count, len(self._x)))
        vectors = directions * (turns / np.linalg.norm(directions, axis=1))[:, None]
        amplitudes = generator.rayleigh(math.sqrt(each), count)
        return np.column_stack([amplitudes, generator.random(count), vectors])


@functools.cache
def _library(dim: int, width: int) -> ctypes.CDLL:
    source = files(__package__).joinpath("spectral_field.c").read_text()
    macros = f"#define DIM {dim}\n#define WIDTH {width}\n#define GROUP {_GROUP}\n"
    library = native.load(macros + source)
    size = ctypes.c_int64
    reals, integers = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.float64, np.int64))
    library.spline.argtypes = [size, reals, integers, integers, reals, reals]
    library.add_waves.argtypes = [size, reals, size, reals, reals]
    library.spline.restype = library.add_waves.restype = None
    return library
