"""From a scheme's two forms to one system for u and a formula for v."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from sewave._model.evaluation import Evaluator
from sewave._model.expressions import depends_on, is_zero, scalars_of, terminals
from sewave._schemes.scheme import Equations, Step, Uses

# (operator, field, level), such as ("mass", "v", 0). Drifts are ("drift", "f", level), the loads of
# the two equations ("load", "", 0 or 1), u^{n+1} - u^n is the field ("du", 1), and M^-1 force "a".
Weights = dict[tuple[str, str, int], float]


@dataclass(frozen=True)
class Recipe:
    """A step as (sum of matrices) du = theta f^{n+1} + known, then M v^{n+1} = velocity."""

    matrices: dict[str, float]
    theta: float
    known: Weights
    velocity: Weights


class StepForms:
    """A scheme's equations, split into weighted operators and one load for each equation."""

    def __init__(self, step: Step, uses: Uses, equations: Equations) -> None:
        if (
            not isinstance(equations, tuple | list)
            or [type(e) for e in equations] != [ufl.Form] * 2
        ):
            raise TypeError("a scheme's step must return two UFL forms")
        self._step = step
        self._fields = {("u", k): f for k, f in step.u.items()}
        self._fields |= {("v", k): f for k, f in step.v.items()}
        self._fields |= {("a", k): f for k, f in uses.accelerations.items()}
        self._terms: list[list[tuple[str, Expr, Expr]]] = [[], []]
        self.loads: list[ufl.Form] = []
        for terms, equation in zip(self._terms, equations, strict=True):
            load = []
            for integral in equation.integrals():
                if is_zero(integral.integrand()):
                    continue
                if (number := integral.metadata().get("term")) is None:
                    load.append(integral)
                elif number >= 0:
                    kind, argument, original = uses.terms[number]
                    terms.append((kind, argument, ufl.replace(integral.integrand(), {original: 1})))
            self.loads.append(ufl.Form(load))
        loads = [*self.loads, *uses.projections]
        if any(depends_on(f, uses.accelerations.values()) for f in loads):
            raise ValueError("a scheme's accelerations go in mass, damping or stiffness")
        if any(depends_on(f, [step.u[1], step.v[1]]) for f in loads):
            raise ValueError("a scheme's loads must be known at t_n, but one holds u[1] or v[1]")

    def recipe(self, tau: float) -> Recipe:
        """Eliminate v^{n+1} for steps of length `tau`."""
        self._step.tau.value = tau
        first, second = self._weights(0), self._weights(1)
        new_v = ("mass", "v", 1)
        if not first.get(new_v):
            first, second = second, first
        if not first.get(new_v) or any(k[1:] == new_v[1:] and k != new_v for k in first | second):
            raise ValueError(
                "a scheme must hold v[1] in `mass`, and only there: "
                "write damping(u[1] - u[0]) for tau * damping(v[1])"
            )
        pivot = -first.pop(new_v)
        velocity = {key: weight / pivot for key, weight in first.items()}
        factor = second.pop(new_v, 0.0)
        rest = {k: second.get(k, 0.0) + factor * velocity.get(k, 0.0) for k in second | velocity}
        if not (scale := rest.get(("mass", "du", 1))):
            raise ValueError("the scheme's two equations do not determine u[1]")
        if any(key[1:] == ("a", 1) and weight for key, weight in rest.items()):
            raise ValueError("acceleration(1) may enter v[1], and not u[1]")
        if weight := velocity.pop(("stiffness", "du", 1), 0.0):  # the next step needs K u[1] anyway
            velocity["stiffness", "u", 1] = weight
            velocity["stiffness", "u", 0] = velocity.get(("stiffness", "u", 0), 0.0) - weight
        return Recipe(
            matrices={k[0]: w / scale for k, w in rest.items() if k[1] == "du" and w},
            theta=-rest.pop(("drift", "f", 1), 0.0) / scale,
            known={k: -w / scale for k, w in rest.items() if k[1] != "du" and w},
            velocity={k: w for k, w in velocity.items() if w},
        )

    def _weights(self, equation: int) -> Weights:
        weights: Weights = defaultdict(float)
        if self.loads[equation].integrals():
            weights["load", "", equation] = 1.0
        for kind, argument, factor in self._terms[equation]:
            weight = float(self._evaluator(factor, [])([])[0])
            if kind == "drift":
                weights[kind, "f", argument] += weight
                continue
            for (name, level), share in self._combination(argument).items():
                if (name, level) == ("u", 1):
                    weights[kind, "du", 1] += weight * share
                    level = 0
                weights[kind, name, level] += weight * share
        return dict(weights)

    def _combination(self, w: Expr) -> dict[tuple[str, int], float]:
        """Return the share of each field in `w`, and refuse all but a linear combination."""
        fields = {key: f for key, f in self._fields.items() if depends_on(w, [f])}
        ones, value = np.ones(w.ufl_shape), self._evaluator(w, list(fields.values()))
        shares = {
            key: float(value([ones * (g is f) for g in fields.values()])[0])
            for key, f in fields.items()
        }
        counts = np.cumsum(ones).reshape(w.ufl_shape)
        probe = {f: np.sin(counts + 7 * k) for k, f in enumerate(fields.values())}
        expected = sum(shares[key] * probe[f] for key, f in fields.items())
        tolerance = 1e-12 * sum(map(abs, shares.values()))
        if not np.allclose(value(list(probe.values())), expected, 0, tolerance):
            raise ValueError("mass, damping and stiffness take a linear combination of u and v")
        return shares

    def _evaluator(self, expression: Expr, fields: list[Expr]) -> Evaluator:
        literal = ufl.classes.ConstantValue | ufl.classes.MultiIndex
        known = {*fields, self._step.tau}
        if not all(isinstance(leaf, literal) or leaf in known for leaf in terminals(expression)):
            raise ValueError(
                "the factors in and of mass, damping, stiffness and drift may depend on tau alone"
            )
        return Evaluator(scalars_of(ufl.as_ufl(expression)), fields)
