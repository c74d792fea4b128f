"""The backend's choices: which assembler and which solver for what."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import bsr_matrix
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.native import CompileError
from sewave._base.parallel import together
from sewave._kernels.integrands import Integrands, Quadrature
from sewave._kernels.kernel import Kernel
from sewave._kernels.library import Unsupported
from sewave._linalg.algebra import Algebra, compressed
from sewave._linalg.cholesky import Cholesky
from sewave._linalg.conjugate import ConjugateGradients
from sewave._linalg.costs import Costs
from sewave._linalg.mumps import Mumps
from sewave._mesh.layout import empty
from sewave._model.expressions import depends_on, is_zero
from sewave._model.products import separate
from sewave._systems.chord import Chord
from sewave._systems.operators import Operators
from sewave._systems.plain import Assembler, PlainBackend, Terms
from sewave._systems.separable import SeparableLoads, is_signal

# What makes "auto" turn to the other backend.
REFUSALS = (Unsupported, CompileError)


class EnsembleBackend(PlainBackend):
    """Does what `PlainBackend` does for all lanes at once, and leaves to it what it cannot.

    `times` are the Constants that change during a run and are the same in all lanes.
    """

    name = "ensemble"

    def __init__(
        self,
        operators: Operators,
        lanes: int,
        costs: Costs,
        options: Mapping[str, Any],
        times: Sequence[fem.Constant],
    ) -> None:
        super().__init__(operators, lanes, costs, options)
        self._times = times
        self._users_solver = any(name.startswith(("ksp_", "pc_", "mat_")) for name in options)
        with together(self.layout.comm):
            self._algebra = Algebra(self.layout.components, lanes)
        self._products: dict[str, Callable[..., Array]] = {}
        self._rule = functools.cache(functools.partial(Quadrature, operators.equation.space))

    def assembler(self, forms: Sequence[ufl.Form], inputs: Sequence[Expr]) -> Assembler:
        kinds = {s: "increment" if isinstance(s, fem.Constant) else "field" for s in inputs}
        kinds |= dict.fromkeys(self._times, "time")
        with together(self.layout.comm):
            try:
                integrands = Integrands.of(forms, self.layout.components)
            except RecursionError:
                raise Unsupported("an expression is nested too deeply to expand") from None
            rule = self._rule(integrands.degree, integrands.scheme)
            signals = dict.fromkeys(filter(is_signal, inputs), "time")
            if integrands.linear and (products := separate(integrands.scalars, kinds | signals)):
                return SeparableLoads(self.layout, integrands, rule, inputs, products)
            return Kernel(self.layout, integrands, rule, inputs, kinds, self.lanes)

    def observer(self, form: ufl.Form, inputs: Sequence[Expr]) -> Assembler:
        with suppress(*REFUSALS):
            return self.assembler([form], inputs)
        return super().assembler([form], inputs)

    def combine(self, terms: Terms) -> Array:
        return self._algebra.combine(terms)

    def dots(self, a: Array, b: Array) -> Array:
        return self.layout.total(self._algebra.dots(a, b))

    def gaps(self, a: Array, b: Array) -> Array:
        return np.sqrt(self.layout.total(self._algebra.gaps(a, b)))

    def multiply(self, name: str, batch: Array) -> Array:
        if name not in self._products:
            self._products[name] = self._product(self.operators.matrix(name))
        return self._products[name](batch)

    def _product(self, matrix: bsr_matrix) -> Callable[[Array], Array]:
        layout, lanes = self.layout, self.lanes
        nodes = np.arange(layout.local_rows // layout.components)
        sweep = self._algebra.sweeper(compressed(matrix), nodes)
        return lambda x: layout.summed(
            sweep(layout.ghosted(x), None, empty(layout.local_rows, lanes))
        )

    def change_medium(self) -> None:
        super().change_medium()
        self._products.clear()

    def _new_solver(self, weights: Mapping[str, float], keep: bool) -> Callable[..., Array]:
        method = self._method(weights, self.lanes, keep)
        return self._batched(weights, method) or super()._new_solver(weights, keep)

    def _batched(self, weights: Mapping[str, float], method: str) -> Callable[..., Array] | None:
        """Return a solver for all lanes at once, unless the user or the matrix rules it out."""
        if self._users_solver or method == "gamg":
            return None
        layout, held, matrix = self.layout, self.operators.held, self.operators.weighted(weights)
        self.solver_name = method
        with suppress(np.linalg.LinAlgError):
            if method == "cholesky":
                return Cholesky(matrix, held, self._algebra)
            if method == "mumps":
                return Mumps(matrix, held, layout)
            diagonal, multiply = layout.summed(matrix.diagonal()[:, None]), self._product(matrix)
            return ConjugateGradients(multiply, self.dots, diagonal, held, self._costs.tolerance)
        return None

    def nonlinear_solver(
        self, weights: Mapping[str, float], theta: float, drift: Assembler
    ) -> Callable[..., tuple[Array, Array]]:
        method = self._method(weights, self.lanes)
        factored = method in ("cholesky", "mumps") and self._has_symmetric_linear_drift()
        if factored and (solve := self._batched({**weights, "jacobian": -theta}, method)):
            return functools.partial(self._linear_step, solve, theta, drift)
        newton = functools.cache(functools.partial(self._newton, weights, theta))
        return Chord(self, self.solver(weights), theta, drift, newton, self._options)

    def _has_symmetric_linear_drift(self) -> bool:
        equation = self.operators.equation
        changing = [equation.u, *self.operators.inputs.symbols, equation.clock.time]
        jacobian = self.operators.forms["jacobian"]
        if is_zero(jacobian) or depends_on(jacobian, changing):
            return False
        # A jump, such as sign(u), leaves no trace in the Jacobian.
        conditions = extract_type(equation.drift, ufl.classes.Condition)
        if any(depends_on(condition, [equation.u]) for condition in conditions):
            return False
        slope = self.operators.matrix("jacobian")
        skew, size = (abs(part.data).max(initial=0) for part in (slope - slope.T, slope))
        return all(self.layout.comm.allgather(skew <= 1e-14 * size))

    def _linear_step(
        self,
        solve: Callable[..., Array],
        theta: float,
        drift: Assembler,
        known: Array,
        u: Array,
        _: Terms,
    ) -> tuple[Array, Array]:
        (f,) = drift([u])
        du = solve(self.combine([(theta, f), (1.0, known)]))
        return du, self.combine([(1.0, f), (1.0, self.multiply("jacobian", du))])
