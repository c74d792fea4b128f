"""The matrices of a linear equation, and sparse direct solves with them."""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import classes as c
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.errors import SolverError
from sewave._base.jit import compile_form
from sewave._mesh.spaces import new_function
from sewave._model.equation import Equation
from sewave._model.expressions import depends_on, is_zero, post_order, scalars_of
from sewave._systems.operators import Operators


def is_affine(expression: Expr, symbols: Iterable[Expr]) -> bool:
    """Tell from its structure whether an expression is a constant plus a linear function."""
    scalars, given = scalars_of(expression), set(symbols)
    degree: dict[Expr, float] = {}
    for node in post_order(scalars):
        below = [degree[operand] for operand in node.ufl_operands]
        if not any(below):
            degree[node] = int(node in given)
        elif isinstance(node, c.Product):
            degree[node] = sum(below)
        elif isinstance(node, c.Sum | c.Indexed | c.Grad | c.Conj | c.Real | c.Conditional):
            degree[node] = max(below)
        else:
            degree[node] = below[0] if isinstance(node, c.Division) and not below[1] else math.inf
    return all(degree[scalar] <= 1 for scalar in scalars)


class LinearSystem:
    """M, C and K of a run's own equation, where K holds the springs of its drift. Collective.

    Batches have all owned rows. Products and solutions are zero in the rows that supports hold.

    Attributes:
        free: The owned rows that no support holds.
        size: Their number on all ranks.
        matrices: This rank's cells' part of "mass", "stiffness", any "damping", and any
            "springs", which are the drift's slope.
    """

    def __init__(self, equation: Equation, advice: str, damped: bool = False) -> None:
        if not is_affine(equation.drift, [equation.u]):
            raise ValueError(f"the drift is nonlinear in u: {advice}")
        self.operators = operators = Operators(equation)
        self.layout = layout = operators.layout
        springs = operators.forms["jacobian"]
        if depends_on(springs, equation.clock.symbols):
            raise ValueError(f"the drift's stiffness changes with time: {advice}")
        if equation.random_medium or equation.holds_random_field([springs]):
            raise ValueError(f"a RandomField gives each sample its own matrices: {advice}")
        self.free = np.setdiff1d(np.arange(layout.rows), operators.held)
        counts = layout.comm.allgather(len(self.free))
        self.size, self._first = sum(counts), sum(counts[: layout.comm.rank])
        if self.size == 0:
            raise ValueError("the problem has no free unknown: refine the mesh or hold less of it")
        numbers = np.full((layout.rows, 1), -1.0)
        numbers[self.free, 0] = self._first + np.arange(len(self.free))
        self._numbers = layout.ghosted(numbers)[:, 0].astype(PETSc.IntType)

        names = ["mass", "stiffness", "damping"] if damped else ["mass", "stiffness"]
        self.matrices = {name: operators.matrix(name) for name in names}
        if not is_zero(springs):
            self.matrices["springs"] = operators.matrix("jacobian")
            if not self._is_symmetric("springs"):
                raise ValueError(f"the drift's stiffness is not symmetric: {advice}")
            self.matrices["stiffness"] = self.matrices["stiffness"] - self.matrices["springs"]

    def apply(self, name: str, batch: Array) -> Array:
        """Return a matrix times a batch, which may move the supports."""
        product = self.layout.summed(self.matrices[name] @ self.layout.ghosted(batch))
        product[self.operators.held] = 0
        return product

    def inner(self, left: Array, right: Array) -> Array:
        """Return the products of all lanes of two batches."""
        return self.layout.total(np.ascontiguousarray(left.T @ right))

    def stiffness_of(self, vector: Array) -> float:
        """Return x K x as an integral of strains, which has far less round-off than the matrix."""
        field, form = self._stiffness_integral
        self.layout.assign(field, vector)
        return self.layout.comm.allreduce(fem.assemble_scalar(form))

    @cached_property
    def _stiffness_integral(self) -> tuple[fem.Function, fem.Form]:
        field, forms = new_function(self.layout.space), self.operators.forms
        form = forms["stiffness"]
        if not is_zero(forms["jacobian"]):
            form -= forms["jacobian"]
        return field, compile_form(ufl.replace(form, dict.fromkeys(form.arguments(), field)))

    def diagonal(self, name: str) -> Array:
        """Return the owned rows of a matrix's diagonal."""
        return self.layout.summed(self.matrices[name].diagonal()[:, None])[:, 0]

    def translations(self) -> Array:
        """Return a lane for each direction, which moves every node by 1."""
        return np.tile(np.eye(self.layout.components), (self.layout.nodes, 1))

    def random(self, lanes: int, seed: int) -> Array:
        """Return a batch of independent normal numbers in the free rows."""
        rng = np.random.default_rng([seed, self.layout.comm.rank])
        return self.expanded(rng.standard_normal((len(self.free), lanes)))

    def expanded(self, values: Array) -> Array:
        """Return the batch that has these values in its free rows."""
        batch = np.zeros((self.layout.rows, values.shape[1]))
        batch[self.free] = values
        return batch

    def own(self, whole: Array) -> Array:
        """Return this rank's batch, given the free rows of all ranks."""
        return self.expanded(whole[self._first : self._first + len(self.free)])

    def dense(self, name: str) -> Array:
        """Return the free rows and columns of a whole matrix, on every rank."""
        rows, columns, values = self._entries(self.matrices[name], 1)
        part = scipy.sparse.coo_matrix((values, (rows, columns)), shape=(self.size, self.size))
        return self.layout.total(part.toarray())

    def petsc(self, part: scipy.sparse.spmatrix, width: int = 1) -> PETSc.Mat:
        """Return the free rows and columns of the ranks' parts. Each row may be `width` rows."""
        comm, shape = self.layout.comm, ((width * len(self.free), width * self.size),) * 2
        if self.layout.serial:
            rows = (width * self.free[:, None] + np.arange(width)).ravel()
            kept = part.tocsr()[rows][:, rows]
        else:
            rows, columns, values = self._entries(part, width)
            whole = scipy.sparse.csr_matrix((values, (rows, columns)), (width * self.size,) * 2)
            ends = np.cumsum([0, *comm.allgather(width * len(self.free))])
            first, *others = comm.alltoall([whole[start:end] for start, end in pairwise(ends)])
            kept = sum(others, first)
        kept.sort_indices()
        indices = kept.indptr.astype(PETSc.IntType), kept.indices.astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ(shape, csr=(*indices, kept.data), comm=comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def harmonic(self, omega: float, loads: np.ndarray) -> Array:
        """Return the real and then the imaginary parts of (K - omega^2 M + i omega C)^-1 loads."""
        real = self.matrices["stiffness"] - omega**2 * self.matrices["mass"]
        # The real form of the equations, with the second negated so that it is symmetric.
        pairs = scipy.sparse.kron(real, [[1, 0], [0, -1]], format="csr")
        pairs += scipy.sparse.kron(self.matrices["damping"], [[0, -omega], [-omega, 0]], "csr")
        lanes, free = loads.shape[1], loads[self.free]
        with Factor(self.petsc(pairs, 2)) as factor:
            solution = factor.solve(np.stack([free.real, -free.imag], axis=1).reshape(-1, lanes))
        return self.expanded(solution.reshape(-1, 2 * lanes))

    def _entries(self, part: scipy.sparse.spmatrix, width: int) -> tuple[np.ndarray, ...]:
        numbers = (width * self._numbers[:, None] + np.arange(width, dtype=PETSc.IntType)).ravel()
        entries = part.tocoo()
        rows, columns = numbers[entries.row], numbers[entries.col]
        free = (rows >= 0) & (columns >= 0)
        return rows[free], columns[free], entries.data[free]

    def _is_symmetric(self, name: str) -> bool:
        probes = self.random(4, seed=0)
        products = self.inner(probes, self.apply(name, probes))
        return bool(abs(products - products.T).max() <= 1e-10 * abs(products).max())


class Factor:
    """MUMPS's L D L^T of a symmetric matrix, which it takes over. Use it in a `with` block.

    Attributes:
        matrix: The matrix.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._solver = PETSc.KSP().create(matrix.comm)
        self._solver.setOperators(matrix)
        self._solver.setType("preonly")
        direct = self._solver.getPC()
        direct.setType("cholesky")
        direct.setFactorSolverType("mumps")
        direct.setFactorSetUpSolverType()
        self._factor = direct.getFactorMatrix()
        self._factor.setMumpsIcntl(13, 1)  # count the negative pivots of the root too
        self._factor.setMumpsIcntl(14, 100)  # per cent of room for delayed pivots
        self._solver.setUp()
        if (code := self._factor.getMumpsInfog(1)) < 0:
            self.__exit__()
            cause = "it lacks memory" if code in (-9, -13, -19) else "the matrix may be singular"
            raise SolverError(f"MUMPS could not factor the matrix (INFOG(1) = {code}): {cause}")

    def __enter__(self) -> "Factor":
        return self

    def __exit__(self, *error: object) -> None:
        for each in (self._factor, self._solver, self.matrix):
            each.destroy()

    def is_positive(self) -> bool:
        """Tell whether the matrix is positive definite."""
        return self._factor.getMumpsInfog(12) == 0

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Serve as a preconditioner for SLEPc, which would reset a KSP that it were lent."""
        self._factor.solve(load, solution)

    def solve(self, loads: Array) -> Array:
        """Return the solution for each column of this rank's rows."""
        shape = (self.matrix.getSizes()[0], (PETSc.DECIDE, loads.shape[1]))
        given = PETSc.Mat().createDense(shape, comm=self.matrix.comm)
        given.setUp()
        given.getDenseArray()[:] = loads
        given.assemble()
        found = given.duplicate()
        self._factor.matSolve(given, found)
        solution = np.array(found.getDenseArray(), order="C")
        given.destroy()
        found.destroy()
        return solution
