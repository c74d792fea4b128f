"""Sums and solves with matrices that couple only the components of one node."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sewave._base.checks import Array
from sewave._kernels.library import c_library, defines, widest
from sewave._linalg.constraint import Constraint
from sewave._linalg.pool import Pool
from sewave._linalg.vectors import FewRows, NodalMatrix, NodalProduct, Outer, Sum, Terms
from sewave._mesh.layout import address

_ENTRY, _ROW, _LANE, _OUTER = range(4)
_MOST_FUSED = 4  # patterns of a load, above which BLAS is the quicker


class Scaled(NamedTuple):
    """weight * diagonal * batch. With no batch, the diagonal multiplies the terms before it.

    A diagonal's shape is (rows, lanes), (rows, 1) or (lanes,). Under one of shape (rows, 1), a
    batch may be the one row (lanes,) that all rows share.
    """

    weight: float
    batch: Array | None
    diagonal: Array | None = None


class Diagonals:
    """The routines of diagonal.c, on batches of the pool's type."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        width = widest(pool.single)
        definitions = defines({"LANES": pool.lanes, "PERIOD": math.lcm(pool.lanes, 4 * width)})
        self._library = c_library("diagonal.c", width, definitions, pool.single)
        self._columns: dict[int, tuple[Array, Array]] = {}  # by the id of the first

    def sum(self, terms: Sequence[Scaled]) -> Array:
        """Return the sum as a new batch."""
        total = self.pool.empty()
        converted: list[Array] = []
        packed = b"".join([self._pack(term, converted) for term in terms])
        self._library.sum(len(terms), packed, total.size, address(total))
        return total

    def total(self, right: Sum, inverse: NodalMatrix | None = None, plus: Terms = ()) -> Array:
        """Return `plus` and the sum, or `inverse` times the sum, in one pass over memory."""
        scale = None if inverse is None else inverse.diagonal
        terms: list[Scaled] = []
        for weight, vector in right:
            if isinstance(vector, NodalProduct):
                terms.append(Scaled(weight, vector.batch, vector.matrix.diagonal))
            elif isinstance(vector, Outer):
                terms += self._outer(weight, vector)
            elif not isinstance(vector, FewRows):
                terms.append(Scaled(weight, vector))
        if scale is not None:
            terms.append(Scaled(1.0, None, scale))
        coupled = inverse is not None and inverse.coupling is not None
        total = self.sum(terms if coupled else [*terms, *(Scaled(*term) for term in plus)])

        # What touches few rows is added afterwards.
        for weight, vector in right:
            if isinstance(vector, FewRows):
                factor = weight if scale is None else weight * scale[vector.rows]
                total[vector.rows] += factor * vector.values
            elif isinstance(vector, NodalProduct):
                self._add_coupling(vector.matrix, Scaled(weight, vector.batch, scale), total)
        if inverse is None or not coupled:
            return total
        self._add_coupling(inverse, Scaled(1.0, total), total)
        return self.sum([Scaled(1.0, total), *(Scaled(*term) for term in plus)]) if plus else total

    def dots(self, a: Array, b: Array, diagonal: Array | None = None) -> Array:
        """Return this rank's part of a . diagonal b, for each lane."""
        result = np.empty(self.pool.lanes)
        converted: list[Array] = []
        term = self._pack(Scaled(1.0, b, diagonal), converted)
        self._library.dots(term, a.size, self._address(a, converted), address(result))
        return result

    def _outer(self, weight: float, load: Outer) -> list[Scaled]:
        if len(load.amplitudes) > _MOST_FUSED:
            return [Scaled(weight, load.batch)]
        if id(load.columns) not in self._columns:
            each = np.ascontiguousarray(load.columns.T[..., None], self.pool.dtype)
            self._columns[id(load.columns)] = load.columns, each
        pairs = zip(load.amplitudes, self._columns[id(load.columns)][1], strict=True)
        return [Scaled(weight, amplitude, column) for amplitude, column in pairs]

    def _add_coupling(self, matrix: NodalMatrix, term: Scaled, total: Array) -> None:
        """Add to `total` the term, with what the matrix's diagonal leaves out before its batch."""
        if matrix.rows is None or matrix.coupling is None:
            return
        converted: list[Array] = []
        nodes, size, _, sets = matrix.coupling.shape
        arrays = address(matrix.rows), self._address(matrix.coupling, converted), address(total)
        self._library.couple(self._pack(term, converted), nodes, size, sets, *arrays)

    def _pack(self, term: Scaled, converted: list[Array]) -> bytes:
        weight, batch, diagonal = term
        first = 0 if batch is None else self._address(batch, converted)
        if diagonal is None:
            return struct.pack("dPPq", weight, first, 0, _ENTRY)
        if batch is not None and batch.ndim == 1:
            each = _OUTER
        elif diagonal.ndim == 1:
            each = _LANE
        else:
            each = _ROW if diagonal.shape[1] < self.pool.lanes else _ENTRY
        return struct.pack("dPPq", weight, first, self._address(diagonal, converted), each)

    def _address(self, array: Array, converted: list[Array]) -> int:
        """Return where C finds an array in the right type. `converted` keeps any copy alive."""
        converted.append(np.ascontiguousarray(array, self.pool.dtype))
        return address(converted[-1])


def nodal_sum(parts: Sequence[tuple[float, NodalMatrix]]) -> NodalMatrix:
    """Return a weighted sum of nodal matrices."""
    diagonal = np.asarray(sum(weight * matrix.diagonal for weight, matrix in parts))
    coupled = [
        (matrix.rows, weight * matrix.coupling)
        for weight, matrix in parts
        if matrix.rows is not None and matrix.coupling is not None
    ]
    if not coupled:
        return NodalMatrix(diagonal)
    rows = np.unique(np.concatenate([rows for rows, _ in coupled]), axis=0)
    sets = max(blocks.shape[3] for _, blocks in coupled)
    coupling = np.zeros((*rows.shape, rows.shape[1], sets))
    for own, blocks in coupled:
        coupling[np.searchsorted(rows[:, 0], own[:, 0])] += blocks
    return NodalMatrix(diagonal, rows, coupling)


class NodalSolver:
    """Solves with a nodal matrix. Under ties it must be diagonal, and they must be copies."""

    name = "diagonal"

    def __init__(self, diagonals: Diagonals, matrix: NodalMatrix, constraint: Constraint) -> None:
        self._diagonals, self._constraint = diagonals, constraint
        diagonal = constraint.restrict(matrix.diagonal.astype(float))
        inverse = np.divide(1, diagonal, where=diagonal != 0, out=np.zeros_like(diagonal))
        self._inverse = NodalMatrix(inverse.astype(diagonals.pool.dtype))
        if matrix.rows is None or matrix.coupling is None:
            return
        rows, identity = matrix.rows, np.eye(matrix.rows.shape[1])[..., None]
        free = ~np.isin(rows, constraint.held)
        both = (free[:, None] & free[:, :, None])[..., None]
        own = matrix.diagonal[rows][:, None]
        blocks = np.moveaxis(matrix.coupling * both + identity * own, 3, 1)
        inverses = np.moveaxis(np.linalg.inv(blocks), 1, 3)
        # This coupling corrects what the diagonal alone gives.
        coupling = np.ascontiguousarray((inverses * own - identity) * both, diagonals.pool.dtype)
        self._inverse = NodalMatrix(self._inverse.diagonal, rows, coupling)

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions, which are zero in held rows."""
        return self.fused([(1.0, right)])

    def fused(self, right: Sum, plus: Terms = ()) -> Array:
        """Return `plus` and the solution for a right side that, with no ties, is never stored."""
        diagonals, constraint = self._diagonals, self._constraint
        if not constraint.tied:
            return diagonals.total(right, self._inverse, plus)
        load = constraint.restrict(diagonals.total(right))
        solution = constraint.extend(diagonals.total([(1.0, load)], self._inverse))
        return diagonals.total([(1.0, solution), *plus]) if plus else solution
