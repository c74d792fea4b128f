"""A sparse factorisation whose triangular solves take all lanes at once."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import bsr_matrix, csc_matrix
from scipy.sparse.linalg import splu

from sewave._base.checks import Array
from sewave._linalg.algebra import Algebra, compressed
from sewave._mesh.layout import empty

_NEGLIGIBLE = np.finfo(float).eps / 4


class Cholesky:
    """Solves with a symmetric positive definite matrix, factored once as L D L^T by blocks.

    The matrix is one that a `Constraint` has reduced, with these `eliminated` rows. The solution
    has no meaning in them.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is not positive definite.
    """

    name = "cholesky"

    def __init__(self, blocks: bsr_matrix, eliminated: np.ndarray, algebra: Algebra) -> None:
        dim = blocks.blocksize[0]
        free = np.bincount(eliminated // dim, minlength=blocks.shape[0] // dim) < dim
        blocks = compressed(blocks)
        size = blocks.blocksize[0]
        nodes = _ordering(blocks, np.flatnonzero(free))
        rows = (size * nodes[:, None] + np.arange(size)).ravel()
        lower, pivots = _factor(blocks.tocsr()[rows][:, rows].tocsc())

        # Move the diagonal blocks of L into D, so that each row of a sweep is one sum.
        lower = lower.tobsr((size, size))
        row = np.repeat(np.arange(len(nodes)), np.diff(lower.indptr))
        on_diagonal = lower.indices == row
        inverse = np.linalg.inv(lower.data[on_diagonal])
        lower.data = lower.data @ (-inverse)[lower.indices]
        lower.data[on_diagonal] = inverse.transpose(0, 2, 1) @ (
            inverse / pivots.reshape(-1, size, 1)
        )
        # The transpose, with its rows from last to first.
        upper = lower.T
        starts = upper.indptr[-1] - upper.indptr[::-1]
        upper = bsr_matrix((upper.data[::-1], upper.indices[::-1], starts), shape=lower.shape)
        lower.data[on_diagonal] = 0.0
        lower.eliminate_zeros()
        lower.sort_indices()
        self.bytes = sum(part.data.nbytes + 4 * len(part.indices) for part in (lower, upper))
        self._forward = algebra.sweeper(lower, nodes, nodes)
        self._backward = algebra.sweeper(upper, nodes[::-1], nodes)

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions."""
        solution = empty(*right.shape)
        self._forward(solution, right, solution)
        self._backward(solution, None, solution)
        return solution


def _ordering(blocks: bsr_matrix, free: np.ndarray) -> np.ndarray:
    """Return the free nodes in an order of elimination that gives little fill."""
    if len(free) < 2:
        return free
    graph = scipy.sparse.csr_matrix((np.ones(len(blocks.indices)), blocks.indices, blocks.indptr))
    graph = (graph + graph.T)[free][:, free]
    graph.sort_indices()
    arrays = (graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data)
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=arrays, comm=PETSc.COMM_SELF)
    kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return free[matrix.getOrdering(kind)[0].getIndices()]


def _factor(matrix: csc_matrix) -> tuple[csc_matrix, Array]:
    """Return L, with a unit diagonal, and the diagonal of D."""
    if matrix.shape[0] == 0:
        return matrix, np.empty(0)
    try:
        factors = splu(matrix, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    pivots = factors.U.diagonal()
    if (factors.perm_r != np.arange(len(pivots))).any() or not (pivots > 0).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    # The factor of a matrix that is close to M decays fast, and much of it is below round-off.
    lower, scale = factors.L, np.sqrt(pivots)
    scaled = abs(lower.data) * np.repeat(scale, np.diff(lower.indptr)) / scale[lower.indices]
    lower.data[scaled < _NEGLIGIBLE] = 0.0
    lower.eliminate_zeros()
    return lower, pivots
