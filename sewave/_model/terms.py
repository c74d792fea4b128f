"""Calling the user's functions of u and t on symbols, and refusing what would mislead."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from sewave._base.errors import warn_of_input
from sewave._mesh.spaces import new_function
from sewave._model.clock import Clock, SignalInput
from sewave._model.expressions import (
    as_expression,
    depends_on,
    derivative_order,
    is_zero,
    terminals,
)
from sewave._noise.signals import RandomSignal, SignalValue

_VELOCITIES = {"v", "vel", "velocity", "ut", "u_t", "udot", "u_dot", "du", "dudt", "du_dt"}
_NO_X = "For the position, use ufl.SpatialCoordinate(mesh)"
_NO_VELOCITY = "it cannot depend on the velocity. For damping, give the Material rayleigh="


class _Time(fem.Constant):
    """A Constant that notes being taken for a number, which would freeze a term at one time."""

    taken = False

    def evaluate(self, *_: object) -> float:
        self.taken = True  # UFL would swallow an error raised here
        return 1.0


class _Displacement(fem.Function):
    """A Function that notes `ufl.diff(u, t)`, which UFL turns to zero after comparing the two."""

    __hash__ = fem.Function.__hash__
    compared_with: object = None

    def __ne__(self, other: object) -> bool:
        self.compared_with = other
        return not self == other


class Terms:
    """Reads the terms of one equation.

    Attributes:
        u: The symbol of the displacement.
        clock: The symbols of the time, and of the signals read so far.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.u = _Displacement(space, new_function(space).x, name="u")
        self._time = _Time(space.mesh, 0.0)
        self.clock = Clock(self._time, ufl.variable(self._time))

    def of_state(self, name: str, term: Callable[[Any, Any], object]) -> Expr:
        """Return `term(u, t)`."""
        if not is_function(term):
            raise TypeError(f"{name} must be a function of (u, t) that returns UFL")
        second = _parameters(term)[1:2]
        misnamed = bool(second) and second[0].lower() in _VELOCITIES
        mistake = f"{name} takes (u, t), so its {''.join(second)!r} is the time: {_NO_VELOCITY}"
        try:
            value = self._call(name, term, self.u, self.clock.t)
        except Exception as error:
            if misnamed:
                raise ValueError(mistake) from error
            raise
        value = self.read(name, value)
        if misnamed and depends_on(value, [self._time]):
            raise ValueError(mistake)
        first = _parameters(term)[:1]
        if first in (["t"], ["time"], ["x"]) and depends_on(value, [self.u]):
            message = f"{name} takes (u, t), so its {first[0]!r} is the displacement. {_NO_X}"
            warn_of_input(message)
        degree = self.u.ufl_element().embedded_subdegree
        if (order := derivative_order(value, self.u)) > degree:
            raise ValueError(
                f"{name} holds derivatives of u of order {order}, which vanish at degree {degree}: "
                "second derivatives need degree=2 or more, and are then taken cell by cell"
            )
        return value

    def at_time(self, name: str, term: Any) -> Any:
        """Return `term(t)`, or a `term` that is no function, for `read`."""
        if not is_function(term):
            return term
        if _parameters(term)[:1] == ["x"]:
            warn_of_input(f"{name} takes t, so its 'x' is the time. {_NO_X}")
        return self._call(name, term, self.clock.t)

    def read(self, name: str, value: object) -> Expr:
        """Return `value` as UFL in the equation's own symbols."""
        expression = as_expression(name, value)
        calls = [leaf for leaf in terminals(expression) if isinstance(leaf, SignalValue)]
        if calls:
            calls.sort(key=lambda call: call.count())
            symbols = {call: self._signal_symbol(name, call) for call in calls}
            expression = ufl.replace(expression, symbols)
        if extract_type(expression, ufl.classes.VariableDerivative):
            expression = map_expr_dag(_TimeDerivatives(name, self.u, self.clock), expression)
        return expression

    def _call(self, name: str, term: Callable[..., object], *symbols: Expr) -> object:
        frozen = ValueError(
            f"{name} takes t for a number: use ufl.sin(t), not math.sin(t), and "
            "sewave.Signal(times, values)(t), not np.interp(t, times, values)"
        )
        try:
            value = term(*symbols)
        except Exception as error:
            if self._time.taken or _raised_in_interpolation(error):
                raise frozen from error
            raise
        if self._time.taken:
            raise frozen
        if self.u.compared_with is self.clock.t:
            raise ValueError(f"{name} holds ufl.diff(u, t), which is zero: {_NO_VELOCITY}")
        return value

    def _signal_symbol(self, name: str, call: SignalValue) -> fem.Constant:
        known = self.clock.signals
        for use in known:
            if use.signal is call.signal and use.argument == call.argument:
                return use.symbols[0]
        allowed = ufl.classes.ConstantValue | ufl.classes.MultiIndex | ufl.classes.Label
        if not all(isinstance(leaf, allowed | fem.Constant) for leaf in terminals(call.argument)):
            raise ValueError(f"{name}: a signal's argument may depend on t, and not on x or u")
        random = dict.fromkeys(
            id(signal)
            for signal in [*(use.signal for use in known), call.signal]
            if isinstance(signal, RandomSignal)
        )
        stream = list(random).index(id(call.signal)) if id(call.signal) in random else 0
        symbols = tuple(fem.Constant(self.u.function_space.mesh, 0.0) for _ in range(3))
        use = SignalInput(call.signal, call.argument, symbols, stream)
        self.clock = dataclasses.replace(self.clock, signals=(*known, use))
        return symbols[0]


class _TimeDerivatives(MultiFunction):
    """Works out `ufl.diff(f, t)`, for which UFL takes signals and u to be constant."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, name: str, u: fem.Function, clock: Clock) -> None:
        super().__init__()
        self._name, self._u, self._clock = name, u, clock

    def variable_derivative(self, node: Expr, f: Expr, variable: Expr) -> Expr:
        if variable != self._clock.t:
            return self.reuse_if_untouched(node, f, variable)
        rate = self._clock.rate(expand_derivatives(f))
        if depends_on(f, [self._u]):
            cause = f"{self._name} holds ufl.diff(..., t) of u, which takes u for constant"
            if is_zero(rate):
                raise ValueError(f"{cause} and is zero: {_NO_VELOCITY}")
            warn_of_input(cause)
        return rate


def is_function(value: object) -> bool:
    """Tell a Python function from UFL, which is callable too."""
    return callable(value) and not isinstance(value, Expr)


def _parameters(function: Callable[..., object]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def _raised_in_interpolation(error: Exception) -> bool:
    """Tell whether NumPy's `interp` or one of SciPy's interpolators was running."""
    frames = inspect.getinnerframes(error.__traceback__, 0) if error.__traceback__ else []
    return any(
        (frame.function == "interp" and "numpy" in frame.filename)
        or frame.frame.f_globals.get("__name__", "").startswith("scipy.interpolate")
        for frame in frames
    )
