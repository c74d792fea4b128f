"""The stationary response of a linear problem to random loads, without sampling."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array
from sewave._base.display import MOST_ROWS, Summary, Table
from sewave._base.errors import warn_of_input, warn_of_run
from sewave._model.problem import Problem, equation_of
from sewave._model.snapshot import Snapshot
from sewave._noise.signals import RandomSignal, psd_of
from sewave._results.result import Result
from sewave._results.settings import Settings, settings_of
from sewave._sampling.quantities import Quantities
from sewave._spectra.eigen import Eigensolver
from sewave._spectra.frequencies import (
    follows_fringes,
    fringe_factors,
    quadrature,
    warn_of_missed_peaks,
)
from sewave._spectra.linear import LinearSystem
from sewave._spectra.loads import ADVICE, RandomLoads, check_stationary, random_loads
from sewave._spectra.outputs import Outputs, real_parts
from sewave._spectra.reduction import MARGIN, Reduced
from sewave._spectra.white import sum_white_noise

_SHOWN_MODES = 200  # the most whose peaks the chosen frequencies resolve under white noise
_AT_ONCE = 2048  # frequencies


@dataclass(frozen=True, eq=False)
class StationaryResponse(Result):
    """Spectra and RMS values by name: "u", "v" and each quantity.

    RMS values are over all frequencies, whichever ones the PSDs are given at. Under white noise
    "v" has them only if its sum over the modes has settled.

    Attributes:
        frequencies: In Hz.
        psd: One-sided PSDs per Hz at the receivers, of shape (frequencies, points, *shape).
        rms: RMS values at the receivers, of shape (points, *shape).
        fields: RMS values over the mesh, as Functions. A quantity's may jump between cells.
        settings: The elements that were used.
    """

    frequencies: Array
    psd: dict[str, Array]
    rms: dict[str, Array]
    fields: dict[str, fem.Function]
    settings: Settings = field(default_factory=dict)

    def _summary(self) -> Summary:
        rows, many = [], sum(map(len, self.rms.values())) > MOST_ROWS
        for name, rms in self.rms.items():
            loudest = [int(np.unravel_index(rms.argmax(), rms.shape)[0])] if many else []
            for point in loudest or range(len(rms)):
                psd = self.psd[name][:, point].reshape(len(self.frequencies), -1).sum(axis=1)
                text = ", ".join(f"{value:.5g}" for value in np.ravel(rms[point]))
                rows.append([name, point, text, f"{self.frequencies[psd.argmax()]:.5g}"])
        count = len(self.frequencies)
        ends = f"from {self.frequencies.min():.5g} to {self.frequencies.max():.5g} Hz"
        return Summary(
            f"Stationary response at {count:,} frequenc{'y' if count == 1 else 'ies'} {ends}",
            [
                Table(
                    ["name", "largest at receiver" if many else "receiver", "RMS", "peak (Hz)"],
                    rows,
                ),
                f"RMS fields: {', '.join(map(repr, self.fields))}",
            ],
        )


def stationary_response(
    problem: Problem,
    frequencies: ArrayLike | None = None,
    *,
    receivers: ArrayLike | None = None,
    quantities: Quantities | None = None,
) -> StationaryResponse:
    """Return what a linear, damped problem settles to under stationary random loads.

    The loads are white noise that is free of u and t, and `RandomSignal`s wherever they stand.
    Constant loads and initial data only shift the mean, and are left out. All ranks that hold the
    mesh call it.

    Args:
        problem: The same as for `monte_carlo`.
        frequencies: Where to give the PSDs, in Hz. By default they are chosen to resolve every
            peak. A warning names the peaks that given ones miss.
        receivers: Points at which to give PSDs and RMS values.
        quantities: Functions of (u, v, a) by name, where a is the absolute acceleration. Each is
            linear or, like von Mises stress, the root of a quadratic form. A root's PSD is the
            equivalent one: it integrates to the mean square, and is not the spectrum of the root's
            own history.

    Raises:
        ValueError: If the problem is nonlinear, undamped or not stationary.
    """
    given = None if frequencies is None else _checked(frequencies)
    snapshot = Snapshot(equation_of(problem))
    equation = snapshot.equation
    check_stationary(equation)
    if equation.damping is None:
        raise ValueError(
            "the problem is undamped, so its response grows without end: give the Material "
            "rayleigh=, or sample it with sewave.monte_carlo"
        )
    system = LinearSystem(equation, ADVICE, damped=True)
    loads = random_loads(system.operators)
    outputs = Outputs(system, snapshot, receivers, quantities)
    if outputs.accelerates:
        equation.require_acceleration()

    ends = [end for signal in loads.signals for end in signal.band]
    parts, beyond = [], []
    unsettled: set[str] = set()
    with Eigensolver(system) as solver:
        if loads.white.shape[1]:
            white, unsettled = sum_white_noise(system, solver, loads, outputs)
            parts.append(white.mean_squares)
            ends += [0.0, _highest_shown(solver.values, white.variances, system.size)]
            beyond = [] if given is None else [given.max()]
        band = min(ends), max(ends + beyond)
        model = _model(system, solver, loads, band)
    grid = model.frequencies((min(ends), max(ends)))
    if loads.signals:
        parts.append(outputs.mean_squares(model.shapes(), _covariance(model, loads, grid)))
    psd = outputs.spectra(model, grid)
    if not follows_fringes(grid, model.delay):
        warn_of_run(
            f"a RandomSignal is used twice, {model.delay:.3g} apart in time, so the PSD has "
            f"fringes every {1 / model.delay:.3g} Hz, which are too many to follow. Its values and "
            "the RMS values hold, but do not integrate it over its frequencies"
        )
    elif given is not None:
        warn_of_missed_peaks(given, grid, psd)
    if given is not None:
        psd = outputs.spectra(model, given)

    total = sum(parts[1:], parts[0])
    names = [name for name in total.nodes if name != "v" or "v" not in unsettled]
    return StationaryResponse(
        frequencies=grid if given is None else given,
        psd=psd,
        rms={name: np.sqrt(total.points[name]) for name in names if name in total.points},
        fields={name: outputs.function(name, np.sqrt(total.nodes[name])) for name in names},
        settings=settings_of(equation),
    )


def _checked(frequencies: ArrayLike) -> Array:
    values = np.atleast_1d(finite_array("frequencies", frequencies))
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"frequencies must be a list of numbers in Hz, got shape {values.shape}")
    if values.min() < 0:
        raise ValueError(f"frequencies must not be negative, got {values.min():g}")
    return values


def _highest_shown(values: Array, variances: Array, size: int) -> float:
    """Return a frequency below which white noise causes nearly all of the displacement."""
    hertz = np.sqrt(values) / (2 * np.pi)
    last = int(np.searchsorted(np.cumsum(variances), (1 - 1e-4) * variances.sum()))
    highest = 8 * hertz[min(last, len(variances) - 1)]
    if size > _SHOWN_MODES:
        highest = min(highest, hertz[:_SHOWN_MODES][-1] / (1.001 * MARGIN))
    return float(highest)


def _model(
    system: LinearSystem, solver: Eigensolver, loads: RandomLoads, band: tuple[float, float]
) -> Reduced:
    """Return a reduced system that answers as the full one does over a band."""
    model = Reduced(system, solver, loads, solver.reach(MARGIN * band[1]))
    model.require_damping(band)
    model.refine(band)
    model.require_damping(band)
    if solver.values[0] == 0:
        warn_of_input(
            "nothing holds the body: in a run from rest u keeps a random offset, which the "
            "stationary response leaves out"
        )
    return model


def _covariance(model: Reduced, loads: RandomLoads, grid: Array) -> Array:
    """Return the covariance that the signals give the weights of the shapes in u, v and a."""
    covariance = np.zeros(())
    for signal in loads.signals:
        points, weights = quadrature(grid, psd_of(signal))
        for start in range(0, len(points), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            covariance = covariance + _products(model, signal, grid, points[part], weights[part])
    return covariance


def _products(
    model: Reduced, signal: RandomSignal, grid: Array, points: Array, weights: Array
) -> Array:
    """Return what some points of the quadrature add to the covariance."""

    def response(lead: float | None) -> np.ndarray:
        return np.vstack(model.respond(signal, points, lead)) * np.sqrt(weights)

    if follows_fringes(grid, model.delay):
        columns = real_parts(response(None))
        return columns @ columns.T
    # The response to each use of the signal is smooth. Only the products of two have fringes.
    responses = {lead: response(lead) for lead in model.leads(signal)}
    total = np.zeros(())
    for lead, own in responses.items():
        others = [z * fringe_factors(grid, points, other - lead) for other, z in responses.items()]
        total = total + real_parts(own) @ real_parts(np.sum(others, axis=0)).T
    return total
