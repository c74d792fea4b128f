"""The batches of one time, and the right sides that are made of them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sewave._base.checks import Array
from sewave._mesh.layout import zeros
from sewave._systems.inputs import Instant
from sewave._systems.plain import PlainBackend, Terms
from sewave._systems.spectral.backend import SpectralBackend
from sewave._systems.spectral.nodal import NodalMatrix, NodalSolver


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
        if field == "a":  # which serves once, and would only crowd the cache
            return self._backend.multiply(matrix, self.a)
        if (matrix, field) not in self._products:
            self._products[matrix, field] = self._backend.multiply(matrix, getattr(self, field))
        return self._products[matrix, field]

    def energies(self) -> tuple[Array, Array]:
        """Return the kinetic and the elastic energy of each lane."""
        backend = self._backend
        if isinstance(backend, SpectralBackend) and (mass := backend.nodal("mass")):
            twice = backend.dots(self.v, self.v, mass.diagonal)
        else:
            twice = backend.dots(self.v, self.product("mass", "v"))
        return twice / 2, backend.dots(self.u, self.product("stiffness", "u")) / 2

    def prescribed(self, derivative: int) -> Array | None:
        """Return u, v or the acceleration in the held rows; None if the supports are all at 0."""
        backend, motion = self._backend, self._backend.operators.motion
        return motion.values(derivative, self.inputs, backend.lanes) if motion.moving else None

    @property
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
        backend = self._backend
        force = RightSide(backend, [(-1.0, self.product("stiffness", "u")), *more])
        force.add_drift(1.0, self)
        if (held := self.prescribed(2)) is not None:
            force.terms += backend.lift({"mass": 1.0}, held)[1]
        acceleration = force.solved(backend.solver({"mass": 1.0}))
        if held is not None:
            acceleration[backend.operators.held] = held
        return acceleration


class RightSide:
    """A weighted sum that is put off, so that a diagonal solve can form it in the same pass.

    Attributes:
        terms: The batches in it, but for products with diagonal matrices and for sources.
    """

    def __init__(self, backend: PlainBackend, terms: Terms = ()) -> None:
        self._backend, self.terms = backend, list(terms)
        self._products: list[tuple[float, str, State, str]] = []
        self._sources: list[tuple[float, np.ndarray, Array]] = []

    def add_product(self, weight: float, matrix: str, state: State, field: str) -> None:
        """Add a matrix times one of a state's fields."""
        if self._nodal(matrix):
            self._products.append((weight, matrix, state, field))
        else:
            self.terms.append((weight, state.product(matrix, field)))

    def add_drift(self, weight: float, state: State) -> None:
        """Add a state's drift, if it is known, with its tractions and point sources."""
        if state.f is not None:
            self.terms.append((weight, state.f))
        if state.sources is not None:
            self._sources.append((weight, *state.sources))

    def total(self) -> Array:
        """Return the sum as a new batch."""
        backend = self._backend
        terms = self.terms + [(w, state.product(m, field)) for w, m, state, field in self._products]
        total = backend.combine(terms) if terms else zeros(backend.layout.rows, backend.lanes)
        for weight, rows, values in self._sources:
            total[rows] += weight * values
        return total

    def solved(
        self, solve: Callable[..., Array], guess: Array | None = None, plus: Terms = ()
    ) -> Array:
        """Return the solution for this right side, plus a sum of batches."""
        if isinstance(solve, NodalSolver):
            products = [
                (weight, nodal, getattr(state, field))
                for weight, matrix, state, field in self._products
                if (nodal := self._nodal(matrix))
            ]
            return solve.fused(self.terms, products, self._sources, plus)
        if plus and len(self.terms) == 1 and not (self._products or self._sources):
            weight, batch = self.terms[0]  # the weight can wait for the last sum
            return self._backend.combine([*plus, (weight, solve(batch))])
        solution = solve(self.total(), guess)
        return self._backend.combine([*plus, (1.0, solution)]) if plus else solution

    def _nodal(self, matrix: str) -> NodalMatrix | None:
        return self._backend.nodal(matrix) if isinstance(self._backend, SpectralBackend) else None
