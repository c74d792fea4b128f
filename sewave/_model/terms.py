"""Calling the user's functions of u, v and t on symbols, and refusing what would mislead."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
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
from sewave._noise.signals import RandomSignal, Signal, SignalValue
from sewave._noise.variable import Law, RandomVariable, law_of

_VELOCITIES = {"v", "vel", "velocity", "ut", "u_t", "udot", "u_dot", "du", "dudt", "du_dt"}
_NO_X = "For the position, use ufl.SpatialCoordinate(mesh)"
_FOR_VELOCITY = "for the velocity, write a function of (u, v, t)"
_STATES = {"u", "displacement", "disp", *_VELOCITIES}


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
        v: That of the velocity.
        clock: The symbols of the time, and of the signals read so far.
        laws: Those of the random variables read so far.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.u = _Displacement(space, new_function(space).x, name="u")
        self.v = _Displacement(space, new_function(space).x, name="v")
        self.laws: list[Law] = []
        self._time = _Time(space.mesh, 0.0)
        self.clock = Clock(self._time, ufl.variable(self._time))

    def of_state(self, name: str, term: Callable[..., object]) -> Expr:
        """Return `term(u, t)` or, if it needs three arguments, `term(u, v, t)`."""
        usage = f"{name} must be a function of (u, t) or of (u, v, t) that returns UFL"
        if not is_function(term):
            raise TypeError(usage)
        parameters = _parameters(term)
        if _takes(term, 2):
            value = self._without_velocity(name, term)
        elif not _takes(term, 3):
            raise TypeError(f"{usage}, but it takes ({', '.join(parameters)})")
        elif parameters[1:2] in (["t"], ["time"], ["x"]):
            raise ValueError(f"{name} takes (u, v, t), so its {parameters[1]!r} is the velocity")
        else:
            value = self.read(name, self._call(name, term, self.u, self.v, self.clock.t))
        if parameters[:1] in (["t"], ["time"], ["x"]) and depends_on(value, [self.u]):
            message = f"{name} takes (u, t), so its {parameters[0]!r} is the displacement. {_NO_X}"
            warn_of_input(message)
        self._check_derivatives(name, value)
        return value

    def _without_velocity(self, name: str, term: Callable[..., object]) -> Expr:
        second = "".join(_parameters(term)[1:2])
        misnamed = second.lower() in _VELOCITIES
        mistake = f"{name} takes (u, t), so its {second!r} is the time: {_FOR_VELOCITY}"
        try:
            value = self._call(name, term, self.u, self.clock.t)
        except Exception as error:
            if misnamed:
                raise ValueError(mistake) from error
            raise
        value = self.read(name, value)
        if misnamed and depends_on(value, [self._time]):
            raise ValueError(mistake)
        return value

    def _check_derivatives(self, name: str, value: Expr) -> None:
        degree = self.u.ufl_element().embedded_subdegree
        order = max(derivative_order(value, self.u), derivative_order(value, self.v))
        advice = "For the divergence of a stress, give that stress as extra_stress="
        if order > degree:
            raise ValueError(
                f"{name} holds derivatives of u of order {order}, which vanish at degree {degree}: "
                f"second derivatives need degree=2 or more. {advice}"
            )
        if order > 1:
            warn_of_input(
                f"{name} holds second derivatives of u. They are taken cell by cell, which leaves "
                f"out the jumps between cells and does not converge to the weak form. {advice}"
            )

    def at_time(self, name: str, term: Any) -> Any:
        """Return `term(t)`, or a `term` that is no function, for `read`."""
        if not is_function(term):
            return term
        parameters = _parameters(term)
        if not _takes(term, 1):
            raise TypeError(
                f"{name} must be a value or a function of t alone, but it takes "
                f"({', '.join(parameters)}). {_NO_X}"
            )
        refuse_state_for_time(name, term)
        if parameters[:1] == ["x"]:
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
        if variables := variables_in([expression]):
            symbols = {each: self._variable_symbol(law_of(each)) for each in variables}
            expression = ufl.replace(expression, symbols)
        if extract_type(expression, ufl.classes.VariableDerivative):
            derivatives = _TimeDerivatives(name, [self.u, self.v], self.clock)
            expression = map_expr_dag(derivatives, expression)
        return expression

    def stream_of(self, law: Law) -> int:
        """Return the number of a random variable, which is the same wherever it stands."""
        if law not in self.laws:
            self.laws.append(law)
        return self.laws.index(law)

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
            raise ValueError(f"{name} holds ufl.diff(u, t), which is zero: {_FOR_VELOCITY}")
        if self.v.compared_with is self.clock.t:
            raise ValueError(f"{name} holds ufl.diff(v, t), which is zero: for inertia, use Mass")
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
        return self._new_symbol(call.signal, call.argument, stream)

    def _variable_symbol(self, law: Law) -> fem.Constant:
        """In a load a variable is a signal that never changes, so that the load still splits."""
        for use in self.clock.signals:
            if use.signal is law:
                return use.symbols[0]
        return self._new_symbol(law, ufl.zero(), self.stream_of(law))

    def _new_symbol(
        self, signal: Signal | RandomSignal | Law, argument: Expr, stream: int
    ) -> fem.Constant:
        symbols = tuple(fem.Constant(self.u.function_space.mesh, 0.0) for _ in range(3))
        use = SignalInput(signal, argument, symbols, stream)
        self.clock = dataclasses.replace(self.clock, signals=(*self.clock.signals, use))
        return symbols[0]


class _TimeDerivatives(MultiFunction):
    """Works out `ufl.diff(f, t)`, for which UFL takes signals and u to be constant."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, name: str, state: list[fem.Function], clock: Clock) -> None:
        super().__init__()
        self._name, self._state, self._clock = name, state, clock

    def variable_derivative(self, node: Expr, f: Expr, variable: Expr) -> Expr:
        if variable != self._clock.t:
            return self.reuse_if_untouched(node, f, variable)
        rate = self._clock.rate(expand_derivatives(f))
        if depends_on(f, self._state):
            cause = f"{self._name} holds ufl.diff(..., t) of u, which takes u for constant"
            if is_zero(rate):
                raise ValueError(f"{cause} and is zero: {_FOR_VELOCITY}")
            warn_of_input(cause)
        return rate


def is_function(value: object) -> bool:
    """Tell a Python function from UFL, which is callable too."""
    return callable(value) and not isinstance(value, Expr)


def variables_in(expressions: Iterable[Expr]) -> list[RandomVariable]:
    """Return the random variables that occur, in the order that they were made."""
    leaves = {leaf for expression in expressions for leaf in terminals(expression)}
    found = [leaf for leaf in leaves if isinstance(leaf, RandomVariable)]
    return sorted(found, key=lambda leaf: leaf.count())


def refuse_state_for_time(name: str, term: Callable[..., object]) -> None:
    """Refuse a function of t whose parameter is named as if it were u or v."""
    first = "".join(_parameters(term)[:1])
    if first.lower() in _STATES:
        raise ValueError(
            f"{name} takes t, so its {first!r} is the time: it cannot depend on the motion. For a "
            "spring or a dashpot use sewave.Spring, and for other forces drift="
        )


def _takes(function: Callable[..., object], count: int) -> bool:
    """Tell whether a function can be called with this many arguments."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # it does not say
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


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
