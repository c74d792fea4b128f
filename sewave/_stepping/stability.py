"""The longest step that an explicit scheme can take."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.compat import interpolation_points
from sewave._base.errors import LaneFailure
from sewave._base.jit import Tabulator
from sewave._mesh.layout import empty
from sewave._mesh.parts import owned_cells
from sewave._mesh.spaces import new_function
from sewave._model.equation import Equation
from sewave._model.expressions import depends_on, is_zero
from sewave._stepping.engine import Engine
from sewave._systems.inputs import Draw
from sewave._systems.plain import PlainBackend
from sewave._systems.spectral.backend import SpectralBackend

_RISK = 1e-6  # the chance that a bound on the highest eigenvalue is too low
_MARGIN = 0.005  # the share of that eigenvalue that the last bound may lie above it
_TIMES = 17  # at which to look at a drift that changes
_CELLS_AT_ONCE = 2000


class StepLimit:
    """The stability limit of an engine's scheme. Collective."""

    def __init__(self, engine: Engine) -> None:
        self._engine, equation = engine, engine.equation
        self._tabulate, self._random, self._varies = None, equation.random_medium, False
        self._limited = math.isfinite(engine.scheme.stability_limit)
        if self._limited and (springs := _drift_springs(equation)) is not None:
            self._tabulate = Tabulator(equation.mesh, springs, interpolation_points(equation.space))
            self._random |= equation.holds_random_field([springs])
            self._varies = depends_on(springs, [equation.clock.time])

    def longest(self, enough: float = math.inf, T: float = 0.0) -> Array:
        """Return a stable step for each lane: nearly the longest, or else at least `enough`.

        A drift that changes is looked at from 0 to `T`.
        """
        limit, times = self._engine.scheme.stability_limit, np.linspace(0.0, T, _TIMES)
        springs = np.max([self._springs(t) for t in times[: None if self._varies else 1]], axis=0)
        for highest in _eigenvalue_bounds(self._engine.backend):
            with np.errstate(divide="ignore"):
                # No scheme takes a drift to higher order, so its limit is that of Verlet.
                steps = 1 / np.sqrt(highest / limit**2 + springs / 4)
            if steps.min() >= enough:
                break
        return steps

    def check(self, times: Array) -> None:
        """Refuse equal steps that are too long, unless the limit differs between samples."""
        if self._limited and not self._random:
            self._check(times[-1], len(times) - 1)

    def check_samples(self, draw: Draw) -> None:
        """If it does differ, raise a `LaneFailure` for a sample that is too fast."""
        if self._limited and self._random:
            draw.move(0)
            self._check(draw.times[-1], len(draw.times) - 1)

    def _check(self, T: float, steps: int) -> None:
        longest = self.longest(T / steps, T) * (1 + 1e-7)
        if (unstable := longest < T / steps).any():
            lane = int(unstable.argmax())
            cause = (
                f"the step {T / steps:.4g} is too long for {type(self._engine.scheme).__name__}, "
                f"which is stable up to {longest[lane]:.4g}"
            )
            needed = f"at least {math.ceil(T / longest[lane])} steps"
            if self._random:
                raise LaneFailure(lane, f"{cause} in this sample's medium. It needs {needed}")
            raise ValueError(f"{cause} on this mesh: take {needed}")

    def _springs(self, time: float) -> Array:
        """Return the highest squared frequency of the drift alone, at u = 0, for each lane."""
        engine, highest = self._engine, np.zeros(self._engine.lanes if self._random else 1)
        if self._tabulate is None:
            return highest
        engine.equation.clock.time.value = time
        cells = np.arange(owned_cells(engine.equation.mesh))
        for lane in range(len(highest)):
            if self._random:
                engine.operators.inputs.assign(lane)
            for part in np.array_split(cells, 1 + len(cells) // _CELLS_AT_ONCE):
                springs = np.nan_to_num(self._tabulate(part), posinf=0.0, neginf=0.0)
                highest[lane] = np.linalg.eigvalsh(springs).max(initial=highest[lane])
        engine.layout.comm.Allreduce(MPI.IN_PLACE, highest, op=MPI.MAX)
        return highest


def _drift_springs(equation: Equation) -> Expr | None:
    """Return the symmetric part of -dF/du over the density, at u = 0, unless it is zero."""
    if not depends_on(equation.drift, [equation.u]):
        return None
    columns = []
    for unit in np.eye(equation.components):
        shift = new_function(equation.space)  # UFL cannot differentiate grad u along a number
        shift.x.array.reshape(-1, len(unit))[:] = unit
        columns.append(expand_derivatives(ufl.derivative(equation.drift, equation.u, shift)))
    if all(map(is_zero, columns)):
        return None
    slope = ufl.as_tensor([list(column) for column in columns])
    at_rest = ufl.replace(slope, {equation.u: new_function(equation.space)})
    return -ufl.sym(at_rest) / equation.medium.density


def _eigenvalue_bounds(backend: PlainBackend) -> Iterator[Array]:
    """Yield ever closer upper bounds on each lane's highest eigenvalue of M^-1 K.

    Lanczos's estimate is from below. After k steps from a random start of size n, it is short by
    more than the share e with a chance of at most 1.648 sqrt(n) exp(-sqrt(e) (2 k - 1)), whatever
    the spectrum (Kuczynski and Wozniakowski, 1992).
    """
    size = backend.operators.equation.unknowns
    exponent, goal = math.log(1.648 * math.sqrt(size) / _RISK), 0.5
    diagonal: list[Array] = []
    below: list[Array] = []
    for k, (alpha, beta) in enumerate(_lanczos(backend), start=1):
        diagonal.append(alpha)
        if (share := (exponent / (2 * k - 1)) ** 2) <= goal:
            matrices, i = np.zeros((backend.lanes, k, k)), np.arange(k)
            matrices[:, i, i], matrices[:, i[1:], i[:-1]] = (
                np.transpose(diagonal),
                np.transpose(below),
            )
            yield np.linalg.eigvalsh(matrices)[:, -1] / (1 - share)
            if share <= _MARGIN:
                return
            goal = max(0.75 * share, _MARGIN)
        below.append(beta)


def _lanczos(backend: PlainBackend) -> Iterator[tuple[Array, Array]]:
    """Yield the diagonal and subdiagonal entries of each lane's tridiagonal matrix."""
    layout, held, solve = backend.layout, backend.operators.held, backend.solver({"mass": 1.0})
    generator, load = np.random.default_rng(layout.comm.rank), empty(layout.rows, backend.lanes)
    load[:] = generator.standard_normal((layout.rows, 1))
    load[:] = np.sqrt(abs(backend.multiply("mass", load)))  # so that light nodes count no more
    load *= generator.standard_normal((layout.rows, 1))
    load[held] = 0.0
    # Each vector is field * scale, and M field = load.
    field = solve(load)
    scale = _reciprocal(np.sqrt(backend.dots(field, load)), 0.0)
    old_load, old_weight = load, np.zeros(backend.lanes)
    while True:
        product = backend.multiply("stiffness", field)
        alpha = scale**2 * backend.dots(field, product)
        terms = [(scale, product), (-alpha * scale, load), (-old_weight, old_load)]
        old_load, load = load, _combine(backend, terms)
        load[held] = 0.0
        field = solve(load)
        beta = np.sqrt(abs(backend.dots(field, load)))
        old_weight, scale = beta * scale, _reciprocal(beta, 1e-8 * abs(alpha))
        yield alpha, beta


def _combine(backend: PlainBackend, terms: list[tuple[Array, Array]]) -> Array:
    if isinstance(backend, SpectralBackend):
        return backend.combine_lanes(terms)
    return np.sum([weights * batch for weights, batch in terms], axis=0)


def _reciprocal(values: Array, least: Array | float) -> Array:
    """Return 0 for a vector that has vanished, which ends its lane's iteration."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > least)
