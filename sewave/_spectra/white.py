"""Mean squares under white noise, which reaches every mode."""

from dataclasses import dataclass

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._spectra.eigen import Eigensolver
from sewave._spectra.linear import LinearSystem
from sewave._spectra.loads import RandomLoads
from sewave._spectra.oscillators import Oscillators
from sewave._spectra.outputs import MeanSquares, Outputs
from sewave._spectra.reduction import Reduced

_FIRST = 16  # modes
# The most unknowns whose modes are all taken. Damping that couples them makes that slow, so above
# the second number it is done only if a few modes prove too few.
_ALL_MODES, _ALL_COUPLED_MODES = 2000, 400
_AT_POINTS, _OVER_MESH = 0.0025, 0.01  # the change in RMS values at which doubling stops
_STALLED = 0.2  # a static response that more modes change by less than this share


@dataclass(frozen=True)
class WhiteSum:
    """The response to white noise, summed over the lowest modes.

    Attributes:
        shapes: The batch of those modes.
        oscillators: Their small system.
        covariance: That of their amplitudes and velocities.
        mean_squares: Those of the outputs.
        left_out: The static response to the part of the noise that the modes do not take.
        rest: That part's loads.
    """

    shapes: Array
    oscillators: Oscillators
    covariance: Array
    mean_squares: MeanSquares
    left_out: Array
    rest: Array

    @property
    def variances(self) -> Array:
        """The variance of each mode's amplitude."""
        return np.diag(self.covariance)[: self.shapes.shape[1]]


def sum_white_noise(
    system: LinearSystem, solver: Eigensolver, loads: RandomLoads, outputs: Outputs
) -> tuple[WhiteSum, set[str]]:
    """Sum over all modes of a small system, or over twice as many until little changes.

    Returns:
        The sum, and the names whose values have not settled.
    """

    def reduced(count: int) -> Reduced:
        solver.find(count)
        model = Reduced(system, solver, loads, count)
        model.require_damping((0, np.inf))
        return model

    def summed(model: Reduced) -> WhiteSum:
        modal = model.white_loads()
        shapes = solver.vectors[:, : len(modal)]
        covariance = model.oscillators.covariance(modal)
        squares = outputs.mean_squares(shapes, covariance)
        rest = loads.white - system.apply("mass", shapes @ modal)
        return WhiteSum(shapes, model.oscillators, covariance, squares, solver.static(rest), rest)

    count = min(_FIRST, system.size)
    solver.find(min(2 * count, system.size))  # one search costs less than two
    model = reduced(count)
    if system.size <= (_ALL_MODES if model.oscillators.uncoupled else _ALL_COUPLED_MODES):
        return summed(reduced(system.size)), set()

    first = before = summed(model)
    while True:
        count *= 2
        now = summed(reduced(count))
        unsettled = _unsettled(system, before, now)
        unreached = _unreached(system, loads, first, now)
        if unsettled <= {"v"} and not unreached:
            return now, unsettled
        last = 2 * count > solver.affordable
        if system.size <= _ALL_MODES and (unreached or last):
            return summed(reduced(system.size)), set()
        if last:
            break
        before = now

    advice = "give the load a band, with sewave.RandomSignal"
    if unreached:
        warn_of_run(
            f"white noise shakes a stiff part or direction whose own modes lie beyond the lowest "
            f"{count}, so RMS values there may be far too low: {advice}, or use a mesh of at most "
            f"{_ALL_MODES:,} unknowns"
        )
        return now, set(now.mean_squares.nodes)
    warn_of_run(
        f"white noise reaches modes beyond the lowest {count}, so the RMS of "
        f"{sorted(unsettled - {'v'})} has not settled, and may grow as the mesh is "
        f"refined: {advice}"
    )
    return now, unsettled


def _unsettled(system: LinearSystem, before: WhiteSum, now: WhiteSum) -> set[str]:
    """Return the names whose RMS values the last doubling of the modes changed."""
    total = system.layout.total
    old, new = before.mean_squares, now.mean_squares
    names = set()
    for name, nodal in new.nodes.items():
        gaps = (np.sqrt(nodal) - np.sqrt(old.nodes[name])) ** 2
        gap, size, nodes = total(np.array([gaps.sum(), nodal.sum(), nodal.size]))
        if not gap <= _OVER_MESH**2 * size:
            names.add(name)
        if name in new.points:
            rms = np.sqrt(new.points[name])
            scale = np.maximum(rms, 0.01 * np.sqrt(size / nodes))  # some values vanish
            if (abs(rms - np.sqrt(old.points[name])) > _AT_POINTS * scale).any():
                names.add(name)

    # A mode's variance is its static compliance over twice its damping. So the compliance that
    # the modes leave out bounds the variance that they do.
    (compliance,) = total(np.array([np.sum(now.rest * now.left_out)]))
    rates = np.diag(now.oscillators.damping)
    bound = compliance / (2 * rates[len(rates) // 2 :].mean())
    if bound > 2 * _OVER_MESH * now.variances.sum():
        names.add("u")
    return names


def _unreached(system: LinearSystem, loads: RandomLoads, first: WhiteSum, now: WhiteSum) -> bool:
    """Tell whether the noise shakes unknowns whose own modes are still to come.

    Steel beside rubber is such a case, and so is a thin strip that is shaken along its length.
    Hundreds of soft modes come first and hardly move those unknowns, so doubling changes nothing
    there, and they are too quiet to show in any norm over the mesh. So each is judged alone.
    """

    def sizes(batch: Array) -> Array:
        return np.linalg.norm(batch, axis=1)

    # The modes take little of such an unknown's load. That holds next to a support too, but
    # there each doubling takes away much of the static response that is left.
    untaken = sizes(loads.white - now.rest) < sizes(loads.white) / 2
    static = sizes(now.left_out)
    stalled = sizes(now.left_out - first.left_out) < _STALLED * static

    # An oscillator with the static response r has the variance r^2 k / (2 c). Here k r is the load
    # that is left, and c r the damping force. Dashpots elsewhere damp it as they do other modes.
    least_rate = np.diag(now.oscillators.damping).min()
    local = sizes(system.apply("damping", now.left_out))
    damping = np.maximum(local, least_rate * system.diagonal("mass") * static)
    variances = now.mean_squares.nodes["u"]
    matters = static**2 * sizes(now.rest) > 2 * damping * (2 * _OVER_MESH * variances)
    return any(system.layout.comm.allgather(bool((untaken & stalled & matters).any())))
