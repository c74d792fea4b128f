"""The stationary random loads of a linear equation, as vectors and spectra."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.errors import warn_of_input
from sewave._model.equation import Equation, Wavelet
from sewave._model.evaluation import evaluate
from sewave._model.expressions import component, depends_on, is_affine, partial, scalars_of
from sewave._noise.signals import RandomSignal
from sewave._noise.variable import Law
from sewave._systems.assembly import Assembly
from sewave._systems.loads import Loads, noise_patterns
from sewave._systems.operators import Operators

ADVICE = "it has no spectral solution, so sample it with sewave.monte_carlo"


@dataclass(frozen=True)
class SignalUse:
    """A derivative of a random signal, at the time t + `lead`."""

    signal: RandomSignal
    derivative: int
    lead: float


@dataclass(frozen=True)
class RandomLoads:
    """Each matrix has a column for a unit of each term, and `white` for each Wiener process.

    Attributes:
        forces: The load vectors.
        motions: The weights of the patterns in `held`.
        bases: The accelerations of the base.
        white: The load vectors of dW/dt.
        held: The patterns of the supports' motion, in the held rows.
    """

    terms: tuple[SignalUse, ...]
    forces: Array
    motions: Array
    bases: Array
    white: Array
    held: Array

    @property
    def ends(self) -> list[float]:
        """Those of each signal's band."""
        return [end for signal in self.signals for end in signal.band]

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
    if any(isinstance(use.signal, Law) for use in clock.signals):
        raise ValueError(f"a load holds a RandomVariable: {ADVICE}")
    if any(isinstance(source.amplitude, Wavelet) for source in equation.forces):
        raise ValueError(f"a point source's wavelet is not stationary: {ADVICE}")
    if depends_on(equation.diffusion, [equation.u, equation.v]):
        raise ValueError(f"the diffusion depends on u or v, so the noise is not additive: {ADVICE}")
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
    undamped = "damping" not in equation.matrices and not equation.medium.solids
    if undamped and not equation.forcing_holds(equation.v):  # which is refused for its own reason
        raise ValueError(
            "the problem is undamped, so its response grows without end: give it "
            "basis=Modal(damping=...), give the Material rayleigh=, or sample it with "
            "sewave.monte_carlo"
        )


def random_loads(operators: Operators) -> RandomLoads:
    """Return the loads of a run's own equation that has passed `check_stationary`. Collective."""
    equation, layout = operators.equation, operators.layout
    clock, loads = equation.clock, [load for _, load in _loads_by_name(equation)]
    terms = {
        symbol: SignalUse(use.signal, derivative, float(_at(equation, use.argument, [0.0])[0]))
        for use in clock.signals
        for derivative, symbol in enumerate(use.symbols)
        if isinstance(use.signal, RandomSignal) and any(depends_on(x, [symbol]) for x in loads)
    }

    def coefficients(factors: Sequence[Expr]) -> Array:
        """Return each factor's constant part, and then its slope along each term."""
        rows = [[each, *(partial(each, symbol) for symbol in terms)] for each in factors]
        scalars = [scalars_of(entry)[0] for row in rows for entry in row]
        values = evaluate(scalars, dict.fromkeys(clock.symbols, 0.0))
        return np.reshape(values, (len(factors), 1 + len(terms)))

    found = Loads(Assembly(operators, 1, equation.kinds, compiled=False), split=True)
    motions, noise = operators.motion.separated(), noise_patterns(operators)
    if found.mixed or motions is None or noise is None:
        raise ValueError(f"a load is no sum of signals times functions of x: {ADVICE}")
    forces = np.zeros((layout.rows, 1 + len(terms)))
    for patterns in found.patterns:
        times = [factor.time for factor in patterns.factors]
        forces += patterns.columns @ (patterns.mixing @ coefficients(times))
    held = np.array(list(motions.values())).reshape(len(motions), len(operators.motion.rows)).T
    weights = coefficients(list(motions))
    bases = np.zeros((layout.components, 1 + len(terms)))
    if equation.base_acceleration is not None:
        bases = coefficients(scalars_of(equation.base_acceleration))

    processes = np.zeros((len(noise.factors), equation.modes))
    for row, factor in zip(processes, noise.factors, strict=True):
        if factor.increment is not None:
            row[component(factor.increment)[1]] = coefficients([factor.time])[0, 0]
    white = operators.constraint.restrict(noise.columns @ (noise.mixing @ processes))
    white = white[:, layout.norms(white) > 0]
    if not terms and white.shape[1] == 0:
        raise ValueError("the problem has no random load: give it a RandomSignal or diffusion=")
    constant = operators.constraint.restrict(forces[:, :1].copy())
    if layout.norms(constant)[0] or layout.norms(held @ weights[:, :1])[0]:
        warn_of_input(
            "the problem has a constant load, which only shifts the mean: spectra and RMS values "
            "are of the motion about that mean"
        )
    uses = tuple(terms.values())
    return RandomLoads(uses, forces[:, 1:], weights[:, 1:], bases[:, 1:], white, held)


def _loads_by_name(equation: Equation) -> list[tuple[str, Expr]]:
    named = [
        ("base_acceleration", equation.base_acceleration),
        ("the drift", equation.drift),
        ("the extra_stress", equation.extra_stress),
        *(("a traction", traction.value) for traction in equation.tractions),
        *(("a point source", source.amplitude) for source in equation.forces),
        *(("a support", value) for value in equation.prescribed),
    ]
    return [(name, load) for name, load in named if isinstance(load, Expr)]


def _at(equation: Equation, argument: Expr, times: list[float]) -> Array:
    (values,) = evaluate(scalars_of(argument), {equation.clock.time: times})
    return np.broadcast_to(values, len(times))
