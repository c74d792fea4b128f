"""All that differs between the samples of a batch or between its steps, by symbol."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.checks import Array, finite_array
from sewave._mesh.layout import Layout
from sewave._model.clock import SignalInput
from sewave._model.equation import Equation, Wavelet
from sewave._model.evaluation import Evaluator, evaluate
from sewave._model.expressions import depends_on, scalars_of
from sewave._noise.batch import Batch
from sewave._noise.path import SIGNALS, VARIABLES
from sewave._noise.signals import Signal
from sewave._noise.variable import Law


class Inputs:
    """What is needed to draw an equation's signals and fields for any batch. Collective to make.

    Attributes:
        symbols: The signals' Constants and the random fields' Functions.
    """

    def __init__(self, equation: Equation, layout: Layout) -> None:
        self.equation, self.layout = equation, layout
        self.samplers = {each.symbol: each.sampler(equation.space) for each in equation.fields}
        self.symbols: list[Expr] = [*equation.clock.symbols[1:], *self.samplers]
        self._wavelets: dict[tuple[Wavelet, float, int], Array] = {}
        self._evaluators: dict[Expr, tuple[list[Expr], Evaluator]] = {}

    def wavelet(self, wavelet: Wavelet, times: Array) -> Array:
        """Return its values at a run's times, which all batches share."""
        key = wavelet, times[-1], len(times)
        if key not in self._wavelets:
            self._wavelets[key] = wavelet(times)
        return self._wavelets[key]

    def arguments(self, use: SignalInput, times: Array) -> Array:
        """Return what a signal is called on at these times."""
        (arguments,) = evaluate(scalars_of(use.argument), {self.equation.clock.time: times})
        return finite_array("a signal's argument", np.broadcast_to(arguments, times.shape))

    def evaluate(self, expression: Expr, values: "Values") -> list[Array]:
        """Return the components of an expression in the clock's symbols, for all or each lane."""
        if expression not in self._evaluators:
            symbols = [s for s in self.equation.clock.symbols if depends_on(expression, [s])]
            self._evaluators[expression] = symbols, Evaluator(scalars_of(expression), symbols)
        symbols, evaluator = self._evaluators[expression]
        return evaluator([values[symbol] for symbol in symbols])


class Draw:
    """The inputs of one batch. Each is drawn when it is first needed.

    Args:
        inputs: The equation's.
        batch: The samples.
        more: For each of a scheme's own Constants, a function that returns its `history`.

    Attributes:
        tables: What others have worked out from this draw, by who did.
    """

    def __init__(
        self, inputs: Inputs, batch: Batch, more: Mapping[Expr, Callable[[], Array]] | None = None
    ) -> None:
        self.inputs, self.batch = inputs, batch
        self.times = np.linspace(0.0, batch.T, batch.steps + 1)
        self.tables: dict[object, tuple[int, Array]] = {}
        self._more = more or {}
        self._drawn: dict[Expr, Array] = {inputs.equation.clock.time: self.times}

    def history(self, symbol: fem.Constant) -> Array:
        """Return a Constant as (times, its entries, lanes), or as (times,) if it is no sample's."""
        if symbol not in self._drawn:
            values = self._more[symbol]() if symbol in self._more else self._signal(symbol)
            self._drawn[symbol] = values
        return self._drawn[symbol]

    def has(self, symbol: Expr) -> bool:
        """Tell whether a symbol has been drawn."""
        return symbol in self._drawn

    def impose(self, owner: object, history: Array) -> None:
        """Give a Constant, or the owner of one of the `tables`, another history than its own."""
        if isinstance(owner, fem.Constant):
            self._drawn[owner] = history
        else:
            self.tables[owner] = 0, history

    def field(self, symbol: fem.Function) -> Array:
        """Return a random field as (owned nodes, lanes)."""
        if symbol not in self._drawn:
            self._drawn[symbol] = self._field(symbol)
        return self._drawn[symbol]

    def _signal(self, symbol: fem.Constant) -> Array:
        use, derivative = {
            own: (use, k)
            for use in self.inputs.equation.clock.signals
            for k, own in enumerate(use.symbols)
        }[symbol]
        signal, arguments = use.signal, self.inputs.arguments(use, self.times)
        if isinstance(signal, Signal):
            values = signal.evaluate(arguments, derivative)[:, None]
        elif isinstance(signal, Law):
            generators = self.batch.generators("a RandomVariable", VARIABLES, use.stream)
            values = signal.draw(generators) * (derivative == 0)
        else:
            generators = self.batch.generators("a RandomSignal", SIGNALS, use.stream)
            values = np.ascontiguousarray(signal.draw(generators, arguments, derivative))
        return np.broadcast_to(values, (len(self.times), self.batch.lanes))[:, None]

    def _field(self, symbol: fem.Function) -> Array:
        field = {each.symbol: each for each in self.inputs.equation.fields}[symbol]
        nodes, lanes = self.inputs.layout.nodes, range(self.batch.lanes)
        if field.law:
            generators = self.batch.generators("a RandomVariable", *field.stream)
            return np.tile(field.law.draw(generators), (nodes, 1))
        generators = self.batch.generators("a RandomField", *field.stream)
        sampler = self.inputs.samplers[symbol]
        return np.stack([sampler(generators[lane])[:nodes] for lane in lanes], axis=1)


class Values(dict[Expr, Any]):
    """The batch of each symbol at one step. Those of the draw are there without being put in."""

    __slots__ = ("draw", "step")

    def __init__(self, draw: Draw, step: int) -> None:
        self.draw, self.step = draw, step

    def __missing__(self, symbol: Expr) -> Array:
        if isinstance(symbol, fem.Constant):
            return self.draw.history(symbol)[self.step]
        return self.draw.field(symbol)

    def plus(self, more: Mapping[Expr, Array]) -> "Values":
        """Return a copy that has these too."""
        values = Values(self.draw, self.step)
        values.update(self)
        values.update(more)
        return values

    def assign(self, symbols: Iterable[Expr], lane: int) -> None:
        """Give some symbols one lane's values, for DOLFINx to read. Collective."""
        for symbol in symbols:
            batch = self[symbol]
            self.draw.inputs.layout.assign(symbol, batch[:, lane] if np.ndim(batch) else batch)
