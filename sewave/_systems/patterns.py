"""Loads that are sums of patterns in space times amplitudes in time, assembled once."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_matrix
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._linalg.vectors import FewRows, Outer, Vector
from sewave._mesh.layout import Layout, empty
from sewave._model.equation import Wavelet
from sewave._model.evaluation import Evaluator
from sewave._model.expressions import Kinds, component, terminals
from sewave._systems.inputs import Draw, Values

_MOST_COLUMNS = 16  # of a load that is handed on as an `Outer`
_TABLE = 2**16  # numbers: the weights are worked out for as many steps at once as fit in these


class Factor(NamedTuple):
    """A function of the time and the signals, perhaps times one entry of an increment."""

    time: Expr | Wavelet
    increment: Expr | None = None


class Entry(NamedTuple):
    """One product: a nodal vector, in one component, times a number and a factor."""

    vector: int
    component: int
    factor: Factor
    scale: float = 1.0


class Patterns:
    """The load `columns @ weights(values)`, where the weights are `mixing @` the factors.

    Args:
        layout: The rows.
        nodal: Vectors on the owned nodes, as columns. They are sparse if they load few nodes.
        entries: The products that the load is the sum of.
        kinds: The symbols that change.
    """

    def __init__(
        self, layout: Layout, nodal: Array | csr_matrix, entries: Sequence[Entry], kinds: Kinds
    ) -> None:
        self._size, self._nodal = layout.components, nodal
        numbers: dict[Factor, int] = {}
        factors = [numbers.setdefault(entry.factor, len(numbers)) for entry in entries]
        pairs = [self._size * entry.vector + entry.component for entry in entries]
        shape = self._size * nodal.shape[1], len(numbers)
        whole = csr_matrix(([entry.scale for entry in entries], (pairs, factors)), shape=shape)
        self.factors = list(numbers)
        # A column for each factor, or for each (vector, component), whichever are fewer.
        used = np.unique(pairs)
        if len(used) < len(numbers):
            self._spread = scipy.sparse.identity(shape[0], format="csr")[:, used]
            self.mixing: csr_matrix = whole[used]
        else:
            self._spread = whole
            self.mixing = scipy.sparse.identity(len(numbers), format="csr")

        times = list(dict.fromkeys(factor.time for factor in self.factors))
        self._wavelets = [time for time in times if isinstance(time, Wavelet)]
        formulas = [time for time in times if not isinstance(time, Wavelet)]
        leaves = {leaf for formula in formulas for leaf in terminals(formula)}
        self._symbols = [symbol for symbol in kinds if symbol in leaves]
        self._formulas = Evaluator(formulas, self._symbols)
        places = {time: k for k, time in enumerate([*self._wavelets, *formulas])}
        self._times = [places[factor.time] for factor in self.factors]
        self._increments: dict[Expr, tuple[list[int], list[int]]] = {}
        for k, factor in enumerate(self.factors):
            if factor.increment is not None:
                symbol, (mode,) = component(factor.increment)
                own, modes = self._increments.setdefault(symbol, ([], []))
                own.append(k)
                modes.append(mode)

    @cached_property
    def columns(self) -> Array | csr_matrix:
        """The patterns, on the owned rows."""
        nodes, vectors = self._nodal.shape
        if isinstance(self._nodal, np.ndarray):
            spread = self._spread.toarray().reshape(vectors, -1)
            return (self._nodal @ spread).reshape(nodes * self._size, self.mixing.shape[0])
        return scipy.sparse.kron(self._nodal, np.eye(self._size), format="csr") @ self._spread

    @cached_property
    def _loaded(self) -> tuple[np.ndarray, csr_matrix]:
        columns = csr_matrix(self.columns)
        rows = np.flatnonzero(np.diff(columns.indptr))
        return rows, columns[rows]

    def __call__(self, values: Values) -> Vector:
        """Return the load at one step."""
        weights = self.weights(values)
        if not isinstance(self._nodal, np.ndarray):
            rows, columns = self._loaded
            return FewRows(rows, columns @ weights)
        if len(weights) <= _MOST_COLUMNS:
            return Outer(self.columns, weights)
        # Components share their vectors, which saves a part of a long sum.
        (nodes, vectors), lanes = self._nodal.shape, weights.shape[1]
        load = empty(nodes * self._size, lanes)
        by_vector = (self._spread @ weights).reshape(vectors, -1)
        np.matmul(self._nodal, by_vector, out=load.reshape(nodes, self._size * lanes))
        return load

    def weights(self, values: Values) -> Array:
        """Return that of each column, as (columns, lanes)."""
        draw, step = values.draw, values.step
        start, table = draw.tables.get(self, (0, ()))
        if not start <= step < start + len(table):
            stop = step + 1 + _TABLE // (draw.batch.lanes * len(self.factors))
            start, table = draw.tables[self] = step, self.table(draw, step, stop)
        return table[step - start]

    def table(self, draw: Draw, start: int, stop: int) -> Array:
        """Return the weights at some steps, as far as the run goes, as (steps, columns, lanes)."""
        lanes, last = draw.batch.lanes, draw.batch.steps - bool(self._increments)
        stop = min(stop, last + 1)
        factors = self.in_time(draw, slice(start, stop))
        factors = np.array(np.broadcast_to(factors, (*factors.shape[:2], lanes)))
        for symbol, (own, modes) in self._increments.items():
            factors[own] *= draw.history(symbol)[start:stop, modes].swapaxes(0, 1)
        weights = (self.mixing @ factors.reshape(len(factors), -1)).reshape(-1, stop - start, lanes)
        return np.ascontiguousarray(weights.swapaxes(0, 1))

    def in_time(self, draw: Draw, steps: slice) -> Array:
        """Return the factors without their increments, as (factors, steps, lanes or 1)."""
        count = len(draw.times[steps])
        histories = [draw.history(symbol)[steps].reshape(count, -1) for symbol in self._symbols]
        found = [draw.inputs.wavelet(each, draw.times)[steps, None] for each in self._wavelets]
        found += self._formulas(histories)
        times = np.empty((len(found), count, max([1, *(each.shape[1] for each in histories)])))
        for row, values in zip(times, found, strict=True):
            row[:] = values
        return times[self._times]
