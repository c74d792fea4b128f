"""Point forces, their wavelets, and random initial data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sewave._base.checks import Array, finite_array, positive


@dataclass(frozen=True, eq=False)
class PointForce:
    """The force wavelet(t) * direction at a point; in 2D, per unit thickness.

    Attributes:
        point: Anywhere in the mesh.
        direction: A vector. It is not normalised, so its length scales the force.
        wavelet: A function from a time to a number.
    """

    point: Any
    direction: Any
    wavelet: Callable[[float], float]

    def __post_init__(self) -> None:
        for name in ("point", "direction"):
            vector = finite_array(f"PointForce's {name}", getattr(self, name))
            if vector.shape not in ((2,), (3,)):
                raise ValueError(f"PointForce's {name} must have 2 or 3 entries, got {vector}")
            object.__setattr__(self, name, vector)
        if not callable(self.wavelet):
            raise TypeError(f"wavelet must be a function of time, got {self.wavelet!r}")

    def _amplitudes(self, times: Array) -> Array:
        values = finite_array("the wavelet", [self.wavelet(float(t)) for t in times])
        if values.size != len(times):
            raise ValueError("the wavelet must return one number for each time")
        return values.ravel()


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
