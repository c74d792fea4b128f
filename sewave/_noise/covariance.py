"""Covariance kernels: callables from points of shapes (n, d) and (m, d) to an (n, m) matrix."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import kv

from sewave._base.checks import Array, positive

Kernel = Callable[[Array, Array], Array]

# The grid in log(z) on which the Matérn function is tabulated, to about 1e-14.
_FIRST, _LAST, _STEP = -40.0, 6.0, 2.0**-11


@dataclass(frozen=True)
class SquaredExponential:
    """The kernel variance * exp(-r^2 / (2 length^2)) of the distance r. Its fields are smooth.

    Args:
        length: Correlation length, in the mesh's unit, or one for each axis.
        variance: Variance at each point.
    """

    length: float | Sequence[float]
    variance: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", _checked_length(self.length))
        positive("variance", self.variance)

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the covariances of points `x`, (n, d), with points `y`, (m, d). Local."""
        x, y, length = _with_one_length(self, x, y)
        return self.variance * np.exp(cdist(x, y, "sqeuclidean") * (-0.5 / length**2))


@dataclass(frozen=True)
class Matern:
    """The kernel variance * 2^(1 - nu) / Gamma(nu) * z^nu K_nu(z), z = sqrt(2 nu) r / length.

    Example:
        >>> layered = sewave.Matern((200.0, 20.0), nu=0.5)  # ten times longer along x than along y
        >>> layered(np.zeros((1, 2)), np.array([[200.0, 0.0], [0.0, 20.0]])).round(3)
        array([[0.368, 0.368]])

    Von Kármán's medium with the correlation distance a and the Hurst exponent H is
    `Matern(a * sqrt(2 * H), nu=H)`.

    Args:
        length: Correlation length, in the mesh's unit, or one for each axis.
        nu: Smoothness, at most 30. With 0.5 the kernel is variance * exp(-r / length).
        variance: Variance at each point.
    """

    length: float | Sequence[float]
    nu: float = 1.5
    variance: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", _checked_length(self.length))
        positive("variance", self.variance)
        if positive("nu", self.nu) > 30:
            raise ValueError(f"nu must be at most 30, got {self.nu}: use SquaredExponential")

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the covariances of points `x`, (n, d), with points `y`, (m, d). Local."""
        x, y, length = _with_one_length(self, x, y)
        z = cdist(x, y) * (math.sqrt(2 * self.nu) / length)
        if self.nu == 0.5:
            return self.variance * np.exp(-z)
        if self.nu == 1.5:
            return self.variance * (1 + z) * np.exp(-z)
        offset = np.log(z.clip(math.exp(_FIRST), math.exp(_LAST - _STEP)))
        piece = ((offset - _FIRST) / _STEP).astype(np.intp)
        offset -= _FIRST + _STEP * piece
        value = np.zeros_like(z)
        for coefficients in _matern_table(self.nu):
            value *= offset
            value += coefficients[piece]
        value[z == 0] = 1
        return self.variance * value


Stationary = Matern | SquaredExponential


def checked_kernel(kernel: Kernel, dim: int) -> Kernel:
    """Return `kernel`, which must be one that can be called on points of this dimension."""
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel must be a callable k(x, y), such as Matern(1.0), got {kernel!r}")
    if isinstance(kernel, Stationary):
        lengths_of(kernel, dim)
    return kernel


def lengths_of(kernel: Stationary, dim: int) -> Array:
    """Return the correlation length along each of `dim` axes."""
    if isinstance(kernel.length, Sequence) and len(kernel.length) != dim:
        raise ValueError(
            f"the kernel has the lengths {kernel.length}, but the mesh's dimension is {dim}: give "
            "one length for each axis, or a single number"
        )
    return np.full(dim, kernel.length, dtype=np.float64)


def _checked_length(length: float | Sequence[float]) -> float | Sequence[float]:
    """Return a number as it is, and several as a tuple, which the caller cannot change later."""
    if isinstance(length, list | tuple) or np.ndim(length) == 1:
        lengths = tuple(positive("length", each) for each in length)  # type: ignore[union-attr]
        if not 1 <= len(lengths) <= 3:
            raise ValueError(f"length must be a number, or one for each axis, got {length}")
        return lengths
    positive("length", length)
    return length


def _with_one_length(kernel: Stationary, x: Array, y: Array) -> tuple[Array, Array, float]:
    """Return the points, scaled so that all axes have one correlation length, and that length."""
    if not isinstance(kernel.length, Sequence):
        return x, y, kernel.length
    lengths = lengths_of(kernel, np.shape(x)[1])
    return x / lengths, y / lengths, 1.0


@lru_cache(maxsize=4)
def _matern_table(nu: float) -> Array:
    """Return cubic pieces in log(z): looking them up is ten times faster than calling K_nu."""
    grid = np.arange(_FIRST, _LAST + _STEP, _STEP)
    z = np.exp(grid)
    with np.errstate(over="ignore", invalid="ignore"):
        values = kv(nu, z) * z**nu * (2 ** (1 - nu) / math.gamma(nu))
    return CubicSpline(grid, np.where(np.isfinite(values), values, 1.0)).c
