"""Matrices that couple only the components of one node, such as a spectral element's mass."""

import math
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sewave._base import native
from sewave._base.checks import Array
from sewave._kernels.library import c_library, defines
from sewave._mesh.layout import address
from sewave._systems.spectral.pool import Pool

_ENTRY, _ROW, _LANE = range(3)


class Term(NamedTuple):
    """weight * diagonal * batch. With no batch, the diagonal multiplies the terms before it."""

    weight: float
    batch: Array | None
    diagonal: Array | None = None


class Diagonals:
    """The routines of diagonal.c. A diagonal's shape is (rows, lanes), (rows, 1) or (lanes,)."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._lanes = pool, pool.lanes
        lanes, width = pool.lanes, native.toolchain().width
        definitions = defines({"LANES": lanes, "PERIOD": math.lcm(lanes, 4 * width)})
        self._library = c_library("diagonal.c", width, definitions)

    def sum(self, terms: Sequence[Term]) -> Array:
        """Return the sum as a new batch."""
        total = self._pool.empty()
        self._library.sum(len(terms), b"".join(map(self._pack, terms)), total.size, address(total))
        return total

    def dots(self, a: Array, b: Array, diagonal: Array | None = None) -> Array:
        """Return this rank's part of a . diagonal b, for each lane."""
        result = np.empty(self._lanes)
        self._library.dots(self._pack(Term(1.0, b, diagonal)), a.size, address(a), address(result))
        return result

    def add_coupling(self, matrix: "NodalMatrix", term: Term, total: Array) -> None:
        """Add to `total` the term, with what the matrix's diagonal leaves out before its batch."""
        if matrix.rows is not None and matrix.coupling is not None:
            nodes, size, _, sets = matrix.coupling.shape
            arrays = map(address, (matrix.rows, matrix.coupling, total))
            self._library.couple(self._pack(term), nodes, size, sets, *arrays)

    def _pack(self, term: Term) -> bytes:
        weight, batch, diagonal = term
        first = 0 if batch is None else address(batch)
        if diagonal is None:
            return struct.pack("dPPq", weight, first, 0, 0)
        each = _LANE if diagonal.ndim == 1 else _ROW if diagonal.shape[1] < self._lanes else _ENTRY
        return struct.pack("dPPq", weight, first, address(diagonal), each)


@dataclass(frozen=True)
class NodalMatrix:
    """A diagonal, and a few nodes whose components are coupled by dashpots.

    Attributes:
        diagonal: Of shape (owned rows, lanes or 1).
        rows: The rows of those nodes, as (nodes, components), or None.
        coupling: Their blocks less the diagonal, as (nodes, components, components, lanes or 1).
    """

    diagonal: Array
    rows: np.ndarray | None = None
    coupling: Array | None = None


class NodalSolver:
    """Solves with a weighted sum of such matrices, of which one at most has a coupling."""

    def __init__(
        self, diagonals: Diagonals, parts: Sequence[tuple[float, NodalMatrix]], held: np.ndarray
    ) -> None:
        self._diagonals = diagonals
        diagonal = np.asarray(sum(weight * matrix.diagonal for weight, matrix in parts))
        inverse = np.ascontiguousarray(1 / diagonal)
        inverse[held] = 0.0
        self._inverse = NodalMatrix(inverse)
        for weight, matrix in parts:
            if matrix.rows is not None and matrix.coupling is not None:
                rows, identity = matrix.rows, np.eye(matrix.rows.shape[1])[..., None]
                free, own = ~np.isin(rows, held), diagonal[rows][:, None]
                both = (free[:, None] & free[:, :, None])[..., None]
                blocks = np.moveaxis(weight * matrix.coupling * both + identity * own, 3, 1)
                inverses = np.moveaxis(np.linalg.inv(blocks), 1, 3)
                # This coupling corrects what the diagonal alone gives.
                coupling = np.ascontiguousarray((inverses * own - identity) * both)
                self._inverse = NodalMatrix(inverse, rows, coupling)

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions, which are zero in held rows."""
        return self.fused([(1.0, right)])

    def fused(
        self,
        terms: Iterable[tuple[float, Array]],
        products: Sequence[tuple[float, NodalMatrix, Array]] = (),
        sources: Iterable[tuple[float, np.ndarray, Array]] = (),
        plus: Sequence[tuple[float, Array]] = (),
    ) -> Array:
        """Return `plus` and the solution for a right side that is never stored; see `RightSide`."""
        inverse = self._inverse
        assert not plus or inverse.coupling is None
        solution = self._diagonals.sum(
            [
                *(Term(weight, batch) for weight, batch in terms),
                *(Term(weight, batch, matrix.diagonal) for weight, matrix, batch in products),
                Term(1.0, None, inverse.diagonal),
                *(Term(weight, batch) for weight, batch in plus),
            ]
        )
        for weight, rows, values in sources:
            solution[rows] += weight * inverse.diagonal[rows] * values
        for weight, matrix, batch in products:
            self._diagonals.add_coupling(matrix, Term(weight, batch, inverse.diagonal), solution)
        self._diagonals.add_coupling(inverse, Term(1.0, solution), solution)
        return solution
