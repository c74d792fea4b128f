"""The stationary random loads of a linear equation, as vectors and spectra."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.errors import warn_of_input
from sewave._base.jit import compile_form
from sewave._model.equation import Equation, Wavelet
from sewave._model.evaluation import evaluate
from sewave._model.expressions import depends_on, is_zero, scalars_of, vector_of
from sewave._noise.signals import RandomSignal
from sewave._spectra.linear import is_affine
from sewave._systems.operators import Operators
from sewave._systems.sources import point_load

ADVICE = "it has no spectral solution, so sample it with sewave.monte_carlo"
_LARGE = 2.0**100  # a signal's value beside which a constant load is below round-off


@dataclass(frozen=True)
class Term:
    """A derivative of a random signal, at the time t + `lead`."""

    signal: RandomSignal
    derivative: int
    lead: float


@dataclass(frozen=True)
class RandomLoads:
    """Each matrix has a column for a unit of each term, and `white` for each Wiener process.

    Attributes:
        forces: The load vectors.
        motions: The displacements of the supports.
        bases: The accelerations of the base.
        white: The load vectors of dW/dt.
    """

    terms: tuple[Term, ...]
    forces: Array
    motions: Array
    bases: Array
    white: Array

    @property
    def signals(self) -> list[RandomSignal]:
        """The signals, which are independent of one another."""
        return list(dict.fromkeys(term.signal for term in self.terms))

    def amplitudes(self, signal: RandomSignal, frequencies: Array) -> np.ndarray:
        """Return each term's complex amplitude for a unit of `signal`: (terms, frequencies)."""
        s = 2j * np.pi * frequencies
        return np.array(
            [(t.signal is signal) * s**t.derivative * np.exp(s * t.lead) for t in self.terms]
        )


def check_stationary(equation: Equation) -> None:
    """Refuse loads other than constants, additive white noise and multiples of random signals."""
    clock, loads = equation.clock, _loads_by_name(equation)
    if any(isinstance(source.amplitude, Wavelet) for source in equation.forces):
        raise ValueError(f"a point source's wavelet is not stationary: {ADVICE}")
    if depends_on(equation.diffusion, [equation.u]):
        raise ValueError(f"the diffusion depends on u, so the noise is not additive: {ADVICE}")
    if depends_on(equation.diffusion, clock.symbols):
        raise ValueError(f"the diffusion depends on t, so it is not stationary noise: {ADVICE}")
    recorded = [use.symbols for use in clock.signals if not isinstance(use.signal, RandomSignal)]
    for name, load in [*loads, ("the diffusion", equation.diffusion)]:
        if depends_on(load, [clock.time, *sum(recorded, ())]):
            raise ValueError(
                f"{name} depends on t other than through a RandomSignal, so the problem is not "
                f"stationary: {ADVICE}"
            )
        if not is_affine(load, [equation.u]):
            raise ValueError(f"{name} is nonlinear in u: {ADVICE}")
        if not is_affine(load, [equation.u, *clock.symbols]):
            raise ValueError(f"{name} is nonlinear in a RandomSignal, or has one times u: {ADVICE}")
        if equation.holds_random_field([load]):
            raise ValueError(f"{name} holds a RandomField: {ADVICE}")
    for use in clock.signals:
        linear = is_affine(use.argument, [clock.time]) and not depends_on(
            use.argument, clock.symbols[1:]
        )
        if not linear or abs(np.diff(_at(equation, use.argument, [0.0, 1.0]))[0] - 1) > 1e-9:
            raise ValueError(f"a RandomSignal is called on more than t and a delay: {ADVICE}")


def random_loads(operators: Operators) -> RandomLoads:
    """Return the loads of a run's own equation that has passed `check_stationary`. Collective."""
    equation, layout = operators.equation, operators.layout
    clock, loads = equation.clock, [load for _, load in _loads_by_name(equation)]
    terms = {
        symbol: Term(use.signal, derivative, float(_at(equation, use.argument, [0.0])[0]))
        for use in clock.signals
        for derivative, symbol in enumerate(use.symbols)
        if isinstance(use.signal, RandomSignal) and any(depends_on(x, [symbol]) for x in loads)
    }
    # Lane 0 has every signal at zero, and each other lane one term.
    lanes = 1 + len(terms)
    inputs = {symbol: np.zeros(lanes) for symbol in clock.symbols}
    for lane, symbol in enumerate(terms, 1):
        inputs[symbol][lane] = _LARGE

    def values(expression: Expr) -> Array:
        scalars = evaluate(scalars_of(expression), inputs)
        return np.array([np.broadcast_to(scalar, lanes) for scalar in scalars])

    psi = vector_of(ufl.TestFunction(equation.space))
    forces = np.zeros((layout.rows, lanes))
    for value, measure in [
        (equation.drift, equation.dx),
        *((traction.value, equation.ds(traction.where)) for traction in equation.tractions),
    ]:
        forces += _assembled(operators, ufl.inner(value, psi) * measure, inputs, lanes)
    for source in equation.forces:
        forces += point_load(layout, source)[:, None] * values(source.amplitude)
    motions, bases = np.zeros_like(forces), np.zeros((layout.components, lanes))
    if operators.motion.moving:
        fields = {each.symbol: np.zeros((layout.nodes, 1)) for each in equation.fields}
        given = inputs | fields | {clock.time: 0.0}
        motions[operators.held] = operators.motion.values(0, given, lanes)
    if equation.base_acceleration is not None:
        bases = values(equation.base_acceleration)

    rates = fem.Constant(equation.mesh, np.zeros(equation.modes))
    noise = ufl.inner(ufl.dot(equation.diffusion, rates), psi) * equation.dx
    white = _assembled(operators, noise, {rates: np.eye(equation.modes)}, equation.modes)
    forces[operators.held] = white[operators.held] = 0
    white = white[:, layout.norms(white) > 0]
    if not terms and white.shape[1] == 0:
        raise ValueError("the problem has no random load: give it a RandomSignal or diffusion=")
    if layout.norms(forces)[0] or layout.norms(motions)[0]:
        warn_of_input(
            "the problem has a constant load, which only shifts the mean: spectra and RMS values "
            "are of the motion about that mean"
        )
    forces, motions, bases = ((x[:, 1:] - x[:, :1]) / _LARGE for x in (forces, motions, bases))
    return RandomLoads(tuple(terms.values()), forces, motions, bases, white)


def _loads_by_name(equation: Equation) -> list[tuple[str, Expr]]:
    named = [
        ("base_acceleration", equation.base_acceleration),
        ("the drift", equation.drift),
        *(("a traction", traction.value) for traction in equation.tractions),
        *(("a point source", source.amplitude) for source in equation.forces),
        *(("a support", value) for value in equation.prescribed),
    ]
    return [(name, load) for name, load in named if isinstance(load, Expr)]


def _at(equation: Equation, argument: Expr, times: list[float]) -> Array:
    (values,) = evaluate(scalars_of(argument), {equation.clock.time: times})
    return np.broadcast_to(values, len(times))


def _assembled(
    operators: Operators, form: ufl.Form, inputs: dict[fem.Constant, Array], lanes: int
) -> Array:
    """Return a linear form's vector for each lane of some Constants."""
    layout = operators.layout
    local = np.zeros((lanes, layout.local_rows))
    if not is_zero(form):
        compiled = compile_form(form)
        for lane, vector in enumerate(local):
            for symbol, values in inputs.items():
                symbol.value = values[..., lane]
            fem.assemble_vector(vector, compiled)
    return layout.summed(np.ascontiguousarray(local.T))
