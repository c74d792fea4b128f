"""The rows that are no unknowns: those that supports hold, and those that are tied to others.

A batch always has all rows. Those that obey the constraint are x = E y, where E copies the free
rows of y, leaves the held ones at zero and fills in the tied ones. `extend` is E and `restrict` its
transpose, so a constrained solve is `extend` of a solve with E^T A E, of the `restrict`ed load.
"""

from functools import cached_property
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import csr_matrix, spmatrix

from sewave._base.checks import Array
from sewave._linalg.vectors import Solver
from sewave._model.ties import Ties


class Constraint:
    """One rank's view of a constraint. Collective.

    Args:
        comm: The ranks that share the rows.
        numbers: The global number of each local row, owned ones first.
        rows: How many this rank owns.
        held: The owned rows that are held.
        ties: Those of all ranks.

    Attributes:
        eliminated: The owned rows that are held or tied.
        tied: Whether any rank has a tied row.
        size: The number of free rows on all ranks.
    """

    def __init__(
        self, comm: MPI.Comm, numbers: np.ndarray, rows: int, held: np.ndarray, ties: Ties
    ) -> None:
        self.comm, self.rows, self.held, self.tied = comm, rows, held, bool(ties)
        self._numbers = numbers
        self._ends = np.cumsum([0, *comm.allgather(rows)])
        first = self._ends[comm.rank]
        followers = np.array(sorted(ties), dtype=np.int64)
        leaders = np.array(sorted({row for tie in ties.values() for row in tie}), dtype=np.int64)
        self._gone = np.union1d(np.concatenate(comm.allgather(numbers[held])), followers)
        self.size = int(self._ends[-1]) - len(self._gone)

        def own(rows: np.ndarray) -> np.ndarray:
            return np.flatnonzero((first <= rows) & (rows < first + self.rows))

        self.eliminated = self._gone[own(self._gone)] - first
        entries = [(row, other, w) for row, tie in ties.items() for other, w in tie.items()]
        row, other, weight = np.reshape(entries, (-1, 3)).T
        places = np.searchsorted(followers, row), np.searchsorted(leaders, other)
        self._weights = csr_matrix((weight, places), shape=(len(followers), len(leaders)))
        self._followers, self._leaders = followers, leaders
        self._own_weights = self._weights[own(followers)]
        self._own_followers = followers[own(followers)] - first
        self._leader_places = own(leaders)
        self._own_leaders = leaders[self._leader_places] - first

    @cached_property
    def free(self) -> np.ndarray:
        """The owned rows that are unknowns."""
        return np.setdiff1d(np.arange(self.rows), self.eliminated)

    @property
    def copies_only(self) -> bool:
        """Whether each tied row equals one other, so that a diagonal matrix stays diagonal."""
        return bool((np.diff(self._weights.indptr) <= 1).all() and (self._weights.data == 1).all())

    def restrict(self, load: Array) -> Array:
        """Move the load of each tied row to the rows that it follows, and drop that of held rows.

        This and the next change the batch, and return it.
        """
        if self.tied:
            moved = self._total(self._own_weights.T @ load[self._own_followers])
            load[self._own_leaders] += moved[self._leader_places]
        load[self.eliminated] = 0.0
        return load

    def extend(self, batch: Array, held: Array | float = 0.0) -> Array:
        """Give the held rows these values, and the tied rows theirs."""
        batch[self.held] = held
        if self.tied:
            leading = np.zeros((len(self._leaders), batch.shape[1]))
            leading[self._leader_places] = batch[self._own_leaders]
            batch[self._own_followers] = self._own_weights @ self._total(leading)
        return batch

    def lift(self, held: Array) -> Array:
        """Return the batch that has these values in the held rows, and zero in the free ones."""
        return self.extend(np.zeros((self.rows, held.shape[1])), held)

    def _total(self, values: Array) -> Array:
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    @cached_property
    def _E(self) -> csr_matrix:
        """E from all ranks' rows to the local ones."""
        numbers, total = self._numbers, int(self._ends[-1])
        free = np.flatnonzero(~np.isin(numbers, self._gone))
        tied = np.flatnonzero(np.isin(numbers, self._followers))
        weights = self._weights[np.searchsorted(self._followers, numbers[tied])].tocoo()
        moving = ~np.isin(self._leaders[weights.col], self._gone)
        rows = np.r_[free, tied[weights.row[moving]]]
        columns = np.r_[numbers[free], self._leaders[weights.col[moving]]]
        values = np.r_[np.ones(len(free)), weights.data[moving]]
        return csr_matrix((values, (rows, columns)), shape=(len(numbers), total))

    def reduced(self, part: spmatrix) -> csr_matrix:
        """Return the owned rows of E^T A E, given this rank's cells' part of A.

        The eliminated rows keep their diagonal entry, so that the matrix stays regular.
        """
        gone = np.flatnonzero(np.isin(self._numbers, self._gone))
        places = self._numbers[gone], self._numbers[gone]
        whole = self._E.T.tocsr() @ part.tocsr() @ self._E
        whole += csr_matrix((abs(part.diagonal()[gone]), places), shape=whole.shape)
        if self.comm.size == 1:
            return whole
        first, *others = self.comm.alltoall([whole[a:b] for a, b in pairwise(self._ends)])
        return sum(others, first)

    def compact(self, part: spmatrix) -> csr_matrix:
        """Return `reduced` without the eliminated rows and columns."""
        return self.reduced(part)[self.free][:, np.delete(np.arange(self._ends[-1]), self._gone)]

    def entries(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, csr_matrix]:
        """Return where local entries of A land in E^T A E, and the map from values to values."""
        left = self._E[rows].tocoo()
        right = self._E[columns[left.row]].tocoo()
        source, factors = left.row[right.row], left.data[right.row] * right.data
        values = csr_matrix((factors, (np.arange(len(source)), source)), (len(source), len(rows)))
        return left.col[right.row], right.col, values

    def of_nodes(self, size: int) -> "Constraint | None":
        """Return the constraint on one of `size` components, if it is the same on all."""
        nodes = np.unique(self._gone // size)
        if self.tied or size * len(nodes) != len(self._gone):
            return None
        numbers, held = self._numbers[::size] // size, self.held[::size] // size
        return Constraint(self.comm, numbers, self.rows // size, held, {})


class Constrained:
    """A solver of `Constraint.reduced` as a solver under the constraint."""

    def __init__(self, constraint: Constraint, inner: Solver) -> None:
        self._constraint, self._inner, self.name = constraint, inner, inner.name

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        constraint = self._constraint
        if constraint.tied:  # else the held rows are apart from the others, and need no clearing
            right = constraint.restrict(right.copy())
        return constraint.extend(self._inner(right, guess))


def petsc_matrix(own: csr_matrix, comm: MPI.Comm, block: int = 1) -> PETSc.Mat:
    """Return the symmetric matrix of which each rank gives its rows."""
    own = scipy.sparse.csr_matrix(own)
    own.sort_indices()
    arrays = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    matrix = PETSc.Mat().createAIJ((own.shape, own.shape), bsize=block, csr=arrays, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix
