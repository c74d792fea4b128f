"""Mean squares under white noise, which reaches every mode."""

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._spectra.eigen import Eigensolver
from sewave._spectra.linear import LinearSystem
from sewave._spectra.loads import RandomLoads
from sewave._spectra.outputs import MeanSquares, Outputs
from sewave._spectra.reduction import Reduced

_FIRST = 16  # modes
_ALL_MODES = {True: 2000, False: 400}  # the most unknowns, by whether damping leaves modes apart
_AT_POINTS, _OVER_MESH = 0.0025, 0.01  # the change in RMS values at which doubling stops


def white_mean_squares(
    system: LinearSystem, solver: Eigensolver, loads: RandomLoads, outputs: Outputs
) -> tuple[MeanSquares, Array, set[str]]:
    """Sum over all modes of a small system, or over twice as many until little changes.

    Returns:
        The mean squares, the variance of each mode, and the names whose values have not settled.
    """
    count, before = min(_FIRST, system.size), None
    compliance = system.layout.total(np.array([np.sum(loads.white * solver.static(loads.white))]))
    solver.find(min(2 * count, system.size))  # one search costs less than two
    while True:
        solver.find(count)
        model = Reduced(system, solver, loads, count)
        oscillators, modal = model.oscillators, model.white_loads()
        model.require_damping((0, np.inf))
        if count < system.size <= _ALL_MODES[oscillators.uncoupled]:
            count = system.size
            continue
        covariance = oscillators.covariance(modal)
        now = outputs.mean_squares(solver.vectors[:, :count], covariance)
        variances = np.diag(covariance)[:count]
        if count == system.size:
            return now, variances, set()
        if before is not None:
            changes = _changes(system, before, now)
            # The static compliance that the modes leave out bounds the variance that they do.
            rest = compliance[0] - np.sum(modal**2 / oscillators.values[:, None])
            bound = rest / (2 * np.diag(oscillators.damping)[count // 2 :].mean())
            changes["u"] = max(changes["u"], bound / variances.sum() / 2 / _OVER_MESH)
            unsettled = {name for name, change in changes.items() if not change <= 1}
            if unsettled <= {"v"}:
                return now, variances, unsettled
            if 2 * count > solver.affordable:
                warn_of_run(
                    f"white noise reaches modes beyond the lowest {count}, so the RMS of "
                    f"{sorted(unsettled - {'v'})} has not settled, and may grow as the mesh is "
                    "refined: give the load a band, with sewave.RandomSignal"
                )
                return now, variances, unsettled
        count, before = 2 * count, now


def _changes(system: LinearSystem, before: MeanSquares, now: MeanSquares) -> dict[str, float]:
    """Return how much each output's RMS values changed, in units of their tolerance."""
    changes = {}
    for name, nodal in now.nodes.items():
        gaps = (np.sqrt(nodal) - np.sqrt(before.nodes[name])) ** 2
        gap, size, nodes = system.layout.total(np.array([gaps.sum(), nodal.sum(), nodal.size]))
        changes[name] = np.sqrt(gap / size) / _OVER_MESH if size else 0.0
        if name in now.points and size:
            rms, old = np.sqrt(now.points[name]), np.sqrt(before.points[name])
            scale = np.maximum(rms, 0.01 * np.sqrt(size / nodes))  # some values vanish
            changes[name] = max(changes[name], np.max(abs(rms - old) / scale) / _AT_POINTS)
    return changes
