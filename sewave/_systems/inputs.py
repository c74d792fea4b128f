"""All that differs between samples, drawn from (seed, index) with one sample to a lane."""

import weakref
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.checks import Array, finite_array
from sewave._base.errors import warn_of_run
from sewave._mesh.layout import Layout
from sewave._model.clock import SignalInput
from sewave._model.equation import Equation
from sewave._model.evaluation import Evaluator, evaluate
from sewave._model.expressions import depends_on, scalars_of
from sewave._noise.path import FIELDS, SIGNALS, BrownianPath, random_stream
from sewave._noise.signals import RandomSignal


class Inputs:
    """The symbols of an equation that take a value in each lane. Collective to make.

    Attributes:
        symbols: The signals' Constants and the random fields' Functions.
        now: Their batches, and the time, as `Draw.move` last set them.
    """

    now: "Instant"

    def __init__(self, equation: Equation, layout: Layout) -> None:
        self.equation, self.layout = equation, layout
        self.samplers = {each.symbol: each.sampler(equation.space) for each in equation.fields}
        self.symbols: list[Expr] = [*equation.clock.symbols[1:], *self.samplers]
        self.evaluators: dict[Expr, tuple[list[Expr], Evaluator]] = {}

    def assign(self, lane: int) -> None:
        """Give the symbols one lane's values, for DOLFINx to read. Collective."""
        for symbol in self.symbols:
            self.layout.assign(symbol, self.now[symbol][:, lane])

    def check_step(self, times: Array) -> None:
        """Warn if equal steps through `times` are too long for a signal."""
        for use in self.equation.clock.signals:
            step = abs(np.diff(_arguments(self.equation, use, times))).max()
            if step > use.signal.longest_step * (1 + 1e-9):
                needed = int(np.ceil((len(times) - 1) * step / use.signal.longest_step))
                warn_of_run(
                    f"the step {times[1]:.3g} is too long for the band of a "
                    f"{type(use.signal).__name__}, whose high frequencies it will alias: take at "
                    f"least {needed} steps, and about {4 * needed} if their response matters"
                )
                return


class Draw:
    """The inputs of a batch of samples. Each is drawn when it is first needed."""

    def __init__(self, inputs: Inputs, paths: Sequence[BrownianPath], times: Array) -> None:
        self.inputs: Inputs = weakref.proxy(inputs)  # which refer to this
        self.paths, self.times = paths, times
        self._drawn: dict[Expr, Array] = {}

    def generator(self, lane: int, what: str, *stream: int) -> np.random.Generator:
        """Return a lane's generator for `what`, in the same state at every call."""
        path = self.paths[lane]
        if path.seed is None:
            raise ValueError(f"{what} is random: give the BrownianPath a seed")
        return random_stream(path.seed, path.index, *stream)

    def move(self, step: int) -> "Instant":
        """Make `step` the present one, for everything that is assembled."""
        self.inputs.equation.clock.time.value = self.times[step]
        self.inputs.now = Instant(self, step)
        return self.inputs.now

    def values(self, symbol: Expr) -> Array:
        """Return a signal as (times, 1, lanes), or a field as (owned nodes, lanes)."""
        if symbol not in self._drawn:
            draw = self._signal if isinstance(symbol, fem.Constant) else self._field
            self._drawn[symbol] = np.ascontiguousarray(draw(symbol))
        return self._drawn[symbol]

    def _generators(self, what: str, *stream: int) -> list[np.random.Generator]:
        return [self.generator(lane, what, *stream) for lane in range(len(self.paths))]

    def _signal(self, symbol: fem.Constant) -> Array:
        equation = self.inputs.equation
        use, derivative = next(
            (use, k)
            for use in equation.clock.signals
            for k, own in enumerate(use.symbols)
            if own is symbol
        )
        arguments = _arguments(equation, use, self.times)
        if not isinstance(use.signal, RandomSignal):
            values = use.signal.evaluate(arguments, derivative)
            return np.repeat(values[:, None, None], len(self.paths), axis=2)
        generators = self._generators("a RandomSignal", SIGNALS, use.stream)
        return use.signal.draw(generators, arguments, derivative)[:, None]

    def _field(self, symbol: fem.Function) -> Array:
        samplers, nodes = self.inputs.samplers, self.inputs.layout.nodes
        generators = self._generators("a RandomField", FIELDS, list(samplers).index(symbol))
        return np.stack([samplers[symbol](generator)[:nodes] for generator in generators], axis=1)


class Instant(Mapping[Expr, Array]):
    """The time, and a batch for each of `Inputs.symbols`, at one step."""

    def __init__(self, draw: Draw, step: int) -> None:
        self.draw, self.step = draw, step

    def __getitem__(self, symbol: Expr) -> Array:
        if symbol is self.draw.inputs.equation.clock.time:
            return self.draw.times[self.step]
        if not any(symbol is known for known in self.draw.inputs.symbols):
            raise KeyError(symbol)
        values = self.draw.values(symbol)
        return values[self.step] if isinstance(symbol, fem.Constant) else values

    def evaluate(self, expression: Expr) -> list[Array]:
        """Return the components of an expression in the clock's symbols, for all or each lane."""
        known = self.draw.inputs.evaluators
        if expression not in known:
            symbols = [symbol for symbol in self if depends_on(expression, [symbol])]
            known[expression] = symbols, Evaluator(scalars_of(expression), symbols)
        symbols, evaluator = known[expression]
        return evaluator([self[symbol] for symbol in symbols])

    def __iter__(self) -> Iterator[Expr]:
        return iter([self.draw.inputs.equation.clock.time, *self.draw.inputs.symbols])

    def __len__(self) -> int:
        return 1 + len(self.draw.inputs.symbols)


def _arguments(equation: Equation, use: SignalInput, times: Array) -> Array:
    (arguments,) = evaluate(scalars_of(use.argument), {equation.clock.time: times})
    return finite_array("a signal's argument", np.broadcast_to(arguments, times.shape))
