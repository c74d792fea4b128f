"""One step of a scheme that is written as two forms: a solve for du, and then v."""

from collections.abc import Sequence

from sewave._base.checks import Array
from sewave._linalg.vectors import Terms, Vector
from sewave._schemes.elimination import NEW_DRIFT, Key, Mix, Recipe, Weights
from sewave._schemes.elimination import Stage as StageRecipe
from sewave._stepping.memory import Memory
from sewave._stepping.state import MASS, State
from sewave._stepping.step_loads import StepLoads
from sewave._systems.inputs import Values
from sewave._systems.system import Stage, System

_DU = "du", 1
States = dict[int, State]  # by level


class RecipeStep:
    """(sum of matrices) du = known + implicit drifts, and then M v = known; see `Recipe`.

    All that does not depend on the batch is sorted out here, once. Collective.
    """

    def __init__(
        self, system: System, recipe: Recipe, loads: StepLoads, memory: Memory | None
    ) -> None:
        self._system, self._loads, self._memory = system, loads, memory
        self._matrices = dict(recipe.matrices)
        self._implicit_K = recipe.matrices.get("stiffness", 0.0)
        if memory and self._implicit_K:
            self._matrices |= {n: self._implicit_K * w for n, w in memory.stiffening.items()}

        # The drift at the new level is a stage like any other.
        self._known = dict(recipe.known)
        self._stages = dict(recipe.stages)
        if recipe.theta:
            self._known[NEW_DRIFT] = recipe.theta
            self._stages[NEW_DRIFT] = StageRecipe(1, {("u", 0): 1.0, _DU: 1.0}, {})
        self._implicit = [
            key
            for key, stage in self._stages.items()
            if system.nonlinear and key in self._known and _DU in stage.u | stage.v
        ]
        self._rate = sum(self._known[k] * self._stages[k].u.get(_DU, 0.0) for k in self._implicit)
        self._fields = {k: w for k, w in recipe.velocity.items() if k.operator == "mass"}
        self._others = {k: w for k, w in recipe.velocity.items() if k.operator != "mass"}

    def solver_name(self) -> str:
        """Make the solver of du, if it is not made yet, and return its name."""
        if self._implicit:
            return self._system.nonlinear_solver(self._matrices, self._rate).name
        return self._system.solver(self._matrices).name

    def __call__(self, old: State, now: State, new: State) -> None:
        """Give the state `new` its u and v."""
        step = _Known({-1: old, 0: now, 1: new}, *self._loads(old, now))
        self._displacement(step, now, new)
        self._velocity(step, new)

    def _displacement(self, step: "_Known", now: State, new: State) -> None:
        system = self._system
        right: list[tuple[float, Vector]] = []
        # The solvers find the part of du that is zero in the held rows, and a lift is the rest.
        target = system.prescribed(0, new.values)
        if target is not None:
            step.du, lifted = system.lift(self._matrices, target - now.u[system.constraint.held])
            right += lifted
        lift = [] if step.du is None else [(1.0, step.du)]
        if self._memory:
            self._memory.advance(now, new)
            if self._implicit_K:
                right += self._memory.relaxation(now, new, self._implicit_K)
        right += self._sum(self._known, step)

        if self._implicit:
            du = self._iterate(system.total(right), step)
            new.du = system.combine([*lift, (1.0, du)]) if lift else du
        else:
            new.du = system.solve(self._matrices, right, now.du, plus=lift)
        step.du = new.du
        new.set_u(system.combine([(1.0, now.u), (1.0, new.du)]))
        if self._memory:
            self._memory.finish(new)

    def _iterate(self, known: Array, step: "_Known") -> Array:
        """Solve with the implicit stages, from a guess that extrapolates their last values."""
        old, now, new = step.states.values()
        stages = [self._stage(key, step) for key in self._implicit]
        guess: Terms = now.pulls
        if self._implicit == [NEW_DRIFT]:
            guess = [(2 * stages[0].weight, now.f), (-stages[0].weight, old.f)]
        elif old.pulls:
            guess = [*((2 * w, f) for w, f in now.pulls), *((-w, f) for w, f in old.pulls)]
        du, forces = self._system.nonlinear_solver(self._matrices, self._rate)(known, stages, guess)
        new.pulls = [(stage.weight, f) for stage, f in zip(stages, forces, strict=True)]
        step.forces = dict(zip(self._implicit, forces, strict=True))
        if NEW_DRIFT in step.forces:
            new.f = step.forces[NEW_DRIFT]
        return du

    def _velocity(self, step: "_Known", new: State) -> None:
        """Solve M v = M (some fields) + others."""
        system = self._system
        fields = [(w, getattr(step.states[k.level], k.field)) for k, w in self._fields.items()]
        right = self._sum(self._others, step)
        target = system.prescribed(1, new.values)
        if target is not None:
            held = system.constraint.held
            lift, lifted = system.lift(MASS, target - sum(w * field[held] for w, field in fields))
            fields.append((1.0, lift))
            right += lifted
        new.set_v(system.solve(MASS, right, plus=fields) if right else system.combine(fields))

    def _sum(self, weights: Weights, step: "_Known") -> list[tuple[float, Vector]]:
        """Return the parts of an equation, but for drifts that are still to be solved for."""
        right: list[tuple[float, Vector]] = []
        for key, weight in weights.items():
            parts: Sequence[Vector]
            if key.operator == "load":
                parts = [step.loads[key.level]]
            elif key.operator != "drift":
                parts = step.states[key.level].action(key.operator, key.field)
            elif key in self._stages:
                parts = self._staged(key, step)
            else:
                parts = step.states[key.level].loads()
            right += [(weight, part) for part in parts]
        return right

    def _staged(self, key: Key, step: "_Known") -> Sequence[Vector]:
        sources = step.states[self._stages[key].level].sources()
        if key in step.forces:
            return [step.forces[key], *sources]
        if not self._system.nonlinear or key in self._implicit:
            return sources
        return [self._system.drift(self._stage(key, step).values), *sources]

    def _stage(self, key: Key, step: "_Known") -> Stage:
        """Return a stage at as much of du as is known."""
        recipe, equation = self._stages[key], self._system.equation
        state = {equation.u: self._mixed(recipe.u, step)}
        if recipe.v:
            state[equation.v] = self._mixed(recipe.v, step)
        values = step.states[recipe.level].values.plus(state)
        rates = recipe.u.get(_DU, 0.0), recipe.v.get(_DU, 0.0)
        return Stage(self._known.get(key, 0.0), values, *rates)

    def _mixed(self, mix: Mix, step: "_Known") -> Array:
        terms = []
        for (field, level), share in mix.items():
            if field == "projection":
                terms.append((share, step.values[self._loads.projections[level]]))
            elif field != "du":
                terms.append((share, getattr(step.states[level], field)))
            elif step.du is not None:
                terms.append((share, step.du))
        if len(terms) == 1 and terms[0][0] == 1:
            return terms[0][1]
        return self._system.combine(terms) if terms else self._system.zeros()


class _Known:
    """What a step knows so far.

    Attributes:
        du: Its part in the held rows, and later the whole; None while that is zero.
        forces: The drifts of the implicit stages, once they are solved for.
    """

    def __init__(self, states: States, values: Values, loads: Sequence[Vector]) -> None:
        self.states, self.values, self.loads = states, values, loads
        self.du: Array | None = None
        self.forces: dict[Key, Array] = {}
