"""Mean squares under white noise, which reaches every mode."""

from dataclasses import dataclass, replace

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._spectra.loads import RandomLoads
from sewave._spectra.outputs import Outputs
from sewave._spectra.reduction import Reduced
from sewave._systems.modal.eigen import Eigensolver
from sewave._systems.modal.linear import LinearSystem

_FIRST = 16  # modes
# The most unknowns whose modes are all taken. Damping that couples them makes that slow, so above
# the second number it is done only if a few modes prove too few.
_ALL_MODES, _ALL_COUPLED_MODES = 2000, 400
_AT_POINTS, _OVER_MESH = 0.0025, 0.01  # the change in RMS values at which doubling stops
_STALLED = 0.2  # a static response that more modes change by less than this share


@dataclass(frozen=True)
class WhiteSum:
    """The response to white noise, summed over a basis.

    Attributes:
        variances: Those of the basis's weights.
        rates: The damping of each of its vectors.
        moments: At the receivers by name, m0 and, where they are known, m1 and m2.
        squares: The mean squares at the nodes, by name.
        unsettled: The names whose values more modes would change.
    """

    variances: Array
    rates: Array
    moments: dict[str, Array]
    squares: dict[str, Array]
    unsettled: frozenset[str] = frozenset()


@dataclass(frozen=True)
class _Truncated:
    """A sum over some modes, the noise that they do not take, and its static response."""

    total: WhiteSum
    rest: Array
    left_out: Array


def summed(model: Reduced, outputs: Outputs, complete: bool) -> WhiteSum:
    """Return the sum over a model's basis. Rates converge slowly, so they need a `complete` one."""
    oscillators, loads = model.oscillators, model.white_loads()
    outputs.look_at(model)
    size, count = len(loads), outputs.shapes.shape[1]

    def padded(covariance: Array) -> Array:
        """The other shapes take no part."""
        rows = (count * np.arange(len(covariance) // size)[:, None] + np.arange(size)).ravel()
        whole = np.zeros((len(covariance) // size * count,) * 2)
        whole[np.ix_(rows, rows)] = covariance
        return whole

    covariance = oscillators.covariance(loads)
    moments = {name: each[None] for name, each in outputs.at_points(padded(covariance)).items()}
    if complete and moments:
        first = outputs.at_points(padded(oscillators.first_moment(loads)), outputs.of_u)
        second = outputs.at_points(padded(covariance[size:, size:]), outputs.of_u)
        for name in first:
            in_hertz = first[name] / (2 * np.pi), second[name] / (2 * np.pi) ** 2
            moments[name] = np.array([moments[name][0], *in_hertz])
    squares = {name: outputs.at_nodes(padded(covariance), name) for name in outputs.fields}
    return WhiteSum(np.diag(covariance)[:size], np.diag(oscillators.damping), moments, squares)


def sum_white_noise(
    system: LinearSystem, solver: Eigensolver, loads: RandomLoads, outputs: Outputs
) -> WhiteSum:
    """Sum over all modes of a small system, or over twice as many until little changes."""

    def reduced(count: int) -> Reduced:
        solver.find(count)
        model = Reduced.on_modes(system, solver, loads, count)
        model.require_damping((0, np.inf))
        return model

    def truncated(model: Reduced) -> _Truncated:
        rest = loads.white - model.basis.products["mass"] @ model.white_loads()
        return _Truncated(summed(model, outputs, complete=False), rest, solver.static(rest))

    count = min(_FIRST, system.size)
    solver.find(min(2 * count, system.size))  # one search costs less than two
    model = reduced(count)
    if system.size <= (_ALL_MODES if model.oscillators.uncoupled else _ALL_COUPLED_MODES):
        return summed(reduced(system.size), outputs, complete=True)

    first = before = truncated(model)
    while True:
        count *= 2
        now = truncated(reduced(count))
        unsettled = _unsettled(system, before, now)
        unreached = _unreached(system, loads, first, now)
        if unsettled <= {"v"} and not unreached:
            return replace(now.total, unsettled=frozenset(unsettled))
        last = 2 * count > solver.affordable
        if system.size <= _ALL_MODES and (unreached or last):
            return summed(reduced(system.size), outputs, complete=True)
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
        return replace(now.total, unsettled=frozenset(outputs.fields))
    warn_of_run(
        f"white noise reaches modes beyond the lowest {count}, so the RMS of "
        f"{sorted(unsettled - {'v'})} has not settled, and may grow as the mesh is "
        f"refined: {advice}"
    )
    return replace(now.total, unsettled=frozenset(unsettled))


def _unsettled(system: LinearSystem, before: _Truncated, now: _Truncated) -> set[str]:
    """Return the names whose RMS values the last doubling of the modes changed."""
    total = system.layout.total
    old, new = before.total, now.total
    names = set()
    for name, nodal in new.squares.items():
        gaps = (np.sqrt(nodal) - np.sqrt(old.squares[name])) ** 2
        gap, size, nodes = total(np.array([gaps.sum(), nodal.sum(), nodal.size]))
        if not gap <= _OVER_MESH**2 * size:
            names.add(name)
        if name in new.moments:
            rms = np.sqrt(new.moments[name][0])
            scale = np.maximum(rms, 0.01 * np.sqrt(size / nodes))  # some values vanish
            if (abs(rms - np.sqrt(old.moments[name][0])) > _AT_POINTS * scale).any():
                names.add(name)

    # A mode's variance is its static compliance over twice its damping. So the compliance that
    # the modes leave out bounds the variance that they do.
    (compliance,) = total(np.array([np.sum(now.rest * now.left_out)]))
    bound = compliance / (2 * new.rates[len(new.rates) // 2 :].mean())
    if bound > 2 * _OVER_MESH * new.variances.sum():
        names.add("u")
    return names


def _unreached(
    system: LinearSystem, loads: RandomLoads, first: _Truncated, now: _Truncated
) -> bool:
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
    least_rate = now.total.rates.min()
    local = sizes(system.apply("damping", now.left_out))
    damping = np.maximum(local, least_rate * system.diagonal(system.matrix("mass")) * static)
    variances = now.total.squares["u"]
    matters = static**2 * sizes(now.rest) > 2 * damping * (2 * _OVER_MESH * variances)
    return any(system.layout.comm.allgather(bool((untaken & stalled & matters).any())))
