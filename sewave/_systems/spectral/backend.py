"""The ensemble backend with products and solves that need no assembled matrix."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from sewave._base.checks import Array
from sewave._base.parallel import together
from sewave._linalg.conjugate import ConjugateGradients
from sewave._linalg.costs import Costs
from sewave._mesh.layout import zeros
from sewave._systems.chord import Chord
from sewave._systems.ensemble import EnsembleBackend
from sewave._systems.newton import Newton
from sewave._systems.operators import Operators
from sewave._systems.plain import Assembler, Terms
from sewave._systems.spectral.matrices import Matrices, Matrix
from sewave._systems.spectral.nodal import Diagonals, NodalMatrix, NodalSolver, Term
from sewave._systems.spectral.pool import Pool

_MOST_ASSEMBLED = 2e7  # entries on a rank of a matrix that is not that of an implicit step


class SpectralBackend(EnsembleBackend):
    """Runs a spectral equation. Each lane may have its own medium.

    Args:
        explicit: Whether the steps solve with no K, so that no memory was set aside for matrices.
    """

    def __init__(
        self,
        operators: Operators,
        lanes: int,
        costs: Costs,
        options: Mapping[str, object],
        times: Sequence[fem.Constant],
        explicit: bool,
    ) -> None:
        super().__init__(operators, lanes, costs, options, times)
        random = operators.equation.random_medium
        self._per_lane = random and lanes > 1
        large = costs.sparsity.entries * costs.components**2 > _MOST_ASSEMBLED
        self._iterates = self._per_lane or (explicit and large and not self._users_solver)
        layout = self.layout
        pool = Pool(layout.rows, lanes)
        with together(layout.comm):
            self._diagonals = Diagonals(pool)
        ghosted = pool if layout.serial else Pool(layout.local_rows, lanes)
        self._new_matrices = Matrices(operators, ghosted)
        self._matrices: dict[str, Matrix] = {} if random else self._new_matrices()

    def change_medium(self) -> None:
        super().change_medium()
        self._matrices.clear()
        self._matrices = self._new_matrices()
        self.operators.inputs.assign(0)

    def nodal(self, name: str) -> NodalMatrix | None:
        """Return the named matrix if it couples no two nodes."""
        matrix = self._matrices.get(name)
        return matrix.nodal if matrix and not matrix.cellwise else None

    def combine(self, terms: Terms) -> Array:
        return self._diagonals.sum([Term(*term) for term in terms])

    def combine_lanes(self, terms: Sequence[tuple[Array, Array]]) -> Array:
        """Return a sum of batches with a weight for each lane."""
        return self._diagonals.sum([Term(1.0, batch, weights) for weights, batch in terms])

    def dots(self, a: Array, b: Array, diagonal: Array | None = None) -> Array:
        return self.layout.total(self._diagonals.dots(a, b, diagonal))

    def multiply(self, name: str, batch: Array) -> Array:
        if name not in self._matrices:
            return super().multiply(name, batch)
        cellwise, nodal = self._matrices[name].cellwise, self._matrices[name].nodal
        if nodal is None:
            return cellwise(batch) if cellwise else zeros(*batch.shape)
        terms = [Term(1.0, cellwise(batch))] if cellwise else []
        product = self._diagonals.sum([*terms, Term(1.0, batch, nodal.diagonal)])
        self._diagonals.add_coupling(nodal, Term(1.0, batch), product)
        return product

    def _new_solver(self, weights: Mapping[str, float], keep: bool) -> Callable[..., Array]:
        held, parts = self.operators.held, [(w, self.nodal(name)) for name, w in weights.items()]
        if len(nodal := [(w, matrix) for w, matrix in parts if matrix]) == len(parts):
            self.solver_name = "diagonal"
            return NodalSolver(self._diagonals, nodal, held)
        if not self._iterates:
            return super()._new_solver(weights, keep)

        def multiply(batch: Array) -> Array:
            return self.combine([(w, self.multiply(name, batch)) for name, w in weights.items()])

        self.solver_name = "cg"
        diagonal = sum(w * self._matrices[name].rough_diagonal() for name, w in weights.items())
        return ConjugateGradients(
            multiply, self.dots, np.asarray(diagonal), held, self._costs.tolerance
        )

    def nonlinear_solver(
        self, weights: Mapping[str, float], theta: float, drift: Assembler
    ) -> Callable[..., tuple[Array, Array]]:
        if not (self._iterates or all(map(self.nodal, weights))):
            return super().nonlinear_solver(weights, theta, drift)
        newton: Callable[[], Any] = functools.partial(self._newton, weights, theta)
        if self._per_lane:
            newton = functools.partial(_NewtonByLane, self.operators, newton)
        solve = self.solver(weights)
        return Chord(self, solve, theta, drift, functools.cache(newton), self._options)


class _NewtonByLane:
    """Newton's method, with each lane's own matrices."""

    def __init__(self, operators: Operators, make: Callable[[], Newton]) -> None:
        self._operators, self._make = operators, make
        self._solvers: dict[int, Newton] = {}

    def __call__(self, known: Array, u: Array, lanes: Iterable[int]) -> tuple[Array, Array]:
        both = np.zeros((2, *u.shape))
        for lane in lanes:
            if lane not in self._solvers:
                self._operators.inputs.assign(lane)
                self._operators.forget()
                self._solvers[lane] = self._make()
            both += self._solvers[lane](known, u, lanes=[lane])
        return both[0], both[1]
