"""The time loop, for any scheme and any system."""

import functools
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure, SolverError
from sewave._model.equation import STATIC
from sewave._model.expressions import depends_on, derivative_order, rough_part
from sewave._noise.batch import Batch
from sewave._schemes.feng_li_vo import changes_paths
from sewave._stepping.bands import warn_of_bands
from sewave._stepping.correction import CorrectionWatch
from sewave._stepping.engine import Engine
from sewave._stepping.exponential_step import ExponentialStep
from sewave._stepping.memory import Memory
from sewave._stepping.precision import PrecisionWatch
from sewave._stepping.recipe_step import RecipeStep
from sewave._stepping.stability import StepLimit
from sewave._stepping.state import State
from sewave._stepping.static import Equilibrium
from sewave._systems.inputs import Draw, Values
from sewave._systems.modal.system import ModalSystem


class Advance(Protocol):
    """A scheme's step, for one step length."""

    def solver_name(self) -> str:
        """Make its solver, and return the name."""

    def __call__(self, old: State, now: State, new: State) -> None:
        """Give the state `new` its u and v."""


class Stepper:
    """Advances batches of samples over `steps` equal steps of [0, T].

    Collective on the mesh's communicator.

    Attributes:
        watch: On the scheme's correction, if the noise depends on grad u; else None.
    """

    def __init__(self, engine: Engine, T: float, steps: int) -> None:
        self.engine = engine
        self.steps = int(steps)
        self.tau = float(T) / self.steps
        self.times = np.linspace(0.0, T, steps + 1)
        equation, system = engine.equation, engine.system
        self._memory = Memory(system, self.tau) if equation.medium.solids else None
        self._precision = PrecisionWatch(self.tau, self.steps) if engine.single else None
        self._first, self._later = self._advances()
        self._limit = StepLimit(engine)
        self._limit.check(self.times)
        warn_of_bands(engine, self.times)
        self._equilibrium = Equilibrium(system) if equation.initial.u0 is STATIC else None
        self.watch = None
        if engine.uses.DG and derivative_order(equation.diffusion, equation.u):
            self.watch = CorrectionWatch(engine, T, self.steps)
        if not equation.random_medium:
            engine.solver = self._later.solver_name()

    def _advances(self) -> list[Advance]:
        """Return the first step and the later ones."""
        engine, system, s = self.engine, self.engine.system, self.engine.symbols
        if not engine.forms:
            assert isinstance(system, ModalSystem)
            return [ExponentialStep(system, engine.loads[0], self.tau)] * 2
        recipes = [forms.recipe(self.tau) for forms in engine.forms]
        behind = any(depends_on(load, [s.u[-1], s.v[-1]]) for load in engine.forms[0].loads)
        if behind or recipes[0].looks_back():
            raise ValueError("a scheme that uses level -1 needs a first_step that does not")
        pairs = zip(recipes, engine.loads, strict=True)
        return [RecipeStep(system, recipe, loads, self._memory) for recipe, loads in pairs]

    def run(self, batch: Batch, draw: Draw | None = None) -> Iterator[State]:
        """Yield the state of a batch at each time. Its `draw` is made here, unless it is given.

        Raises:
            SolverError: If a sample diverges.
        """
        system, draw, step = self.engine.system, draw or self.draw(batch), 0
        try:
            old = now = self._start(Values(draw, 0))
            yield now
            for step in range(1, self.steps + 1):
                new = State(system, Values(draw, step), self.tau)
                with np.errstate(all="ignore"):
                    if self.watch:
                        self.watch.see(now, step)
                    (self._first if step == 1 else self._later)(old, now, new)
                    finite = new.finite()
                if not finite.all():
                    raise LaneFailure(int(finite.argmin()), "the solution is NaN or has overflowed")
                if self.watch and step == self.steps:
                    self.watch.warn()
                if self._precision:
                    self._precision.see(new, step)
                now.memory = ()  # which only the step from it needs
                old, now = now, new
                yield now
        except LaneFailure as failure:
            raise self.failure(batch, failure.lane, step, str(failure)) from None

    def draw(self, batch: Batch) -> Draw:
        """Return the inputs of a batch, with the increments that the scheme uses."""
        engine, s = self.engine, self.engine.symbols
        noise = batch
        if changes_paths(engine.scheme):
            paths = [engine.scheme.prepare(batch.path(lane)) for lane in range(batch.lanes)]
            noise = Batch.of(paths, batch.modes)
        modes = slice(engine.equation.modes)
        histories: dict[Expr, Callable[[], Array]] = {
            s.tau: functools.partial(np.full, self.steps + 1, self.tau),
            s.dW: lambda: noise.increments.dW[:, modes],
            s.dZ: lambda: noise.increments.dZ[:, modes],
            s.dY: lambda: noise.increments.dY[:, modes],
        }
        return Draw(engine.operators.inputs, batch, histories)

    def _start(self, values: Values) -> State:
        engine = self.engine
        if engine.equation.random_medium:
            engine.system.take_medium(values)
            engine.solver = self._later.solver_name()
        self._limit.check_samples(values)
        if self.watch:
            self.watch.start()
        state = State(engine.system, values, self.tau)
        u0, v0 = engine.initial
        state.set_v(v0(values))
        state.set_u(self._equilibrium(values) if self._equilibrium else u0(values))
        if self._memory:
            self._memory.start(state)
        return state

    def failure(self, batch: Batch, lane: int, step: int, cause: str) -> SolverError:
        """Return the error of one sample, with how to replay it."""
        seed, index = batch.seed, int(batch.indices[lane])
        who = "the given path" if seed is None else f"seed {seed}, sample {index}"
        message = f"{who}, step {step} of {self.steps} (t = {self.times[step]:g}) failed: {cause}."
        if self.watch and self.watch.steps_needed:
            message += f" It may be because {self.watch.message()}."
        message += self._roughness()
        if batch.replay:
            scheme = repr(self.engine.scheme)
            if type(self.engine.scheme).__module__.startswith("sewave."):
                scheme = f"sewave.{scheme}"
            path = batch.replay.format(index=index)
            message += f" To replay it alone: sewave.solve(problem, {path}, scheme={scheme})"
        return SolverError(message, seed, index, step)

    def _roughness(self) -> str:
        """Name a term whose derivative the scheme takes, and which may have none."""
        equation = self.engine.equation
        terms = dict(zip(["drift", "extra_stress"], equation.forcing, strict=False))
        if self.engine.uses.DG:
            terms["diffusion"] = equation.diffusion
        for name, term in terms.items():
            part = rough_part(term, [equation.u, equation.v])
            if part:
                return (
                    f" The {name} holds {part} of u or v, which is not differentiable everywhere, "
                    "as the scheme needs: round it off, as tanh(v / eps) does sign(v)."
                )
        return ""
