"""The spectra of the stationary kernels.

Distances are counted in correlation lengths along each axis, unless a `length` is given.
"""

import math

import numpy as np
from scipy.special import betainc, gammaincc

from sewave._base.checks import Array
from sewave._noise.covariance import Matern, Stationary


def reach(kernel: Stationary, length: float = 1.0) -> float:
    """Return the distance over which the far tail falls by a factor of about e."""
    return length / (math.sqrt(2 * kernel.nu) if isinstance(kernel, Matern) else 2)


def density(kernel: Stationary, dim: int, k: Array, length: float = 1.0) -> Array:
    """Return the spectral density at wavenumbers k, relative to that at 0."""
    if isinstance(kernel, Matern):
        return (1 + (k * reach(kernel, length)) ** 2) ** -(kernel.nu + dim / 2)
    return np.exp(-((k * length) ** 2) / 2)


def density_at_zero(kernel: Stationary, dim: int) -> float:
    """Return the factor that makes the integral of `density` over all wave vectors the variance."""
    if isinstance(kernel, Matern):
        ratio = math.gamma(kernel.nu + dim / 2) / math.gamma(kernel.nu)
        return kernel.variance * ratio * (reach(kernel) / math.sqrt(math.pi)) ** dim
    return kernel.variance / (2 * math.pi) ** (dim / 2)


def share_above(kernel: Stationary, dim: int, k: Array | float, length: float = 1.0) -> Array:
    """Return the share of the variance at wavenumbers above k."""
    if isinstance(kernel, Matern):
        return betainc(kernel.nu, dim / 2, 1 / (1 + (k * reach(kernel, length)) ** 2))
    return gammaincc(dim / 2, (k * length) ** 2 / 2)


def low_pass(k: Array, start: float, end: float) -> Array:
    """Return a share that falls from 1 at `start` to 0 at `end`, so smoothly that filters end."""
    ramp = ((k - start) / (end - start)).clip(0, 1)
    return np.cos(np.pi / 2 * np.sin(np.pi / 2 * ramp) ** 2) ** 2
