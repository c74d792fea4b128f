"""A supernodal factorisation by MUMPS, which takes all lanes as its right sides."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from sewave._base.checks import Array
from sewave._linalg.algebra import compressed
from sewave._mesh.layout import Layout, empty


class Mumps:
    """Solves with a symmetric matrix, of which each rank gives its cells' part. Collective.

    A matrix that treats all components alike, as M does, is factored for one of them.

    Raises:
        numpy.linalg.LinAlgError: If MUMPS cannot factor it.
    """

    def __init__(self, blocks: scipy.sparse.bsr_matrix, held: np.ndarray, layout: Layout) -> None:
        self._held, self._layout, size = held, layout, layout.components
        free = np.ones((layout.rows, 1))
        free[held] = 0.0
        free = layout.ghosted(free).reshape(-1, size) > 0
        small = compressed(blocks)
        if all(layout.comm.allgather(small.blocksize[0] == 1 and (free == free[:, :1]).all())):
            blocks, free, size = small, free[:, :1], 1
        self._rows = size * layout.nodes
        matrix = _upper_triangle(blocks, free.ravel(), size, layout)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._pc = PETSc.PC().create(layout.comm)
        self._pc.setOperators(matrix)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setUp()
        if any(layout.comm.allgather(self._pc.getFailedReason() != 0)):
            raise np.linalg.LinAlgError("MUMPS could not factor the matrix")
        self._factor = self._pc.getFactorMatrix()
        self._dense: list[PETSc.Mat] = []
        self._columns = layout.components // size

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions, which are zero in held rows."""
        width = self._columns * right.shape[1]
        if not self._dense:
            shape = ((self._rows, PETSc.DETERMINE), (PETSc.DECIDE, width))
            self._dense = [PETSc.Mat().createDense(shape, comm=self._layout.comm) for _ in range(2)]
            for matrix in self._dense:
                matrix.setUp()
                matrix.assemble()
        _copy(self._dense[0].getDenseArray(), right.reshape(self._rows, width))
        self._factor.matSolve(*self._dense)
        solution = empty(*right.shape)
        _copy(solution.reshape(self._rows, width), self._dense[1].getDenseArray())
        solution[self._held] = 0.0
        return solution


def _upper_triangle(
    blocks: scipy.sparse.bsr_matrix, free: np.ndarray, size: int, layout: Layout
) -> PETSc.Mat:
    """Return the part that MUMPS reads, with only the diagonal left in rows that are not free."""
    index_map = layout.space.dofmap.index_map
    nodes = index_map.local_to_global(np.arange(len(free) // size, dtype=np.int32))
    numbers = (size * nodes[:, None] + np.arange(size)).ravel().astype(PETSc.IntType)
    entries = blocks.tocoo()
    kept = free[entries.row] & free[entries.col] & (numbers[entries.row] < numbers[entries.col])
    kept |= entries.row == entries.col
    rows, columns, values = (
        numbers[entries.row[kept]],
        numbers[entries.col[kept]],
        entries.data[kept],
    )

    # Send the rows of ghosts to their owners.
    ghost, start = entries.row[kept] >= size * layout.nodes, size * index_map.local_range[0]
    owners = index_map.owners[entries.row[kept][ghost] // size - layout.nodes]
    triplets = rows[ghost], columns[ghost], values[ghost]
    parts = layout.comm.alltoall(
        [[a[owners == r] for a in triplets] for r in range(layout.comm.size)]
    )
    parts.append([rows[~ghost], columns[~ghost], values[~ghost]])
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    shape = (size * layout.nodes, size * index_map.size_global)
    own = scipy.sparse.csr_matrix((values, (rows - start, columns)), shape=shape)
    arrays = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ((shape, shape), csr=arrays, comm=layout.comm)


def _copy(target: Array, source: Array) -> None:
    """Copy between row and column order, in pieces that stay in the cache."""
    for start in range(0, len(source), 512):
        target[start : start + 512] = source[start : start + 512]
