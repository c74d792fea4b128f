"""Warnings for loads whose band does not suit the step, mesh, basis, layer or attenuation."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

from mpi4py import MPI

import numpy as np
import scipy.fft
from ufl import classes as c
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._base.jit import Tabulator
from sewave._mesh.parts import owned_cells
from sewave._mesh.points import cell_geometry
from sewave._model.equation import Equation, PointSource, Wavelet
from sewave._model.evaluation import evaluate
from sewave._model.expressions import dependence, depends_on, post_order, scalars_of
from sewave._noise.batch import Batch
from sewave._noise.signals import RandomSignal, Signal
from sewave._noise.variable import Law
from sewave._stepping.engine import Engine
from sewave._systems.inputs import Draw, Inputs
from sewave._systems.modal.system import ModalSystem

Item = TypeVar("Item")

_LOOKED_AT = 16  # different amplitudes, of a problem that has more
_FINE = 20_000  # times, at least, at which an amplitude is compared with what the steps see of it
_SKIPPED = 0.3  # share of its area that they may miss: a sine's at a little over 3 steps a period
_MODAL_STEPS = 4  # to a period, where a load that is linear in each step has lost a fifth
_THINNEST = 0.5  # layer, in wavelengths at the peak frequency
_BULK = 0.4, 0.9  # shares of a load's energy, whose frequencies an attenuation's band must hold
_ENERGY = 0.99  # the share of a wavelet's energy that lies below its highest frequency
_LEAST_NODES = {1: 10.0, 2: 6.0, 3: 4.5}  # to a wavelength at that frequency, by degree
_LEAST_AT_HIGH_DEGREE = 3.8


def warn_of_bands(engine: Engine, times: Array) -> None:
    """Give each warning that holds for equal steps through `times`. Collective."""
    equation, inputs = engine.equation, engine.operators.inputs
    _warn_if_outside(inputs, times)
    too_long = _warn_of_signals(inputs, times) or _warn_if_skipped(equation, times)
    if equation.medium.solids:
        _warn_of_pulses_outside(equation, inputs, times)
        warn_of_signals_outside(equation)
    if isinstance(engine.system, ModalSystem):
        _warn_of_basis(engine.system, times, too_long)
        return
    sources = _some(list({id(source.amplitude): source for source in equation.forces}.values()))
    if equation.spectral or math.isfinite(engine.scheme.stability_limit):
        _warn_if_unresolved(equation, [_radiated(s, inputs, times) for s in sources], times[1])
    if equation.layer is not None:
        _warn_if_thin(equation, [_radiated(s, inputs, times) for s in sources], times[1])


def _some(items: list[Item]) -> list[Item]:
    return items[:: 1 + len(items) // _LOOKED_AT]


def _warn_if_outside(inputs: Inputs, times: Array) -> None:
    for use in inputs.equation.clock.signals:
        if isinstance(use.signal, Signal):
            arguments, (first, last) = inputs.arguments(use, times), use.signal.times[[0, -1]]
            if arguments.max() < first or last < arguments.min():
                warn_of_run(
                    f"a Signal runs from t = {first:.10g} to {last:.10g}, but the run reads it "
                    f"from {arguments.min():g} to {arguments.max():g}, where it is zero: shift it"
                )


def _warn_of_signals(inputs: Inputs, times: Array) -> bool:
    """Warn if the step is too long for a signal, and tell whether it is."""
    for use in inputs.equation.clock.signals:
        if isinstance(use.signal, Law):
            continue
        step = abs(np.diff(inputs.arguments(use, times))).max()
        if step > use.signal.longest_step * (1 + 1e-9):
            needed = int(np.ceil((len(times) - 1) * step / use.signal.longest_step))
            warn_of_run(
                f"the step {times[1]:.3g} is too long for the band of a "
                f"{type(use.signal).__name__}, whose high frequencies it will alias: take at "
                f"least {needed} steps, and about {4 * needed} if their response matters"
            )
            return True
    return False


def _warn_if_skipped(equation: Equation, times: Array) -> bool:
    """Warn if the steps miss much of a wavelet or a formula in t, and tell whether they do."""
    steps = len(times) - 1
    count = max(_FINE, 2 * steps)
    fine = (np.arange(count) + 0.382) * times[-1] / count  # never at a step
    for name, function in _some(list(_in_time(equation))):
        try:
            exact, seen = function(fine), np.interp(fine, times, function(times))
        except Exception:  # a user's wavelet may know only the run's own times
            continue
        if abs(seen - exact).sum() > _SKIPPED * abs(exact).sum() > 0:
            needed = math.ceil(10 * _highest_frequency(exact, fine[1] - fine[0]) * times[-1])
            warn_of_run(
                f"the step {times[1]:.3g} is too long for {name}, and skips over much of it: take "
                f"about {max(needed, 2 * steps)} steps"
            )
            return True
    return False


def _in_time(equation: Equation) -> Iterator[tuple[str, Callable[[Array], Array]]]:
    """Yield the wavelets, and the largest parts of the loads that depend on t alone."""
    loads = [*equation.forcing, equation.diffusion, *equation.prescribed]
    loads += [traction.value for traction in equation.tractions]
    for amplitude in {
        id(source.amplitude): source.amplitude for source in equation.forces
    }.values():
        if isinstance(amplitude, Wavelet):
            yield "a source's wavelet", amplitude
        else:
            loads.append(amplitude)
    time = equation.clock.time
    scalars = [s for load in loads if depends_on(load, [time]) for s in scalars_of(load)]
    varies = dependence(scalars, equation.kinds)

    def is_whole(node: Expr) -> bool:
        return varies[node] == {"time"} and not isinstance(node, c.Condition)

    for node in filter(is_whole, post_order(scalars, is_whole)):
        yield "a load's formula in t", functools.partial(_at_times, node, time)


def _amplitudes(inputs: Inputs, times: Array) -> Iterator[Array]:
    """Yield the histories of the loads that are not random: formulas, wavelets and records."""
    equation = inputs.equation
    for _, function in _some(list(_in_time(equation))):
        yield function(times)
    for use in equation.clock.signals:
        if isinstance(use.signal, Signal):
            yield use.signal.evaluate(inputs.arguments(use, times))


def _at_times(formula: Expr, time: Expr, times: Array) -> Array:
    return np.broadcast_to(evaluate([formula], {time: times})[0], times.shape)


def _warn_of_basis(system: ModalSystem, times: Array, warned: bool) -> None:
    equation, tau, cut_off = system.equation, times[1], system.projection.cut_off
    inputs, highest = system.operators.inputs, 0.0
    for use in equation.clock.signals:
        if isinstance(use.signal, RandomSignal):
            rate = abs(np.diff(inputs.arguments(use, times))).max() / tau
            highest = max(highest, use.signal.band[1] * rate)
    for amplitude in _amplitudes(inputs, times):
        highest = max(highest, _highest_frequency(amplitude, tau))
    warn_of_cut_off(cut_off, highest)
    if highest * tau * _MODAL_STEPS > 1 + 1e-6 and not warned:
        warn_of_run(
            f"the step {tau:.3g} is too long for a load that reaches {highest:.4g} Hz: taken as "
            f"straight in each step, it loses {1 - np.sinc(highest * tau) ** 2:.0%} of its "
            f"amplitude there. {math.ceil(20 * highest * times[-1])} steps would lose under 1 %"
        )


def warn_of_cut_off(cut_off: float, highest: float) -> None:
    """Warn if a modal basis ends inside the band of the loads."""
    if highest > cut_off * (1 + 1e-9):
        warn_of_run(
            f"the modal basis ends at {cut_off:.4g} Hz, inside the band of a load that reaches "
            f"{highest:.4g} Hz, so it may lack a resonance: take Modal(up_to={1.5 * highest:.3g})"
        )


def _warn_of_pulses_outside(equation: Equation, inputs: Inputs, times: Array) -> None:
    for amplitude in _amplitudes(inputs, times):
        if np.ptp(amplitude) and not _stays(amplitude):  # or else the body picks the frequencies
            change = amplitude - amplitude[0]
            _warn_if_lossless(equation, *(_highest_frequency(change, times[1], s) for s in _BULK))


def warn_of_signals_outside(equation: Equation) -> None:
    """Warn if a random signal has much of its power outside the band of an attenuation."""
    for use in equation.clock.signals:
        if equation.medium.solids and isinstance(use.signal, RandomSignal):
            frequencies = np.linspace(*use.signal.band, _FINE)
            power = np.cumsum(use.signal.psd(frequencies))
            _warn_if_lossless(
                equation, *np.interp(np.multiply(_BULK, power[-1]), power, frequencies)
            )


def _warn_if_lossless(equation: Equation, first: float, last: float) -> None:
    """Warn unless the band of the attenuation holds these frequencies of a load."""
    assert equation.medium.solids
    low, high = equation.medium.solids.band
    if first < low or high < last:
        warn_of_run(
            f"a load has much of its energy near {first if first < low else last:.3g} Hz, outside "
            f"the Attenuation's band of {low:g} to {high:g} Hz, where the loss fades: widen it"
        )


def _warn_if_thin(equation: Equation, amplitudes: list[Array], tau: float) -> None:
    """A layer holds the edge for waves that are much longer than it is thick."""
    assert equation.layer is not None
    peaks = [_peak_frequency(amplitude, tau) for amplitude in amplitudes if amplitude.any()]
    if not peaks:
        return
    mesh, layer = equation.mesh, equation.layer
    thickness = 1 / mesh.comm.allreduce(layer.x.array.max(initial=0), op=MPI.MAX)
    cells = np.flatnonzero(layer.x.array[layer.function_space.dofmap.list].any(axis=1))
    middle = cell_geometry(mesh, slice(0))[0].points.mean(axis=0, keepdims=True)
    speeds = Tabulator(mesh, equation.typical().medium.speed(), middle)(cells)
    wavelength = mesh.comm.allreduce(speeds.max(initial=0), op=MPI.MAX) / min(peaks)
    if thickness < _THINNEST * wavelength:
        warn_of_run(
            f"layer={thickness:.3g} is thin for a source whose waves are {wavelength:.3g} long at "
            f"its peak frequency, and can reflect more than dashpots alone: make it about "
            f"{1.5 * wavelength:.2g} thick, or leave it out"
        )


def _warn_if_unresolved(equation: Equation, amplitudes: list[Array], tau: float) -> None:
    """Warn if a point source's waves need smaller cells."""
    highest = max((_highest_frequency(amplitude, tau) for amplitude in amplitudes), default=0.0)
    if not highest:
        return
    nodes = equation.degree / (highest * _longest_crossing(equation))
    least = _LEAST_NODES.get(equation.degree, _LEAST_AT_HIGH_DEGREE)
    if nodes < least:
        warn_of_run(
            f"a source's wavelet is too short for the mesh: it reaches {highest:.3g} Hz, where the "
            f"slowest wave has {nodes:.2g} nodes to a wavelength and needs {least:g}. Divide the "
            f"cells' size by {least / nodes:.2g} or more, raise the degree, or widen the wavelet"
        )


def _radiated(source: PointSource, inputs: Inputs, times: Array) -> Array:
    """Return a source's amplitude at each time; of the first sample, if it is random."""
    if isinstance(source.amplitude, Wavelet):
        amplitude = inputs.wavelet(source.amplitude, times)
    else:
        draw = Draw(inputs, Batch(times[-1], len(times) - 1, 1, 0, [0]))
        symbols = [s for s in inputs.equation.clock.symbols if depends_on(source.amplitude, [s])]
        values = {symbol: draw.history(symbol).ravel() for symbol in symbols}
        amplitude = np.broadcast_to(evaluate(scalars_of(source.amplitude), values)[0], times.shape)
    # A moment that rises and stays on has its energy near 0 Hz, but sends out its rate.
    return np.gradient(amplitude) if _stays(amplitude) and source.strength.ndim == 2 else amplitude


def _stays(amplitude: Array) -> bool:
    return bool(abs(amplitude[-1] - amplitude[0]) > 0.5 * np.ptp(amplitude))


def _peak_frequency(amplitude: Array, tau: float) -> float:
    """Return the frequency that half of the energy lies below, or the lowest that the run has."""
    return max(_highest_frequency(amplitude, tau, 0.5), 1 / (2 * tau * len(amplitude)))


def _highest_frequency(amplitude: Array, tau: float, share: float = _ENERGY) -> float:
    """The cosine transform sees no jump at the ends, so a load that stays on is not a short one."""
    energy = np.cumsum(scipy.fft.dct(amplitude, type=1) ** 2)
    return np.searchsorted(energy, share * energy[-1]) / (2 * tau * (len(amplitude) - 1))


def _longest_crossing(equation: Equation) -> float:
    """Return the longest time that the slowest wave takes along a cell's edge."""
    mesh, count = equation.mesh, owned_cells(equation.mesh)
    element, nodes = cell_geometry(mesh, slice(count))
    middle = element.points.mean(axis=0, keepdims=True)
    tangents = np.einsum("cni,kn->cki", nodes, element.tabulate(1, middle)[1:, 0, :, 0])
    speeds = Tabulator(mesh, equation.medium.slowest_speed(), middle)(np.arange(count))
    with np.errstate(all="ignore"):
        times = np.linalg.norm(tangents, axis=2) / speeds
    return mesh.comm.allreduce(times[np.isfinite(times)].max(initial=1e-300), op=MPI.MAX)
