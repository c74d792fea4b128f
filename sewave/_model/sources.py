"""Point sources, their wavelets, and random initial data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array, positive


@dataclass(frozen=True, eq=False)
class PointForce:
    """The force wavelet(t) * direction at a point; in 2D, per unit thickness.

    Attributes:
        point: Anywhere in the mesh.
        direction: A vector, or a number for a scalar problem. It is not normalised, so its length
            scales the force.
        wavelet: A function from a time to a number, such as `Ricker`, a `Signal` or a
            `RandomSignal`. One that calls a `RandomSignal` is given the UFL time.
    """

    point: ArrayLike
    direction: ArrayLike
    wavelet: Callable[[Any], Any]

    def __post_init__(self) -> None:
        _keep_vector(self, "point")
        _keep_vector(self, "direction")
        _check_wavelet(self.wavelet)


@dataclass(frozen=True, eq=False)
class MomentTensor:
    """The body force -wavelet(t) div(tensor delta), of an earthquake or an explosion at a point.

    On a cell's edge the cells that meet there share it equally.

    Attributes:
        point: Anywhere in the mesh.
        tensor: A symmetric d x d matrix; in 2D, per unit thickness. A positive multiple of the
            identity is an explosion.
        wavelet: The moment's history, as for `PointForce`.
    """

    point: ArrayLike
    tensor: ArrayLike
    wavelet: Callable[[Any], Any]

    def __post_init__(self) -> None:
        _keep_vector(self, "point")
        tensor = finite_array("MomentTensor's tensor", self.tensor)
        if tensor.shape not in ((2, 2), (3, 3)):
            raise ValueError(f"MomentTensor's tensor must be 2 x 2 or 3 x 3, got {tensor.shape}")
        if abs(tensor - tensor.T).max() > 1e-9 * abs(tensor).max():
            raise ValueError(f"MomentTensor's tensor must be symmetric, got {tensor.tolist()}")
        object.__setattr__(self, "tensor", tensor)
        _check_wavelet(self.wavelet)


def _keep_vector(source: PointForce | MomentTensor, name: str) -> None:
    label = f"{type(source).__name__}'s {name}"
    vector = np.atleast_1d(finite_array(label, getattr(source, name)))
    if vector.shape not in ((1,), (2,), (3,)):
        raise ValueError(f"{label} must have 1, 2 or 3 entries, got {vector}")
    object.__setattr__(source, name, vector)


def _check_wavelet(wavelet: object) -> None:
    if not callable(wavelet):
        raise TypeError(f"wavelet must be a function of time, got {wavelet!r}")


@dataclass(frozen=True)
class Ricker:
    """The wavelet amplitude (1 - 2 a) exp(-a), with a = (pi frequency (t - delay))^2.

    Attributes:
        frequency: The peak of its spectrum.
        delay: The time of its maximum; by default 1.5 / frequency, so that it starts from rest.
        amplitude: Its maximum.
    """

    frequency: float
    delay: float | None = None
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        positive("frequency", self.frequency)
        if self.delay is None:
            object.__setattr__(self, "delay", 1.5 / self.frequency)
        finite_array("delay and amplitude", [self.delay, self.amplitude])

    def __call__(self, t: Any) -> Any:
        """Evaluate at a time, an array of times, or the UFL time of a drift or traction."""
        a = (math.pi * self.frequency * (t - self.delay)) ** 2
        return self.amplitude * (1 - 2 * a) * math.e**-a


@dataclass(frozen=True)
class RandomData:
    """Initial data that differ from sample to sample.

    Attributes:
        function: `function(x, rng)` returns values at the points x, as for `Function.interpolate`.
            Each call for one sample gets a generator in the same state, set by (seed, index) and
            independent of the path. Draw numbers whose count does not depend on x, so that every
            mesh sees the same function. u0 and v0 get independent generators.
    """

    function: Callable[[Array, np.random.Generator], Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"RandomData takes a function of (x, rng), got {self.function!r}")
