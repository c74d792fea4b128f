"""The stationary response of a linear problem to random loads, without sampling."""

import functools
from collections.abc import Callable

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array
from sewave._base.errors import warn_of_input, warn_of_run
from sewave._model.problem import Problem, equation_of
from sewave._model.snapshot import Snapshot
from sewave._noise.signals import RandomSignal, psd_of
from sewave._results.settings import describe_basis, settings_of
from sewave._sampling.quantities import Quantities
from sewave._spectra.frequencies import (
    follows_fringes,
    fringe_factors,
    quadrature,
    warn_of_missed_peaks,
)
from sewave._spectra.loads import ADVICE, RandomLoads, check_stationary, random_loads
from sewave._spectra.outputs import Outputs, real_parts
from sewave._spectra.reduction import MARGIN, Reduced, level
from sewave._spectra.response import MomentFields, StationaryResponse, Transfer, marks_of
from sewave._spectra.white import WhiteSum, sum_white_noise, summed
from sewave._stepping.bands import warn_of_cut_off, warn_of_signals_outside
from sewave._systems.modal.eigen import Eigensolver
from sewave._systems.modal.linear import LinearSystem, require_linear
from sewave._systems.modal.projection import Projection, projection_of
from sewave._systems.operators import Operators

__all__ = ["StationaryResponse", "stationary_response"]  # pickles of 0.2.0 name the class here

_SHOWN_MODES = 200  # the most whose peaks the chosen frequencies resolve under white noise
_AT_ONCE = 2048  # frequencies
_POWERS = (0, 1, 2, 4)  # of the frequency, in the moments that peaks and lives need
_MOST_TRANSFERS = 2**24  # numbers
Band = tuple[float, float]


def stationary_response(
    problem: Problem,
    frequencies: ArrayLike | None = None,
    *,
    receivers: ArrayLike | None = None,
    quantities: Quantities | None = None,
) -> StationaryResponse:
    """Return what a linear, damped problem settles to under stationary random loads.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 10)
        >>> shaker = sewave.RandomSignal([(0.1, 1.0), (2.0, 1.0)])
        >>> string = sewave.Problem(
        ...     mesh,
        ...     sewave.Material(lam=0.0, shear=1.0),
        ...     scalar=True,
        ...     degree=2,
        ...     base_acceleration=shaker,
        ...     basis=sewave.Modal(up_to=3.0, damping=0.02),
        ... )
        >>> response = sewave.stationary_response(string, receivers=[[0.5]])
        >>> response.crossing_rate["u"].round(1).tolist()
        [0.5]

    The loads are white noise that is free of u and t, and `RandomSignal`s wherever they stand.
    Constant loads and initial data only shift the mean, and are left out. All ranks that hold the
    mesh call it.

    Args:
        problem: The same as for `monte_carlo`.
        frequencies: Where to give the PSDs, in Hz. By default they are chosen to resolve every
            peak. A warning names the peaks that given ones miss.
        receivers: Points at which to give PSDs and RMS values.
        quantities: By name, `Reaction`s and functions of (u, v, a), where a is the absolute
            acceleration. Each is linear or, like von Mises stress, the root of a quadratic form. A
            root's PSD is the equivalent one: it integrates to the mean square, and is not the
            spectrum of the root's own history.

    Raises:
        ValueError: If the problem is nonlinear, undamped or not stationary.
    """
    given = None if frequencies is None else _checked(frequencies)
    snapshot = Snapshot(equation_of(problem))
    equation = snapshot.equation
    check_stationary(equation)
    warn_of_signals_outside(equation)
    operators = Operators(equation)
    require_linear(operators, ADVICE)
    system, loads = LinearSystem(operators), random_loads(operators)
    outputs = Outputs(operators, snapshot, receivers, quantities)
    if outputs.accelerates:
        equation.require_acceleration()

    settings = settings_of(equation)
    if equation.basis is None:
        model, white, shown = _on_mesh(system, loads, outputs, given)
    else:
        projection = projection_of(equation_of(problem))
        model, white, shown = _on_basis(system, loads, outputs, projection)
        settings["basis"] = describe_basis(projection)
    if model.oscillators.values[0] == 0:
        warn_of_input(
            "nothing holds the body: in a run from rest u keeps a random offset, which the "
            "stationary response leaves out"
        )
    outputs.look_at(model)
    grid = model.frequencies(shown)
    psd, transfers = _spectra(model, outputs, grid)
    if not follows_fringes(grid, model.delay):
        warn_of_run(
            f"a RandomSignal is used twice, {model.delay:.3g} apart in time, so the PSD has "
            f"fringes every {1 / model.delay:.3g} Hz, which are too many to follow. Its values and "
            "the RMS values hold, but do not integrate it over its frequencies"
        )
    elif given is not None:
        warn_of_missed_peaks(given, grid, psd)
    if given is not None:
        psd, transfers = _spectra(model, outputs, given)

    covariances = _covariances(model, loads, grid) if loads.signals else None
    moments, squares = _moments(outputs, covariances, white)
    names = [n for n in [*squares, *moments] if not (white and n == "v" and "v" in white.unsettled)]
    rated = {name: each for name, each in moments.items() if len(each) > 2}
    maps: dict[str, Callable[[], MomentFields]] = {}
    if covariances is not None and white is None:
        for name in squares:
            space = outputs.space(name)
            maps[name] = functools.partial(_moment_fields, space, outputs, covariances, name)
    response = StationaryResponse(
        frequencies=grid if given is None else given,
        psd=psd,
        rms={name: np.sqrt(moments[name][0]) for name in moments if name in names},
        fields={n: outputs.function(n, np.sqrt(squares[n]), "RMS") for n in squares if n in names},
        settings=settings,
        crossing_rate={n: np.sqrt(m[2] / np.where(m[0] > 0, m[0], 1)) for n, m in rated.items()},
        _moments=rated,
        _moment_fields=maps,
        _transfers=transfers,
    )
    response._signals.extend(loads.signals)  # noqa: SLF001  (no argument, so that it is not saved)
    return response


def _checked(frequencies: ArrayLike) -> Array:
    values = np.atleast_1d(finite_array("frequencies", frequencies))
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"frequencies must be a list of numbers in Hz, got shape {values.shape}")
    if values.min() < 0:
        raise ValueError(f"frequencies must not be negative, got {values.min():g}")
    return values


def _on_mesh(
    system: LinearSystem, loads: RandomLoads, outputs: Outputs, given: Array | None
) -> tuple[Reduced, WhiteSum | None, Band]:
    """Return a model that answers as the full one does, any white noise's sum, and their band."""
    ends, white, beyond = loads.ends, None, []
    with Eigensolver(system) as solver:
        if loads.white.shape[1]:
            white = sum_white_noise(system, solver, loads, outputs)
            ends += [0.0, _highest_shown(solver.values, white.variances, system.size)]
            beyond = [] if given is None else [given.max()]
        band = min(ends), max(ends + beyond)
        model = Reduced.on_modes(system, solver, loads, solver.reach(MARGIN * band[1]))
        model.require_damping(band)
        model.refine(solver, band)
    model.require_damping(band)
    return model, white, (min(ends), max(ends))


def _on_basis(
    system: LinearSystem, loads: RandomLoads, outputs: Outputs, projection: Projection
) -> tuple[Reduced, WhiteSum | None, Band]:
    """Return the same for the user's own basis."""
    ends, white = loads.ends, None
    warn_of_cut_off(projection.cut_off, max(ends, default=0.0))
    model = Reduced.on_projection(system, projection, loads)
    if loads.white.shape[1]:
        model.require_damping((0, np.inf))
        white = summed(model, outputs, complete=True)
        ends += [0.0, _highest_shown(projection.values, white.variances, len(projection.values))]
    model.require_damping((min(ends), max(ends)))
    return model, white, (min(ends), max(ends))


def _highest_shown(values: Array, variances: Array, size: int) -> float:
    """Return a frequency below which white noise causes nearly all of the displacement."""
    hertz = np.sqrt(values) / (2 * np.pi)
    last = int(np.searchsorted(np.cumsum(variances), (1 - 1e-4) * variances.sum()))
    highest = 8 * hertz[min(last, len(variances) - 1)]
    if size > _SHOWN_MODES:
        highest = min(highest, hertz[:_SHOWN_MODES][-1] / (1.001 * MARGIN))
    return float(highest)


def _spectra(
    model: Reduced, outputs: Outputs, frequencies: Array
) -> tuple[dict[str, Array], list[Transfer]]:
    """Return the PSDs at the receivers, and each signal's transfer functions."""
    psd: dict[str, Array] = {}
    transfers, room = [], _MOST_TRANSFERS
    for source in model.sources():
        low, high = source.band if isinstance(source, RandomSignal) else (0, np.inf)
        inside = np.flatnonzero((low <= frequencies) & (frequencies <= high))
        # One frequency of the band stands in if none is inside, to give the shapes.
        found = outputs.amplitudes(
            model, source, frequencies[inside] if len(inside) else np.r_[high]
        )
        kept = {}
        for name, values in found.items():
            shape, values = (len(frequencies), *values.shape[1:]), values[: len(inside)]
            powers = (abs(values.T) ** 2 * level(source, frequencies[inside])).T
            psd.setdefault(name, np.zeros(shape))[inside] += powers
            if isinstance(source, RandomSignal) and name in outputs.linear:
                kept[name] = np.full(shape, np.nan, complex)
                kept[name][inside] = values
        if isinstance(source, RandomSignal):
            room -= sum(each.size for each in kept.values())
            transfers.append(Transfer(marks_of(source), kept if room >= 0 else {}))
    return psd, transfers


def _moments(
    outputs: Outputs, covariances: Array | None, white: WhiteSum | None
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return as many moments as are finite at the receivers, and mean squares at the nodes."""
    if covariances is None:
        assert white is not None
        return white.moments, white.squares
    each = [outputs.at_points(covariance) for covariance in covariances]
    moments = {name: np.array([found[name] for found in each]) for name in each[0]}
    squares = {name: outputs.at_nodes(covariances[0], name) for name in outputs.fields}
    if white is not None:
        moments = {name: own + moments[name][: len(own)] for name, own in white.moments.items()}
        squares = {name: own + squares[name] for name, own in white.squares.items()}
    return moments, squares


def _moment_fields(
    space: fem.FunctionSpace, outputs: Outputs, covariances: Array, name: str
) -> MomentFields:
    """Make them on request, since only a life needs them. Saving finds the mesh by `space`."""
    values = (outputs.at_nodes(covariance, name) for covariance in covariances[1:])
    return MomentFields(*(outputs.function(name, each, "moment") for each in values))


def _covariances(model: Reduced, loads: RandomLoads, grid: Array) -> Array:
    """Return the integrals of the state's spectral matrix, times each of `_POWERS` of f."""
    total = np.zeros(())
    for signal in loads.signals:
        points, weights = quadrature(grid, psd_of(signal))
        for start in range(0, len(points), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            for left, right in _factors(model, signal, grid, points[part]):
                scales = (np.tile(weights[part] * points[part] ** k, 2) for k in _POWERS)
                total = total + np.array([(left * scale) @ right.T for scale in scales])
    return total


def _factors(
    model: Reduced, signal: RandomSignal, grid: Array, points: Array
) -> list[tuple[Array, Array]]:
    """Return pairs of columns whose products sum to the spectral matrix, for a unit PSD."""
    if follows_fringes(grid, model.delay):
        columns = real_parts(np.vstack(model.respond(signal, points)))
        return [(columns, columns)]
    # The response to each use of the signal is smooth. Only the products of two have fringes.
    responses = {
        lead: np.vstack(model.respond(signal, points, lead)) for lead in model.leads(signal)
    }
    pairs = []
    for lead, own in responses.items():
        others = [z * fringe_factors(grid, points, other - lead) for other, z in responses.items()]
        pairs.append((real_parts(own), real_parts(np.sum(others, axis=0))))
    return pairs
