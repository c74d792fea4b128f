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
from sewave._mesh.parts import owned_cells
from sewave._mesh.spaces import new_function
from sewave._model.equation import Equation
from sewave._model.expressions import depends_on, is_zero
from sewave._noise.variable import Law
from sewave._stepping.engine import Engine
from sewave._systems.inputs import Values
from sewave._systems.system import System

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
            self._drawn = [s for s in engine.operators.inputs.symbols if depends_on(springs, [s])]
            laws = [use.symbols[0] for use in equation.clock.signals if isinstance(use.signal, Law)]
            self._random |= equation.holds_random_field([springs]) or depends_on(springs, laws)
            self._varies = depends_on(springs, [equation.clock.time])

    def longest(
        self, enough: float = math.inf, T: float = 0.0, values: Values | None = None
    ) -> Array:
        """Return a stable step for each lane: nearly the longest, or else at least `enough`.

        A drift that changes is looked at from 0 to `T`. Random fields have these `values`.
        """
        limit, times = self._engine.scheme.stability_limit, np.linspace(0.0, T, _TIMES)
        times = times if self._varies else times[:1]
        springs = np.max([self._springs(t, values) for t in times], axis=0)
        for highest in _eigenvalue_bounds(self._engine.system):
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

    def check_samples(self, values: Values) -> None:
        """If it does differ, raise a `LaneFailure` for a sample that is too fast."""
        if self._limited and self._random:
            self._check(values.draw.batch.T, values.draw.batch.steps, values)

    def _check(self, T: float, steps: int, values: Values | None = None) -> None:
        longest = self.longest(T / steps, T, values) * (1 + 1e-7)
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

    def _springs(self, time: float, values: Values | None) -> Array:
        """Return the highest squared frequency of the drift alone, at u = 0, for each lane."""
        engine, highest = self._engine, np.zeros(self._engine.lanes if self._random else 1)
        if self._tabulate is None:
            return highest
        engine.equation.clock.time.value = time
        cells = np.arange(owned_cells(engine.equation.mesh))
        for lane in range(len(highest)):
            if values is not None:
                values.assign(self._drawn, lane)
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


def _eigenvalue_bounds(system: System) -> Iterator[Array]:
    """Yield ever closer upper bounds on each lane's highest eigenvalue of M^-1 K.

    Lanczos's estimate is from below. After k steps from a random start of size n, it is short by
    more than the share e with a chance of at most 1.648 sqrt(n) exp(-sqrt(e) (2 k - 1)), whatever
    the spectrum (Kuczynski and Wozniakowski, 1992).
    """
    size = system.equation.unknowns
    exponent, goal = math.log(1.648 * math.sqrt(size) / _RISK), 0.5
    diagonal: list[Array] = []
    below: list[Array] = []
    for k, (alpha, beta) in enumerate(_lanczos(system), start=1):
        diagonal.append(alpha)
        if (share := (exponent / (2 * k - 1)) ** 2) <= goal:
            matrices, i = np.zeros((system.lanes, k, k)), np.arange(k)
            matrices[:, i, i], matrices[:, i[1:], i[:-1]] = (
                np.transpose(diagonal),
                np.transpose(below),
            )
            yield np.linalg.eigvalsh(matrices)[:, -1] / (1 - share)
            if share <= _MARGIN:
                return
            goal = max(0.75 * share, _MARGIN)
        below.append(beta)


def _lanczos(system: System) -> Iterator[tuple[Array, Array]]:
    """Yield the diagonal and subdiagonal entries of each lane's tridiagonal matrix."""
    constraint, solve = system.constraint, system.solver({"mass": 1.0})
    generator, load = np.random.default_rng(constraint.comm.rank), system.zeros()
    load[:] = generator.standard_normal((constraint.rows, 1))
    load[:] = np.sqrt(abs(system.multiply("mass", load)))  # so that light nodes count no more
    load *= generator.standard_normal((constraint.rows, 1))
    # Each vector is a field with M field = load, and has a unit mass once it is scaled.
    field = solve(constraint.restrict(load))
    scale = _reciprocal(np.sqrt(system.dots(field, load)), 0.0)
    old_load, old_weight = load, np.zeros(system.lanes)
    while True:
        field = system.combine_lanes([(scale, field)])
        product = system.multiply(system.equation.instant, field)
        alpha = system.dots(field, product)
        terms = [(np.ones(system.lanes), product), (-alpha * scale, load), (-old_weight, old_load)]
        old_load, load = load, constraint.restrict(system.combine_lanes(terms))
        field = solve(load)
        beta = np.sqrt(abs(system.dots(field, load)))
        old_weight, scale = beta * scale, _reciprocal(beta, 1e-8 * abs(alpha))
        yield alpha, beta


def _reciprocal(values: Array, least: Array | float) -> Array:
    """Return 0 for a vector that has vanished, which ends its lane's iteration."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > least)
