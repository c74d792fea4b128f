"""A stand-in for NumPy's generator, whose every number is a function of one standard normal."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.special import log_ndtr, ndtr

from sewave._base.checks import Array
from sewave._noise.normals import Words

Size = int | Sequence[int] | None
Drawn = Array | float

_BELOW_ONE = 1 - 2.0**-53


class Supply(Protocol):
    """The standard normals of one stream, in all lanes."""

    def in_turn(self, reader: "StandIn", count: int, linear: bool) -> Array:
        """Return the reader's next numbers. `linear` tells how it will transform them."""

    def at_sites(self, lanes: slice, labels: Words) -> Array:
        """Return the noise at the sites of a lattice, of shape (lanes, *labels.shape)."""


class StandIns:
    """The stand-ins of all lanes, made only when asked for, since a signal reads lanes together."""

    def __init__(self, supply: Supply, lanes: int) -> None:
        self.supply, self._lanes = supply, range(lanes)

    def __len__(self) -> int:
        return len(self._lanes)

    def __getitem__(self, lane: int) -> "StandIn":
        return StandIn(self.supply, self._lanes[lane])


class StandIn:
    """One lane's generator. Its methods are NumPy's, and each number rises with its normal.

    Attributes:
        position: How many numbers it has taken in turn.
    """

    def __init__(self, supply: Supply, lane: int) -> None:
        self.supply, self.lane = supply, lane
        self.position = 0

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.random.Generator, name):
            raise AttributeError(name)
        served = sorted(known for known in vars(StandIn) if not known.startswith("_"))
        raise ValueError(
            f"rng.{name} cannot be used where a sample must be a function of standard normals, as "
            f"for rare events. Transform what one of these gives: {', '.join(served)}"
        )

    def standard_normal(self, size: Size = None, dtype: DTypeLike = np.float64) -> Drawn:
        return self._take(size, linear=True).astype(dtype, copy=False)[()]

    def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Drawn:
        return np.add(loc, _checked(scale) * self._take(size, loc, scale, linear=True))

    def multivariate_normal(self, mean: ArrayLike, cov: ArrayLike, size: Size = None) -> Array:
        values, vectors = np.linalg.eigh(np.asarray(cov, dtype=np.float64))
        if not np.allclose(cov, np.transpose(cov)) or values[0] < -1e-8 * values[-1]:
            raise ValueError("cov must be symmetric and positive semi-definite")
        root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T  # free of the vectors' signs
        return np.add(mean, self._take((*_shape(size), len(root)), linear=True) @ root)

    def lognormal(self, mean: ArrayLike = 0.0, sigma: ArrayLike = 1.0, size: Size = None) -> Drawn:
        return np.exp(np.add(mean, _checked(sigma) * self._take(size, mean, sigma)))

    def random(self, size: Size = None) -> Drawn:
        return _uniform(self._take(size))

    def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: Size = None) -> Drawn:
        return np.add(low, np.subtract(high, low) * _uniform(self._take(size, low, high)))

    def standard_exponential(self, size: Size = None) -> Drawn:
        return _exponential(self._take(size))

    def exponential(self, scale: ArrayLike = 1.0, size: Size = None) -> Drawn:
        return _checked(scale) * _exponential(self._take(size, scale))

    def rayleigh(self, scale: ArrayLike = 1.0, size: Size = None) -> Drawn:
        return _checked(scale) * np.sqrt(2 * _exponential(self._take(size, scale)))

    def weibull(self, a: ArrayLike, size: Size = None) -> Drawn:
        return _exponential(self._take(size, a)) ** (1 / _checked(a))

    def gumbel(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Drawn:
        z = self._take(size, loc, scale)
        return np.subtract(loc, _checked(scale) * np.log(_exponential(-z)))

    def laplace(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Drawn:
        z = self._take(size, loc, scale)
        return np.add(loc, _checked(scale) * np.sign(z) * (_exponential(abs(z)) - math.log(2)))

    def logistic(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Drawn:
        z = self._take(size, loc, scale)
        return np.add(loc, _checked(scale) * (log_ndtr(z) - log_ndtr(-z)))

    def _take(self, size: Size, *parameters: Any, linear: bool = False) -> Array:
        """Return the next standard normals, in the shape that NumPy would give."""
        shape = np.broadcast_shapes(_shape(size), *map(np.shape, parameters))
        if size is not None and shape != _shape(size):
            raise ValueError(f"size={size} does not hold parameters of shape {shape}")
        z = self.supply.in_turn(self, math.prod(shape), linear)
        self.position += len(z)
        return z.reshape(shape)


def _shape(size: Size) -> tuple[int, ...]:
    return () if size is None else tuple(np.atleast_1d(size).tolist())


def _checked(parameter: ArrayLike) -> Array:
    values = np.asarray(parameter, dtype=np.float64)
    if (values < 0).any():
        raise ValueError(f"a law's scale or shape must not be negative, got {values.min():g}")
    return values


def _uniform(z: Array) -> Array:
    return np.minimum(ndtr(z), _BELOW_ONE)


def _exponential(z: Array) -> Array:
    """Return -log(1 - Phi(z)), without the difference, which is 0 from z = 8.3 on."""
    return -log_ndtr(-z)
