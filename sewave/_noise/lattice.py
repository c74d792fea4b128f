"""White noise on a lattice, passed through a finite filter and read at scattered points."""

import ctypes
import functools
from importlib.resources import files

import numpy as np
import scipy.fft

from sewave._base import native
from sewave._base.checks import Array
from sewave._noise.normals import sites

_GROUP = 8  # vectors of points that take each wave together


class Lattice:
    """The part of an unbounded lattice that lies under some points. Local.

    Args:
        taps: The filter.
        points: One or more, of shape (count, dim), in units of the lattice's spacing.
        name: Integers that tell this lattice from others with the same key.

    Attributes:
        labels: Those of the sites whose noise `values` takes.
    """

    def __init__(self, taps: Array, points: Array, *name: int) -> None:
        self._count, dim = points.shape
        width = native.toolchain().width
        self._library = _library(dim, width)
        padded = np.pad(points, [(0, -self._count % (_GROUP * width)), (0, 0)], mode="edge")
        self._x = np.ascontiguousarray(padded.T)

        # A circular convolution, of which the points read only the part that has not wrapped.
        cell = np.floor(self._x).astype(np.int64)
        margin = np.array(taps.shape) - 1
        first = cell.min(axis=1) - margin
        needed = cell.max(axis=1) + 4 - first
        self._shape = [scipy.fft.next_fast_len(int(size), real=True) for size in needed]
        ranges = (start + np.arange(size) for start, size in zip(first, self._shape, strict=True))
        self.labels = sites(*name, *np.ix_(*ranges))
        self._gain = scipy.fft.rfftn(taps, self._shape)
        self._corner = np.ravel_multi_index(tuple(cell - first[:, None]), self._shape)
        shape = [1, 1, *self._shape]
        self._stride = np.array([shape[-2] * shape[-1], shape[-1]], dtype=np.int64)

    def values(self, noise: Array, waves: Array | None = None) -> Array:
        """Return the cubic spline whose coefficients are the filtered noise, at the points.

        `waves` are plane waves to add, as rows (amplitude, phase, wave vector), in turns.
        """
        spectrum = scipy.fft.rfftn(noise)
        spectrum *= self._gain
        coefficients = np.ascontiguousarray(scipy.fft.irfftn(spectrum, self._shape))
        count = self._x.shape[1]
        values = np.empty(count)
        self._library.spline(count, self._x, self._corner, self._stride, coefficients, values)
        if waves is not None:
            self._library.add_waves(count, self._x, len(waves), waves, values)
        return values[: self._count]


@functools.cache
def _library(dim: int, width: int) -> ctypes.CDLL:
    source = files(__package__).joinpath("lattice.c").read_text()
    macros = f"#define DIM {dim}\n#define WIDTH {width}\n#define GROUP {_GROUP}\n"
    library = native.load(macros + source)
    size = ctypes.c_int64
    reals, integers = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.float64, np.int64))
    library.spline.argtypes = [size, reals, integers, integers, reals, reals]
    library.add_waves.argtypes = [size, reals, size, reals, reals]
    library.spline.restype = library.add_waves.restype = None
    return library
