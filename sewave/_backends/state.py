"""The batches of one time."""

from functools import cached_property

import numpy as np

from sewave._backends.inputs import Instant
from sewave._backends.plain import PlainBackend, Terms
from sewave._base.checks import Array


class State:
    """The batches of one time, named as in `Weights`. Nothing may change them.

    Attributes:
        inputs: The time, the signals and the random fields.
        f: The drift's load, or None if there is none.
        sources: The rows that tractions and point sources load and the batch of those, or None.
    """

    u: Array
    v: Array
    du: Array
    f: Array | None = None

    def __init__(
        self, backend: PlainBackend, inputs: Instant, sources: tuple[np.ndarray, Array] | None
    ) -> None:
        self._backend, self.inputs, self.sources = backend, inputs, sources
        self._products: dict[tuple[str, str], Array] = {}

    def product(self, matrix: str, field: str) -> Array:
        """Return a matrix times a field. The energies and the next steps share these."""
        if (matrix, field) not in self._products:
            self._products[matrix, field] = self._backend.multiply(matrix, getattr(self, field))
        return self._products[matrix, field]

    def energies(self) -> tuple[Array, Array]:
        """Return the kinetic and the elastic energy of each lane."""
        dots = self._backend.dots
        kinetic = dots(self.v, self.product("mass", "v")) / 2
        return kinetic, dots(self.u, self.product("stiffness", "u")) / 2

    def prescribed(self, derivative: int) -> Array | None:
        """Return u, v or the acceleration in the held rows; None if the supports are all at 0."""
        backend, motion = self._backend, self._backend.operators.motion
        return motion.values(derivative, self.inputs, backend.lanes) if motion.moving else None

    @cached_property
    def a(self) -> Array:
        """M^-1 (f - K u), which is the acceleration but for damping and noise."""
        return self._driven_by([])

    @cached_property
    def acceleration(self) -> Array:
        """The absolute acceleration; see `Equation.require_acceleration`."""
        equation, lanes = self._backend.operators.equation, self._backend.lanes
        damping = [] if equation.damping is None else [(-1.0, self.product("damping", "v"))]
        acceleration = self._driven_by(damping)
        if equation.base_acceleration is not None:
            base = self.inputs.evaluate(equation.base_acceleration)
            for i, values in enumerate(base):
                acceleration.reshape(-1, len(base), lanes)[:, i] += values
        return acceleration

    def _driven_by(self, more: Terms) -> Array:
        backend, terms = self._backend, [(-1.0, self.product("stiffness", "u")), *more]
        if self.f is not None:
            terms.append((1.0, self.f))
        if (held := self.prescribed(2)) is not None:
            terms += backend.lift({"mass": 1.0}, held)[1]
        force = backend.combine(terms)
        if self.sources is not None:
            force[self.sources[0]] += self.sources[1]
        acceleration = backend.solver({"mass": 1.0})(force)
        if held is not None:
            acceleration[backend.operators.held] = held
        return acceleration
