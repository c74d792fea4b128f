"""Batches in forms that are cheaper than an array, and what solves for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from sewave._base.checks import Array
from sewave._mesh.layout import empty


@dataclass(frozen=True)
class NodalMatrix:
    """A diagonal, and a few nodes whose components are coupled, as by slanted dashpots.

    Attributes:
        diagonal: Of shape (owned rows, lanes or 1).
        rows: The rows of those nodes, as (nodes, components), or None.
        coupling: Their blocks less the diagonal, as (nodes, components, components, lanes or 1).
    """

    diagonal: Array
    rows: np.ndarray | None = None
    coupling: Array | None = None


class NodalProduct(NamedTuple):
    """A product that is put off, so that a sum can form it in the same pass over memory."""

    matrix: NodalMatrix
    batch: Array


class FewRows(NamedTuple):
    """A batch that is zero but in these rows, as the loads of points and sides are."""

    rows: np.ndarray
    values: Array


@dataclass(frozen=True, eq=False)
class Outer:
    """The batch columns @ amplitudes, of a load with a few patterns in space.

    `columns` is the same array at every step, so that a solver can keep its solution.
    """

    columns: Array
    amplitudes: Array

    @cached_property
    def batch(self) -> Array:
        result = empty(len(self.columns), self.amplitudes.shape[1])
        if len(self.amplitudes) == 1:  # for which BLAS is slow
            return np.multiply(self.columns, self.amplitudes, out=result)
        return np.matmul(self.columns, self.amplitudes, out=result)


Vector: TypeAlias = Array | NodalProduct | FewRows | Outer
Terms: TypeAlias = Sequence[tuple[float, Array]]  # a weighted sum of batches
Sum: TypeAlias = Sequence[tuple[float, Vector]]


class Solver(Protocol):
    """Solves with one matrix, under the constraint.

    Attributes:
        name: What results report.
    """

    name: str

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions, which are zero in held rows. A lane with NaN gives NaN."""
