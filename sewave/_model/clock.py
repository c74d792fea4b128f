"""The symbols of the time and of the signals, and derivatives in time."""

from dataclasses import dataclass, field

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from sewave._model.expressions import depends_on, partial
from sewave._noise.signals import RandomSignal, Signal
from sewave._noise.variable import Law


@dataclass(frozen=True, eq=False)
class SignalInput:
    """A signal at an argument that depends on the time alone, or a random variable in a load.

    Attributes:
        symbols: Stand for its value and its first two derivatives there.
        stream: Numbers an equation's random signals, or its variables, in the order of first use.
    """

    signal: Signal | RandomSignal | Law
    argument: Expr
    symbols: tuple[fem.Constant, ...] = field(compare=False)
    stream: int


@dataclass(frozen=True, eq=False)
class Clock:
    """All that changes with the time alone.

    Attributes:
        time: The Constant that a run sets.
        t: The variable round it that the user's terms take.
    """

    time: fem.Constant = field(compare=False)
    t: ufl.classes.Variable = field(compare=False)
    signals: tuple[SignalInput, ...] = ()

    @property
    def symbols(self) -> list[fem.Constant]:
        """The time, and the signals' values and derivatives."""
        return [self.time, *(symbol for use in self.signals for symbol in use.symbols)]

    def rate(self, expression: Expr) -> Expr:
        """Return the derivative in time at fixed u, through the signals too."""
        total = expand_derivatives(ufl.diff(expression, self.t))
        for use in self.signals:
            if isinstance(use.signal, Law):
                continue
            if depends_on(expression, use.symbols[-1:]):
                raise ValueError("a signal can be differentiated in time only twice")
            pace = expand_derivatives(ufl.diff(use.argument, self.t))
            for symbol, slope in zip(use.symbols, use.symbols[1:], strict=False):
                if depends_on(expression, [symbol]):
                    total += partial(expression, symbol) * slope * pace
        return total
