"""The loops that a random signal spends its time in, compiled where that is possible."""

import ctypes
import functools
from importlib.resources import files

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from sewave._base import native
from sewave._base.checks import Array
from sewave._noise import normals as plain
from sewave._noise.filter_bank import DEGREE

ALIGNED = 8  # a count that is a multiple of every vector width
TERMS = 2 * (DEGREE + 1)  # the real and imaginary parts of the splines that reach a time
_FEW_KNOTS = 32  # up to which sums filter faster than Fourier transforms


def normals(keys: plain.Words, labels: plain.Words) -> Array:
    """Return a normal number for each key and label, with shape (keys, labels)."""
    library = _library()
    if library is not None:
        padded = np.concatenate([labels, np.zeros(-len(labels) % ALIGNED, np.uint64)])
        values = np.empty((len(keys), len(padded)))
        too_far_out = library.normals(len(keys), keys, len(padded), padded, values)
        if not too_far_out:
            return values[:, : len(labels)]
    return plain.normals(keys[:, None], labels)


def convolve(white: Array, taps: NDArray[np.complex128]) -> Array:
    """Return each row's convolution with `taps`, where all of them meet the row.

    In `white` and in the result a complex number is two real ones in turn, as in memory. The count
    of taps is a multiple of `ALIGNED`.
    """
    span = white.shape[1] // 2
    knots = span - len(taps) + 1
    library = _library()
    if library is None or knots > _FEW_KNOTS:
        size = scipy.fft.next_fast_len(span, real=True)
        spectrum = scipy.fft.fft(white.view(np.complex128), size)
        spectrum *= scipy.fft.fft(taps, size)
        return scipy.fft.ifft(spectrum, overwrite_x=True)[:, span - knots : span].view(np.float64)
    real = taps[::-1].conj().view(np.float64)  # since Re(w c) = Re w Re c - Im w Im c
    imaginary = (1j * taps[::-1].conj()).view(np.float64)
    out = np.empty((len(white), 2 * knots))
    stride = white.strides[0] // white.itemsize
    library.convolve(len(white), stride, white, len(real), real, imaginary, knots, out)
    return out


def combine(first: NDArray[np.int64], weights: Array, rows: Array, out: Array) -> None:
    """Set each `out[t]` to the sum over c and j of `weights[t, c, j] * rows[first[t, c] + j]`.

    The length of a row is a multiple of `ALIGNED`. `out` may be some columns of a wider array.
    """
    times, channels = first.shape
    library = _library()
    if library is None:
        out[:] = 0
        for c, j in np.ndindex(channels, TERMS):
            out += weights[:, c, j, None] * rows[first[:, c] + j]
    else:
        stride = out.strides[0] // out.itemsize
        library.combine(times, channels, first, weights, rows.shape[1], rows, stride, out)


@functools.cache
def _library() -> ctypes.CDLL | None:
    source = files(__package__).joinpath("loops.c").read_text()
    try:
        macros = f"#define WIDTH {native.toolchain().width}\n#define TERMS {TERMS}\n"
        library = native.load(macros + source)
    except native.CompileError:  # of which a run warns
        return None
    size = ctypes.c_int64
    reals = np.ctypeslib.ndpointer(np.float64, flags="C")
    integers = np.ctypeslib.ndpointer(np.int64, flags="C")
    words = np.ctypeslib.ndpointer(np.uint64, flags="C")
    library.normals.argtypes = [size, words, size, words, reals]
    rows = np.ctypeslib.ndpointer(np.float64, ndim=2)  # which may have gaps between them
    library.convolve.argtypes = [size, size, rows, size, reals, reals, size, reals]
    library.combine.argtypes = [size, size, integers, reals, size, reals, size, rows]
    library.combine.restype = library.convolve.restype = None
    return library
