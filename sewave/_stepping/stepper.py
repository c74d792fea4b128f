"""The time loop, for any scheme and either backend."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure, SolverError
from sewave._model.expressions import depends_on, derivative_order
from sewave._noise.path import BrownianPath
from sewave._schemes.elimination import Recipe, Weights
from sewave._stepping.correction import CorrectionWatch
from sewave._stepping.engine import Engine
from sewave._stepping.stability import StepLimit
from sewave._stepping.state import RightSide, State
from sewave._stepping.wavelength import warn_if_unresolved
from sewave._systems.inputs import Draw
from sewave._systems.plain import Terms
from sewave._systems.separable import SeparableLoads


class Stepper:
    """Advances batches of samples over `steps` equal steps of [0, T].

    Collective on the mesh's communicator.

    Attributes:
        watch: On the scheme's correction, if the noise depends on grad u; else None.
    """

    def __init__(self, engine: Engine, T: float, steps: int) -> None:
        self.engine, self.steps, self.tau = engine, int(steps), float(T) / int(steps)
        self.times = np.linspace(0.0, T, steps + 1)
        equation, s = engine.equation, engine.symbols
        self._recipes = first, _ = [forms.recipe(self.tau) for forms in engine.forms]
        if any(level < 0 for _, _, level in first.known | first.velocity) or any(
            depends_on(load, [s.u[-1], s.v[-1]]) for load in engine.forms[0].loads
        ):
            raise ValueError("a scheme that uses level -1 needs a first_step that does not")
        self._limit = StepLimit(engine)
        self._limit.check(self.times)
        engine.operators.inputs.check_step(self.times)
        if equation.spectral or math.isfinite(engine.scheme.stability_limit):
            warn_if_unresolved(engine.operators.inputs, self.times)
        self._sources = engine.sources and engine.sources.on_grid(self.times, engine.lanes)
        self.watch = None
        if engine.uses.DG and derivative_order(equation.diffusion, equation.u):
            self.watch = CorrectionWatch(engine, T, self.steps)
        if not equation.random_medium:
            self._make_solvers()
        self._projected = [self._projected_load(later) for later in (0, 1)]

    def _projected_load(self, later: int) -> tuple[int, Callable[[Sequence[Array]], Array]] | None:
        """Return the load that v's equation holds and M^-1 times it, if v then needs no solve."""
        engine, equation, loads = self.engine, self.engine.equation, self.engine.loads[later]
        others = [key for key in self._recipes[later].velocity if key[0] != "mass"]
        if [key[0] for key in others] != ["load"] or not isinstance(loads, SeparableLoads):
            return None
        if equation.spectral or equation.random_medium or engine.operators.motion.moving:
            return None
        project = loads.projected(form := others[0][2], engine.backend)
        return (form, project) if project else None

    def _make_solvers(self) -> None:
        engine, (first, later) = self.engine, self._recipes

        def solver(recipe: Recipe) -> Callable[..., Any]:
            if engine.nonlinear and engine.drift and recipe.theta:
                return engine.backend.nonlinear_solver(recipe.matrices, recipe.theta, engine.drift)
            return engine.backend.solver(recipe.matrices)

        self._solvers = [solver(later)] * 2
        engine.solver = engine.backend.solver_name
        if (first.matrices, first.theta) != (later.matrices, later.theta):
            self._solvers[0] = solver(first)

    def run(self, paths: Sequence[BrownianPath], replay: str = "") -> Iterator[State]:
        """Yield the state at each time, given a path for each lane.

        `replay` tells the user how to get the path of a failed sample; see `failure`.
        """
        engine, modes = self.engine, self.engine.equation.modes
        draw = Draw(engine.operators.inputs, paths, self.times)
        prepared = [engine.scheme.prepare(path) for path in paths]
        dW, dZ, dY = (
            np.dstack([getattr(path, name)[:, :modes] for path in prepared]).copy(order="C")
            for name in ("dW", "dZ", "dY" if engine.uses_dY else "dZ")
        )
        step = 0
        try:
            if engine.equation.random_medium:
                engine.take_medium(draw)
                self._make_solvers()
            self._limit.check_samples(draw)
            if self.watch:
                self.watch.start()
            old = now = self._arrive(draw, 0)
            now.u, now.v = (data(draw) for data in engine.initial)
            now.f = self._drift(now.u)
            yield now
            for step in range(1, self.steps + 1):
                with np.errstate(all="ignore"):
                    increments = [dW[step - 1], dZ[step - 1], dY[step - 1]]
                    old, now = now, self._advance(draw, old, now, step, increments)
                if self.watch and step == self.steps:
                    self.watch.warn()
                yield now
        except LaneFailure as failure:
            raise self.failure(paths[failure.lane], step, str(failure), replay) from None

    def failure(self, path: BrownianPath, step: int, cause: str, replay: str) -> SolverError:
        """Return the error of a sample, whose path is the code `replay` with {index} filled in."""
        who = "the given path" if path.seed is None else f"seed {path.seed}, sample {path.index}"
        message = f"{who}, step {step} of {self.steps} (t = {self.times[step]:g}) failed: {cause}."
        if self.watch and self.watch.steps_needed:
            message += f" It may be because {self.watch.message()}."
        if replay:
            scheme = self.engine.scheme
            module = "sewave." * type(scheme).__module__.startswith("sewave.")
            message += (
                f" To replay it alone: sewave.solve(problem, {replay.format(index=path.index)}, "
                f"scheme={module}{scheme!r})"
            )
        return SolverError(message, path.seed, path.index, step)

    def _arrive(self, draw: Draw, step: int) -> State:
        """Move to a step, and return a state with the inputs and the sources there."""
        engine, inputs, sources = self.engine, draw.move(step), None
        if engine.sources and self._sources:
            sources = engine.sources.rows, self._sources(inputs, step)
        return State(engine.backend, inputs, sources)

    def _drift(self, u: Array) -> Array | None:
        return self.engine.drift([u])[0] if self.engine.drift else None

    def _advance(
        self, draw: Draw, old: State, now: State, step: int, increments: list[Array]
    ) -> State:
        engine, backend, later = self.engine, self.engine.backend, int(step > 1)
        recipe, solve = self._recipes[later], self._solvers[later]
        draw.move(step - 1)
        engine.symbols.tau.value = self.tau
        if self.watch:
            self.watch.see(now, step)
        # Assemblers take a batch for every input, so u stands in for an unknown projection.
        inputs = [now.u, now.v, old.u, old.v, *increments, *[now.u] * len(engine.projections)]
        for place, load in enumerate(engine.projections, -len(engine.projections)):
            if load:
                inputs[place] = backend.solver({"mass": 1.0})(load(inputs)[0])
        loads = assemble(inputs) if (assemble := engine.loads[later]) else []
        fields = {}
        if projected := self._projected[later]:
            form, project = projected
            fields["load", "", form] = project(inputs)

        new = self._arrive(draw, step)
        states, held = {-1: old, 0: now, 1: new}, engine.operators.held
        # The solvers find the part of du that is zero in the held rows.
        start, lifted = now.u, None
        if (target := new.prescribed(0)) is not None:
            lift, lifted = backend.lift(recipe.matrices, target - now.u[held])
            start = backend.combine([(1.0, now.u), (1.0, lift)])
        right = {**recipe.known, ("drift", "f", 1): recipe.theta}
        if engine.nonlinear and recipe.theta:  # new.f is still None, so the sum is the known part
            guess = [(2.0, now.f), (-1.0, old.f)]
            new.du, new.f = solve(self._sum(right, states, loads, lifted).total(), start, guess)
        else:
            new.f = self._drift(now.u) if recipe.theta else None
            new.du = self._sum(right, states, loads, lifted).solved(
                solve, now.du if later else None
            )
        new.u = backend.combine([(1.0, start), (1.0, new.du)])
        if target is not None:
            new.du[held] = lift[held]
        if not recipe.theta:
            new.f = self._drift(new.u)

        new.v = self._velocity(recipe.velocity, states, loads, fields)
        if not (finite := np.isfinite(backend.dots(new.u, new.v))).all():
            raise LaneFailure(int(finite.argmin()), "the solution is NaN or has overflowed")
        return new

    def _velocity(
        self,
        weights: Weights,
        states: dict[int, State],
        loads: list[Array],
        solved: dict[tuple[str, str, int], Array],
    ) -> Array:
        """Solve M v = M (fields) + others, of which some may be `solved` already."""
        backend, lifted = self.engine.backend, None
        terms = [
            (weight, getattr(states[level], field))
            for (operator, field, level), weight in weights.items()
            if operator == "mass"
        ]
        terms += [(weights[key], field) for key, field in solved.items()]
        if (target := states[1].prescribed(1)) is not None:
            held = backend.operators.held
            gap = target - sum(weight * field[held] for weight, field in terms)
            lift, lifted = backend.lift({"mass": 1.0}, gap)
            terms.append((1.0, lift))
        others = {k: w for k, w in weights.items() if k[0] != "mass" and k not in solved}
        if others or lifted:
            right = self._sum(others, states, loads, lifted)
            return right.solved(backend.solver({"mass": 1.0}), plus=terms)
        return backend.combine(terms)

    def _sum(
        self, weights: Weights, states: dict[int, State], loads: list[Array], more: Terms | None
    ) -> RightSide:
        right = RightSide(self.engine.backend, more or ())
        for (operator, field, level), weight in weights.items():
            if operator == "load":
                right.terms.append((weight, loads[level]))
            elif operator == "drift":
                right.add_drift(weight, states[level])
            else:
                right.add_product(weight, operator, states[level], field)
        return right
