"""A supernodal factorisation by MUMPS, which takes all lanes as its right sides."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from sewave._base.checks import Array
from sewave._linalg.constraint import petsc_matrix
from sewave._mesh.layout import empty

# Its codes for an allocation that failed or an array that was too small.
_LACKS_MEMORY = (-5, -7, -8, -9, -11, -12, -13, -14, -15, -17, -19, -20)
FACTORS = ("lu", "cholesky")
MEMORY_ADVICE = (
    "Spread the mesh over more ranks (ranks_per_sample), start fewer ranks on each node, or "
    "coarsen the mesh"
)


class Mumps:
    """L D L^T of a symmetric matrix, of which each rank gives its rows. Collective.

    A right side may have several rows for each of the matrix's, as for the components of a node.

    Attributes:
        matrix: The matrix in PETSc.

    Raises:
        MemoryError: If the factor does not fit.
        numpy.linalg.LinAlgError: If the matrix is singular.
    """

    name = "mumps"

    def __init__(self, own: csr_matrix, comm: MPI.Comm) -> None:
        self.matrix = petsc_matrix(own, comm)
        self._comm, self._shape = comm, own.shape
        self._dense: list[PETSc.Mat] = []
        self._pc = PETSc.PC().create(comm)
        self._pc.setOperators(self.matrix)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._factor = self._pc.getFactorMatrix()
        self._factor.setMumpsIcntl(13, 1)  # count the negative pivots of the root too
        self._factor.setMumpsIcntl(14, 100)  # per cent of room for delayed pivots
        self._pc.setUp()
        code = self._factor.getMumpsInfog(1)
        if code < 0:
            self.close()
            check_memory(code)
            raise np.linalg.LinAlgError(f"MUMPS found the matrix singular (INFOG(1) = {code})")

    def close(self) -> None:
        """Free the memory now. petsc4py would put that off if there are several ranks."""
        for each in (*self._dense, self._factor, self._pc, self.matrix):
            each.destroy()

    def negative_pivots(self) -> int:
        """Return their number, which by Sylvester's law is that of the negative eigenvalues."""
        return self._factor.getMumpsInfog(12)

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions."""
        rows = self._shape[0]
        width = self._comm.allreduce(right.size) // self._shape[1]
        if width == 0:
            return right.copy()
        if not self._dense or self._dense[0].getSize()[1] != width:
            shape = (self._shape, (PETSc.DECIDE, width))
            self._dense = [PETSc.Mat().createDense(shape, comm=self._comm) for _ in range(2)]
            for matrix in self._dense:
                matrix.setUp()
                matrix.assemble()
        _copy(self._dense[0].getDenseArray(), right.reshape(rows, width))
        self._factor.matSolve(*self._dense)
        check_memory(self._factor.getMumpsInfog(1))
        solution = empty(*right.shape)
        _copy(solution.reshape(rows, width), self._dense[1].getDenseArray())
        return solution


def check_memory(code: int) -> None:
    """Raise if MUMPS's INFOG(1) says that it ran out of memory."""
    if code in _LACKS_MEMORY:
        raise MemoryError(
            f"MUMPS ran out of memory (INFOG(1) = {code}). {MEMORY_ADVICE}. Or set SEWAVE_MEMORY "
            "to what a rank really has, so that a run picks a leaner solver"
        )


def check_preconditioner(pc: PETSc.PC) -> None:
    """Raise a MemoryError if PETSc's own factorisation failed for lack of memory."""
    if pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        raise MemoryError(f"the factorisation ran out of memory. {MEMORY_ADVICE}")
    if pc.getFailedReason() and pc.getType() in FACTORS and pc.getFactorSolverType() == "mumps":
        check_memory(pc.getFactorMatrix().getMumpsInfog(1))  # PETSc knows only some of the codes


def _copy(target: Array, source: Array) -> None:
    """Copy between row and column order, in pieces that stay in the cache."""
    for start in range(0, len(source), 512):
        target[start : start + 512] = source[start : start + 512]
