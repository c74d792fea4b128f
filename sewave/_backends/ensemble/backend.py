"""The backend's choices: which assembler and which solver for what."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from sewave._backends.ensemble.algebra import Algebra, compressed
from sewave._backends.ensemble.cholesky import Cholesky
from sewave._backends.ensemble.chord import Chord
from sewave._backends.ensemble.integrands import Integrands, Quadrature
from sewave._backends.ensemble.kernel import Kernel
from sewave._backends.ensemble.library import Unsupported
from sewave._backends.ensemble.separable import SeparableLoads, separate
from sewave._backends.layout import empty
from sewave._backends.newton import Newton
from sewave._backends.operators import Operators
from sewave._backends.plain import Assembler, PlainBackend, Terms
from sewave._base.checks import Array
from sewave._base.native import CompileError
from sewave._base.parallel import together
from sewave._model.expressions import depends_on, is_zero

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
        direct: bool,
        options: Mapping[str, Any],
        times: Sequence[fem.Constant],
    ) -> None:
        super().__init__(operators, lanes, direct, options)
        self._times = times
        linear_options = any(name.startswith(("ksp_", "pc_")) for name in options)
        self._factors = direct and self.layout.serial and not linear_options
        with together(self.layout.comm):
            self._algebra = Algebra(self.layout.components, lanes)
        self._products: dict[str, Callable[..., Array]] = {}
        self._rule = functools.cache(functools.partial(Quadrature, operators.problem.space))

    def assembler(self, forms: Sequence[ufl.Form], inputs: Sequence[Any]) -> Assembler:
        kinds = {s: "increment" if isinstance(s, fem.Constant) else "field" for s in inputs}
        kinds |= dict.fromkeys(self._times, "time")
        with together(self.layout.comm):
            try:
                integrands = Integrands.of(forms, self.layout.components)
            except RecursionError:
                raise Unsupported("an expression is nested too deeply to expand") from None
            rule = self._rule(integrands.degree)
            if integrands.linear and (products := separate(integrands.scalars, kinds)):
                return SeparableLoads(self.layout, integrands, rule, inputs, products)
            return Kernel(self.layout, integrands, rule, inputs, kinds, self.lanes)

    def observer(self, form: ufl.Form, inputs: Sequence[Any]) -> Assembler:
        with suppress(*REFUSALS):
            return self.assembler([form], inputs)
        return super().assembler([form], inputs)

    def combine(self, terms: Terms) -> Array:
        return self._algebra.combine(terms)

    def dots(self, a: Array, b: Array) -> Array:
        return self.layout.total(self._algebra.dots(a, b))

    def multiply(self, name: str, batch: Array) -> Array:
        layout = self.layout
        if name not in self._products:
            blocks, nodes = (
                self.operators.matrix(name),
                np.arange(layout.local_rows // layout.components),
            )
            self._products[name] = self._algebra.sweeper(compressed(blocks), nodes)
        product = empty(layout.local_rows, self.lanes)
        return layout.summed(self._products[name](layout.ghosted(batch), None, product))

    def _new_solver(self, weights: Mapping[str, float]) -> Callable[..., Array]:
        if self._factors:
            with suppress(np.linalg.LinAlgError):
                return self._cholesky(weights)
        return super()._new_solver(weights)

    def _cholesky(self, weights: Mapping[str, float]) -> Cholesky:
        return Cholesky(self.operators.weighted(weights), self.operators.clamped, self._algebra)

    def nonlinear_solver(
        self, weights: Mapping[str, float], theta: float, drift: Assembler
    ) -> Callable[..., tuple[Array, Array]]:
        with suppress(np.linalg.LinAlgError):
            if self._factors and self._has_symmetric_linear_drift():
                solve = self._cholesky({**weights, "jacobian": -theta})
                return functools.partial(self._linear_step, solve, theta, drift)
        newton = functools.partial(
            Newton, self.operators, weights, theta, self._direct, self._options
        )
        return Chord(
            self, self.solver(weights), theta, drift, functools.cache(newton), self._options
        )

    def _has_symmetric_linear_drift(self) -> bool:
        problem = self.operators.problem
        jacobian = self.operators.forms["jacobian"]
        if is_zero(jacobian) or depends_on(jacobian, [problem._u, problem._time]):
            return False
        # A jump, such as sign(u), leaves no trace in the Jacobian.
        conditions = extract_type(problem._F, ufl.classes.Condition)
        if any(depends_on(condition, [problem._u]) for condition in conditions):
            return False
        slope = self.operators.matrix("jacobian")
        return abs((slope - slope.T).data).max(initial=0) <= 1e-14 * abs(slope.data).max(initial=0)

    def _linear_step(
        self, solve: Cholesky, theta: float, drift: Assembler, known: Array, u: Array, _: Any
    ) -> tuple[Array, Array]:
        (f,) = drift([u])
        du = solve(self.combine([(theta, f), (1.0, known)]))
        return du, self.combine([(1.0, f), (1.0, self.multiply("jacobian", du))])
