"""Covariance kernels: callables from points of shapes (n, d) and (m, d) to an (n, m) matrix."""

import math
from collections.abc import Callable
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
        length: Correlation length, in the mesh's unit.
        variance: Variance at each point.
    """

    length: float
    variance: float = 1.0

    def __post_init__(self) -> None:
        positive("length", self.length)
        positive("variance", self.variance)

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the covariances of points `x`, (n, d), with points `y`, (m, d). Local."""
        return self.variance * np.exp(cdist(x, y, "sqeuclidean") * (-0.5 / self.length**2))


@dataclass(frozen=True)
class Matern:
    """The kernel variance * 2^(1 - nu) / Gamma(nu) * z^nu K_nu(z), z = sqrt(2 nu) r / length.

    Args:
        length: Correlation length, in the mesh's unit.
        nu: Smoothness, at most 30. With 0.5 the kernel is variance * exp(-r / length).
        variance: Variance at each point.
    """

    length: float
    nu: float = 1.5
    variance: float = 1.0

    def __post_init__(self) -> None:
        positive("length", self.length)
        positive("variance", self.variance)
        if positive("nu", self.nu) > 30:
            raise ValueError(f"nu must be at most 30, got {self.nu}: use SquaredExponential")

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the covariances of points `x`, (n, d), with points `y`, (m, d). Local."""
        z = cdist(x, y) * (math.sqrt(2 * self.nu) / self.length)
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


def checked_kernel(kernel: Kernel) -> Kernel:
    """Return `kernel`, which must be one that can be called on points."""
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel must be a callable k(x, y), such as Matern(1.0), got {kernel!r}")
    return kernel


@lru_cache(maxsize=4)
def _matern_table(nu: float) -> Array:
    """Return cubic pieces in log(z): looking them up is ten times faster than calling K_nu."""
    grid = np.arange(_FIRST, _LAST + _STEP, _STEP)
    z = np.exp(grid)
    with np.errstate(over="ignore", invalid="ignore"):
        values = kv(nu, z) * z**nu * (2 ** (1 - nu) / math.gamma(nu))
    return CubicSpline(grid, np.where(np.isfinite(values), values, 1.0)).c
