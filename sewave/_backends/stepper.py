"""The time loop, for any scheme and either backend."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sewave._backends.engine import Engine
from sewave._backends.layout import zeros
from sewave._backends.petsc_system import LaneFailure
from sewave._base.checks import Array
from sewave._base.errors import SolverError
from sewave._model.expressions import depends_on
from sewave._model.path import BrownianPath
from sewave._schemes.elimination import Weights

State = dict[tuple[str, int], Any]  # batches by (field, level), as in `Weights`


class Stepper:
    """Advances batches of samples over `steps` equal steps of [0, T].

    Collective on the mesh's communicator.
    """

    def __init__(self, engine: Engine, T: float, steps: int) -> None:
        self.engine, self.steps, self.tau = engine, steps, T / steps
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

    def run(self, paths: Sequence[BrownianPath], replay: str = "") -> Iterator[tuple[Array, Array]]:
        """Yield the batches (u, v) at each time, with a path for each lane. Do not change them.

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
            u, v = (data(paths) for data in engine.initial)
            state: State = {("u", 0): u, ("v", 0): v, ("u", -1): u, ("v", -1): v}
            state["sources", 0] = self._arrive(0)
            state["f", 0] = state["f", -1] = self._drift(u)
            yield u, v
            for step in range(1, self.steps + 1):
                with np.errstate(all="ignore"):
                    self._advance(state, step, [dW[step - 1], dZ[step - 1], dY[step - 1]])
                state = {(name, k - 1): batch for (name, k), batch in state.items() if k >= 0}
                yield state["u", 0], state["v", 0]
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

    def _arrive(self, step: int) -> Array | None:
        """Set the time for the drift, and return the sources at that time."""
        self.engine.problem._time.value = self.times[step]
        return self.engine.operators.sources(self.amplitudes[step])

    def _drift(self, u: Array) -> Array | None:
        return self.engine.drift([u])[0] if self.engine.drift else None

    def _advance(self, state: State, step: int, increments: list[Array]) -> None:
        """Add level 1 to `state`."""
        engine, backend, later = self.engine, self.engine.backend, int(step > 1)
        recipe, solve, u = self._recipes[later], self._solvers[later], state["u", 0]
        engine.problem._time.value, engine.symbols.tau.value = self.times[step - 1], self.tau
        inputs = [u, state["v", 0], state["u", -1], state["v", -1], *increments]
        for load in engine.projections:
            inputs.append(backend.solver({"mass": 1.0})(load(inputs)[0]) if load else u)
        loads = assemble(inputs) if (assemble := engine.loads[later]) else []

        state["sources", 1] = self._arrive(step)
        if engine.nonlinear and recipe.theta:
            state["f", 1] = None  # which leaves the sources alone in the known part
            known = self._sum({**recipe.known, ("drift", "f", 1): recipe.theta}, state, loads)
            guess = [(2.0, state["f", 0]), (-1.0, state["f", -1])]
            du, state["f", 1] = solve(known, u, guess)
        else:
            state["f", 1] = self._drift(u) if recipe.theta else None
            du = solve(self._sum({**recipe.known, ("drift", "f", 1): recipe.theta}, state, loads))
        state["du", 1], state["u", 1] = du, backend.combine([(1.0, u), (1.0, du)])
        if not recipe.theta:
            state["f", 1] = self._drift(state["u", 1])

        # M v = M (fields) + others, so only the others need a solve.
        terms = [(w, state[key[1:]]) for key, w in recipe.velocity.items() if key[0] == "mass"]
        if others := {key: w for key, w in recipe.velocity.items() if key[0] != "mass"}:
            terms.append((1.0, backend.solver({"mass": 1.0})(self._sum(others, state, loads))))
        state["v", 1] = v = backend.combine(terms)
        del state["du", 1]
        if not (finite := np.isfinite(backend.dots(state["u", 1], v))).all():
            raise LaneFailure(int(finite.argmin()), "the solution is NaN or has overflowed")

    def _sum(self, weights: Weights, state: State, loads: list[Array]) -> Array:
        """Return a weighted sum of terms, with one product for each matrix."""
        groups: dict[str, list[tuple[float, Array]]] = defaultdict(list)
        for (operator, name, level), weight in weights.items():
            if operator == "load":
                groups["vectors"].append((weight, loads[level]))
            elif operator != "drift":
                groups[operator].append((weight, state[name, level]))
            else:
                for group, field in (("vectors", "f"), ("sources", "sources")):
                    if state[field, level] is not None:
                        groups[group].append((weight, state[field, level]))
        vectors, sources = groups.pop("vectors", None), groups.pop("sources", None)
        backend = self.engine.backend
        total = backend.combine(vectors) if vectors else zeros(*state["u", 0].shape)
        if sources:
            total += sum(weight * column for weight, column in sources)
        for matrix, terms in groups.items():
            total = backend.multiply(matrix, backend.combine(terms), total)
        return total
