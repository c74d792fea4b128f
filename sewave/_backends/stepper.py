"""The time loop, for any scheme and either backend."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sewave._backends.engine import Engine
from sewave._backends.layout import zeros
from sewave._backends.petsc_system import LaneFailure
from sewave._backends.plain import PlainBackend
from sewave._base.checks import Array
from sewave._base.errors import SolverError
from sewave._model.expressions import depends_on
from sewave._noise.path import BrownianPath
from sewave._schemes.elimination import Weights


class State:
    """The batches of one time, named as in `Weights`. Nothing may change them.

    Attributes:
        f: The drift's load, or None if there is none.
        sources: Tractions and point forces as one lane, or None.
    """

    u: Array
    v: Array
    du: Array
    f: Any = None

    def __init__(self, backend: PlainBackend, sources: Array | None) -> None:
        self._backend, self.sources = backend, sources
        self._products: dict[tuple[str, str], Array] = {}

    def product(self, matrix: str, field: str) -> Array:
        """Return a matrix times a field. The energies and the next steps share these."""
        if (matrix, field) not in self._products:
            self._products[matrix, field] = self._backend.multiply(matrix, getattr(self, field))
        return self._products[matrix, field]

    def energies(self) -> tuple[Array, Array]:
        """Return the kinetic and the elastic energy of each lane."""
        dots = self._backend.dots
        kinetic = dots(self.v, self.product("mass", "v")) / 2
        return kinetic, dots(self.u, self.product("stiffness", "u")) / 2


class Stepper:
    """Advances batches of samples over `steps` equal steps of [0, T].

    Collective on the mesh's communicator.
    """

    def __init__(self, engine: Engine, T: float, steps: int) -> None:
        self.engine, self.steps, self.tau = engine, int(steps), float(T) / int(steps)
        self.times = np.linspace(0.0, T, steps + 1)
        backend, s = engine.backend, engine.symbols
        self._recipes = first, later = [forms.recipe(self.tau) for forms in engine.forms]
        if any(level < 0 for _, _, level in first.known | first.velocity) or any(
            depends_on(load, [s.u[-1], s.v[-1]]) for load in engine.forms[0].loads
        ):
            raise ValueError("a scheme that uses level -1 needs a first_step that does not")
        amplitudes = [force._amplitudes(self.times) for force in engine.problem._forces]
        self.amplitudes = np.reshape(amplitudes, (-1, steps + 1)).T

        def solver(matrices: dict[str, float], theta: float) -> Any:
            if engine.nonlinear and engine.drift and theta:
                return backend.nonlinear_solver(matrices, theta, engine.drift)
            return backend.solver(matrices)

        self._solvers = [solver(later.matrices, later.theta)] * 2
        if (first.matrices, first.theta) != (later.matrices, later.theta):
            self._solvers[0] = solver(first.matrices, first.theta)

    def run(self, paths: Sequence[BrownianPath], replay: str = "") -> Iterator[State]:
        """Yield the state at each time, given a path for each lane.

        `replay` tells the user how to get the path of a failed sample; see `failure`.
        """
        engine, modes = self.engine, self.engine.problem.modes
        prepared = [engine.scheme.prepare(path) for path in paths]
        dW, dZ, dY = (
            np.dstack([getattr(path, name)[:, :modes] for path in prepared]).copy(order="C")
            for name in ("dW", "dZ", "dY" if engine.uses_dY else "dZ")
        )
        step = 0
        try:
            old = now = self._arrive(0)
            now.u, now.v = (data(paths) for data in engine.initial)
            now.f = self._drift(now.u)
            yield now
            for step in range(1, self.steps + 1):
                with np.errstate(all="ignore"):
                    increments = [dW[step - 1], dZ[step - 1], dY[step - 1]]
                    old, now = now, self._advance(old, now, step, increments)
                yield now
        except LaneFailure as failure:
            raise self.failure(paths[failure.lane], step, str(failure), replay) from None

    def failure(self, path: BrownianPath, step: int, cause: str, replay: str) -> SolverError:
        """Return the error of a sample, whose path is the code `replay` with {index} filled in."""
        who = "the given path" if path.seed is None else f"seed {path.seed}, sample {path.index}"
        message = f"{who}, step {step} of {self.steps} (t = {self.times[step]:g}) failed: {cause}."
        if replay:
            scheme = self.engine.scheme
            module = "sewave." * type(scheme).__module__.startswith("sewave.")
            message += (
                f" To replay it alone: sewave.solve(problem, {replay.format(index=path.index)}, "
                f"scheme={module}{scheme!r})"
            )
        return SolverError(message, path.seed, path.index, step)

    def _arrive(self, step: int) -> State:
        """Set the time for the drift, and return a state with the sources at that time."""
        engine = self.engine
        engine.problem._time.value = self.times[step]
        return State(engine.backend, engine.operators.sources(self.amplitudes[step]))

    def _drift(self, u: Array) -> Array | None:
        return self.engine.drift([u])[0] if self.engine.drift else None

    def _advance(self, old: State, now: State, step: int, increments: list[Array]) -> State:
        engine, backend, later = self.engine, self.engine.backend, int(step > 1)
        recipe, solve = self._recipes[later], self._solvers[later]
        engine.problem._time.value, engine.symbols.tau.value = self.times[step - 1], self.tau
        inputs = [now.u, now.v, old.u, old.v, *increments]
        for load in engine.projections:
            inputs.append(backend.solver({"mass": 1.0})(load(inputs)[0]) if load else now.u)
        loads = assemble(inputs) if (assemble := engine.loads[later]) else []

        new = self._arrive(step)
        states = {-1: old, 0: now, 1: new}
        right = {**recipe.known, ("drift", "f", 1): recipe.theta}
        if engine.nonlinear and recipe.theta:  # new.f is still None, so the sum is the known part
            guess = [(2.0, now.f), (-1.0, old.f)]
            new.du, new.f = solve(self._sum(right, states, loads), now.u, guess)
        else:
            new.f = self._drift(now.u) if recipe.theta else None
            new.du = solve(self._sum(right, states, loads))
        new.u = backend.combine([(1.0, now.u), (1.0, new.du)])
        if not recipe.theta:
            new.f = self._drift(new.u)

        # M v = M (fields) + others, so only the others need a solve.
        terms = [
            (weight, getattr(states[level], field))
            for (operator, field, level), weight in recipe.velocity.items()
            if operator == "mass"
        ]
        if others := {key: w for key, w in recipe.velocity.items() if key[0] != "mass"}:
            terms.append((1.0, backend.solver({"mass": 1.0})(self._sum(others, states, loads))))
        new.v = backend.combine(terms)
        if not (finite := np.isfinite(backend.dots(new.u, new.v))).all():
            raise LaneFailure(int(finite.argmin()), "the solution is NaN or has overflowed")
        return new

    def _sum(self, weights: Weights, states: dict[int, State], loads: list[Array]) -> Array:
        terms, sources = [], []
        for (operator, field, level), weight in weights.items():
            if operator == "load":
                terms.append((weight, loads[level]))
            elif operator != "drift":
                terms.append((weight, states[level].product(operator, field)))
            else:
                if (f := states[level].f) is not None:
                    terms.append((weight, f))
                if (column := states[level].sources) is not None:
                    sources.append(weight * column)
        total = self.engine.backend.combine(terms) if terms else zeros(*states[0].u.shape)
        if sources:
            total += sum(sources)
        return total
