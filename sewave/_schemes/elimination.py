"""From a scheme's two forms to one system for u and a formula for v."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from sewave._model.evaluation import Evaluator
from sewave._model.expressions import depends_on, is_zero, scalars_of, terminals
from sewave._schemes.scheme import DriftAt, Equations, Step, Uses


class Key(NamedTuple):
    """One part of an equation, such as ("mass", "v", 0).

    Attributes:
        operator: A matrix, "drift" or "load".
        field: For a matrix "u", "v", "du" (u^{n+1} - u^n), or an acceleration such as "a".
            For a drift "f", or "stage" if it is not taken at its level's own u and v.
        level: -1, 0 or 1. For a load, the number of its equation; for a stage, its own number.
    """

    operator: str
    field: str
    level: int

    def __repr__(self) -> str:  # which is part of the checkpoint format
        return repr(tuple(self))


Weights = dict[Key, float]
Mix = dict[tuple[str, int], float]  # a share for each (field, level), or ("projection", number)
NEW_DRIFT = Key("drift", "f", 1)


class Stage(NamedTuple):
    """A drift at the time of a level, and at these mixes of the fields. It may need no v."""

    level: int
    u: Mix
    v: Mix


@dataclass(frozen=True)
class Recipe:
    """A step as (sum of matrices) du = theta f^{n+1} + known, then M v^{n+1} = velocity.

    The keys of any `stages` are among `known`, though they may depend on du.
    """

    matrices: dict[str, float]
    theta: float
    known: Weights
    velocity: Weights
    stages: dict[Key, Stage]

    def looks_back(self) -> bool:
        """Tell whether it uses level -1."""
        levels = [key.level for key in self.known | self.velocity]
        for stage in self.stages.values():
            levels += [stage.level, *(level for _, level in stage.u | stage.v)]
        return min(levels, default=0) < 0


class StepForms:
    """A scheme's equations, split into weighted operators and one load for each equation.

    Attributes:
        staged: The displacements and velocities at which it takes the drift.
    """

    def __init__(self, step: Step, uses: Uses, equations: Equations) -> None:
        if (
            not isinstance(equations, tuple | list)
            or [type(e) for e in equations] != [ufl.Form] * 2
        ):
            raise TypeError("a scheme's step must return two UFL forms")
        self._step = step
        self._fields = {("u", k): f for k, f in step.u.items()}
        self._fields |= {("v", k): f for k, f in step.v.items()}
        self._fields |= uses.accelerations
        self._projections = {("projection", k): f for k, f in enumerate(uses.projections.values())}
        self._terms: list[list[tuple[str, Expr | DriftAt, Expr]]] = [[], []]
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
        drifts = [at for terms in self._terms for _, at, _ in terms if isinstance(at, DriftAt)]
        self.staged = [w for at in drifts for w in (at.u, at.v) if w is not None]
        loads = [*self.loads, *uses.projections]
        undamped = [f for (name, _), f in uses.accelerations.items() if name == "a"]
        if any(depends_on(f, undamped) for f in loads):
            raise ValueError("a scheme's accelerations go in mass, damping or stiffness")
        if any(depends_on(f, [step.u[1], step.v[1]]) for f in loads):
            raise ValueError("a scheme's loads must be known at t_n, but one holds u[1] or v[1]")

    def recipe(self, tau: float) -> Recipe:
        """Eliminate v^{n+1} for steps of length `tau`."""
        self._step.tau.value = tau
        stages: dict[Key, Stage] = {}
        first, second = self._weights(0, stages), self._weights(1, stages)
        new_v = Key("mass", "v", 1)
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
        if not (scale := rest.get(Key("mass", "du", 1))):
            raise ValueError("the scheme's two equations do not determine u[1]")
        if any(key[1:] == ("a", 1) and weight for key, weight in rest.items()):
            raise ValueError("acceleration(1) may enter v[1], and not u[1]")
        if weight := velocity.pop(Key("stiffness", "du", 1), 0.0):  # the next step needs K u[1]
            old = Key("stiffness", "u", 0)
            velocity[Key("stiffness", "u", 1)] = weight
            velocity[old] = velocity.get(old, 0.0) - weight
        return Recipe(
            matrices={k[0]: w / scale for k, w in rest.items() if k[1] == "du" and w},
            theta=-rest.pop(NEW_DRIFT, 0.0) / scale,
            known={k: -w / scale for k, w in rest.items() if k[1] != "du" and w},
            velocity={k: w for k, w in velocity.items() if w},
            stages=stages,
        )

    def _weights(self, equation: int, stages: dict[Key, Stage]) -> Weights:
        """Return the parts of one equation, and add its stages to `stages`."""
        weights: Weights = defaultdict(float)
        if self.loads[equation].integrals():
            weights[Key("load", "", equation)] = 1.0
        for kind, argument, factor in self._terms[equation]:
            weight = float(self._evaluator(factor, [])([])[0])
            if not isinstance(argument, DriftAt):
                for (name, level), share in self._mix(argument, self._fields).items():
                    weights[Key(kind, name, level)] += weight * share
            elif argument.u is None and argument.v is None:
                weights[Key(kind, "f", argument.level)] += weight
            else:
                key = Key(kind, "stage", len(stages))
                stages[key] = self._stage(argument)
                weights[key] = weight
        return dict(weights)

    def _stage(self, at: DriftAt) -> Stage:
        s = self._step
        fields = {key: f for key, f in self._fields.items() if key[0] in ("u", "v")}
        fields |= self._projections
        u = self._mix(s.u[at.level] if at.u is None else at.u, fields)
        v: Mix = {}
        if s.forcing_holds(s.v[0]):
            v = self._mix(s.v[at.level] if at.v is None else at.v, fields)
        if ("v", 1) in u | v:
            raise ValueError("a drift cannot be taken at v[1]: use (u[1] - u[0]) / tau")
        return Stage(at.level, u, v)

    def _mix(self, w: Expr, fields: dict[tuple[str, int], Expr]) -> Mix:
        """Return the share of each field in `w`, with u^{n+1} written as u^n + du."""
        mix = self._combination(w, fields)
        if ("u", 1) in mix:
            mix["du", 1] = mix.pop(("u", 1))
            mix["u", 0] = mix.get(("u", 0), 0.0) + mix["du", 1]
        return mix

    def _combination(self, w: Expr, among: dict[tuple[str, int], Expr]) -> Mix:
        """Return the share of each field in `w`, and refuse all but a linear combination."""
        fields = {key: f for key, f in among.items() if depends_on(w, [f])}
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
