"""The "dolfinx" backend: DOLFINx assembles and PETSc solves, one sample after another."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.jit import compile_form
from sewave._linalg.costs import Costs
from sewave._mesh.layout import zeros
from sewave._model.expressions import depends_on, is_zero
from sewave._systems.newton import Newton
from sewave._systems.operators import Operators
from sewave._systems.petsc_system import PetscSolver

# Takes a batch for each input, and returns one for each form.
Assembler = Callable[[Sequence[Array]], list[Array]]
Terms = Sequence[tuple[float, Array]]  # a weighted sum of batches


class PlainBackend:
    """Assembles any form, and solves each step by Newton's method with the exact Jacobian.

    Args:
        operators: The problem's matrices.
        lanes: The samples in a batch.
        costs: What to pick the linear solvers by.
        options: The user's PETSc options.

    Attributes:
        solver_name: That of the linear solver that was last asked for.
    """

    name = "dolfinx"
    solver_name = ""

    def __init__(
        self, operators: Operators, lanes: int, costs: Costs, options: Mapping[str, object]
    ) -> None:
        self.operators, self.layout, self.lanes = operators, operators.layout, lanes
        self._costs, self._options = costs, options
        self._solvers: dict[object, tuple[Callable[..., Array], str]] = {}

    def assembler(self, forms: Sequence[ufl.Form], inputs: Sequence[Expr]) -> Assembler:
        """Return a function that assembles linear forms and functionals for each lane.

        `inputs` are the Functions and Constants that differ between lanes.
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

    def observer(self, form: ufl.Form, inputs: Sequence[Expr]) -> Assembler:
        """Return an assembler for one form, which no backend refuses."""
        return self.assembler([form], inputs)

    def combine(self, terms: Terms) -> Array:
        """Return a weighted sum as a new batch."""
        first, *rest = (weight * batch for weight, batch in terms)
        return sum(rest, first)

    def dots(self, a: Array, b: Array) -> Array:
        """Return the dot product of each lane."""
        return self.layout.total(np.einsum("ij,ij->j", a, b))

    def gaps(self, a: Array, b: Array) -> Array:
        """Return the norms of a - b and of b in each lane, as two rows."""
        return np.array([self.layout.norms(a - b), self.layout.norms(b)])

    def multiply(self, name: str, batch: Array) -> Array:
        """Return the named matrix times `batch`."""
        return self.layout.summed(self.operators.matrix(name) @ self.layout.ghosted(batch))

    def lift(self, weights: Mapping[str, float], values: Array) -> tuple[Array, Terms]:
        """Return a batch that has `values` in the held rows, and its part in a right side.

        If x is zero in those rows, (weighted sum of matrices) (lift + x) = b makes the sum times x
        equal to b plus these terms.
        """
        lift = zeros(self.layout.rows, self.lanes)
        lift[self.operators.held] = values
        return lift, [(-weight, self.multiply(name, lift)) for name, weight in weights.items()]

    def change_medium(self) -> None:
        """Forget all that holds the matrices, since the random fields have new values."""
        self.operators.forget()
        self._solvers.clear()

    def solver(self, weights: Mapping[str, float], keep: bool = True) -> Callable[..., Array]:
        """Return `solve(right, guess=None)` for a weighted sum of the named matrices."""
        key = frozenset((name, f"{weight:.14e}") for name, weight in weights.items())
        if key in self._solvers:
            solver, self.solver_name = self._solvers[key]
            return solver
        solver = self._new_solver(weights, keep)
        if keep:
            self._solvers[key] = solver, self.solver_name
        return solver

    def _method(self, weights: Mapping[str, float], lanes: int, keep: bool = True) -> str:
        """Return the cheapest kind of solver for a weighted sum of the named matrices."""
        sizes = {name: abs(weight) * self.operators.size(name) for name, weight in weights.items()}
        stiffness = sum(sizes.values()) / sizes["mass"] if sizes.get("mass") else math.inf
        return self._costs.cheapest(stiffness, list(weights) != ["mass"], lanes, keep)

    def _new_solver(self, weights: Mapping[str, float], keep: bool) -> Callable[..., Array]:
        solver = PetscSolver(self.operators, weights, self._method(weights, 1, keep), self._options)
        self.solver_name = solver.name
        return solver

    def _newton(self, weights: Mapping[str, float], theta: float) -> Newton:
        return Newton(self.operators, weights, theta, self._method(weights, 1), self._options)

    def nonlinear_solver(
        self, weights: Mapping[str, float], theta: float, drift: Assembler
    ) -> Callable[..., tuple[Array, Array]]:
        """Return `solve(known, u, f_guess)`, which gives du and f(u + du) of a step.

        The step is (weighted sum of matrices) du = known + theta f(u + du). `f_guess` is `Terms`.
        """
        self.solver_name = "petsc newton"
        return self._newton(weights, theta)
