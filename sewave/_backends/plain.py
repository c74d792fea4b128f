"""The "dolfinx" backend: DOLFINx assembles and PETSc solves, one sample after another."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sewave._backends.layout import zeros
from sewave._backends.newton import Newton
from sewave._backends.operators import Operators
from sewave._backends.petsc_system import PetscSolver
from sewave._base.checks import Array
from sewave._base.jit import compile_form
from sewave._model.expressions import depends_on, is_zero

# Takes a batch for each input, and returns one for each form.
Assembler = Callable[[Sequence[Array]], list[Array]]
Terms = Sequence[tuple[float, Array]]  # a weighted sum of batches


class PlainBackend:
    """Assembles any form, and solves each step by Newton's method with the exact Jacobian.

    Args:
        operators: The problem's matrices.
        lanes: The samples in a batch.
        direct: Whether to factor matrices rather than iterate.
        options: The user's PETSc options.
    """

    name = "dolfinx"

    def __init__(
        self, operators: Operators, lanes: int, direct: bool, options: Mapping[str, Any]
    ) -> None:
        self.operators, self.layout, self.lanes = operators, operators.layout, lanes
        self._direct, self._options = direct, options
        self._solvers: dict[Any, Callable[..., Array]] = {}

    def assembler(self, forms: Sequence[ufl.Form], inputs: Sequence[Any]) -> Assembler:
        """Return a function that assembles linear forms and functionals for each lane.

        `inputs` are the Functions and vector Constants that differ between lanes.
        """
        layout = self.layout
        compiled = [None if is_zero(form) else compile_form(form) for form in forms]
        used = [(k, s) for k, s in enumerate(inputs) if any(depends_on(f, [s]) for f in forms)]

        def assemble(batches: Sequence[Array]) -> list[Array]:
            lanes = batches[0].shape[1]
            results = [
                zeros(1 if f and f.rank == 0 else layout.local_rows, lanes) for f in compiled
            ]
            for lane in range(lanes):
                for position, symbol in used:
                    if isinstance(symbol, fem.Constant):
                        symbol.value = batches[position][:, lane]
                    else:
                        layout.assign(symbol, batches[position][:, lane])
                for result, form in zip(results, compiled, strict=True):
                    if form and form.rank == 0:
                        result[0, lane] = fem.assemble_scalar(form)
                    elif form:
                        vector = np.zeros(layout.local_rows)
                        fem.assemble_vector(vector, form)
                        result[:, lane] = vector
            return [
                layout.total(result[0]) if form and form.rank == 0 else layout.summed(result)
                for result, form in zip(results, compiled, strict=True)
            ]

        return assemble

    def observer(self, form: ufl.Form, inputs: Sequence[Any]) -> Assembler:
        """Return an assembler for one form, which no backend refuses."""
        return self.assembler([form], inputs)

    def combine(self, terms: Terms) -> Array:
        """Return a weighted sum as a new batch."""
        first, *rest = (weight * batch for weight, batch in terms)
        return sum(rest, first)

    def dots(self, a: Array, b: Array) -> Array:
        """Return the dot product of each lane."""
        return self.layout.total(np.einsum("ij,ij->j", a, b))

    def multiply(self, name: str, batch: Array) -> Array:
        """Return the named matrix times `batch`."""
        return self.layout.summed(self.operators.matrix(name) @ self.layout.ghosted(batch))

    def solver(self, weights: Mapping[str, float], keep: bool = True) -> Callable[..., Array]:
        """Return `solve(right, guess=None)` for a weighted sum of the named matrices."""
        key = frozenset((name, f"{weight:.14e}") for name, weight in weights.items())
        solver = self._solvers.get(key) or self._new_solver(weights)
        if keep:
            self._solvers[key] = solver
        return solver

    def _new_solver(self, weights: Mapping[str, float]) -> Callable[..., Array]:
        return PetscSolver(self.operators, weights, self._direct, self._options)

    def nonlinear_solver(
        self, weights: Mapping[str, float], theta: float, drift: Assembler
    ) -> Callable[..., tuple[Array, Array]]:
        """Return `solve(known, u, f_guess)`, which gives du and f(u + du) of a step.

        The step is (weighted sum of matrices) du = known + theta f(u + du). `f_guess` is `Terms`.
        """
        return Newton(self.operators, weights, theta, self._direct, self._options)
