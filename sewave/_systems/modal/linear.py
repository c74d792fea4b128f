"""The matrices of a linear equation on a few vectors at a time, and direct solves with them."""

from collections.abc import Mapping
from contextlib import closing
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from sewave._base.checks import Array
from sewave._base.errors import SolverError
from sewave._base.jit import compile_form
from sewave._linalg.mumps import Mumps
from sewave._mesh.spaces import new_function
from sewave._systems.operators import Operators


def require_linear(operators: Operators, advice: str) -> None:
    """Refuse an equation that has no fixed symmetric matrices."""
    if operators.nonlinearity:
        raise ValueError(f"{operators.nonlinearity}: {advice}")
    if operators.equation.random_medium:
        raise ValueError(
            f"a RandomField or RandomVariable gives each sample its own matrices: {advice}"
        )


class LinearSystem:
    """The matrices of a run's own equation. If its drift is linear, K holds that too. Collective.

    Batches have all owned rows. Solutions obey the constraint, and products are restricted.

    Attributes:
        size: The number of unknowns on all ranks.
        springs: This rank's cells' part of the slope of a linear drift, or None.
    """

    def __init__(self, operators: Operators) -> None:
        self.operators, self.layout = operators, operators.layout
        self.constraint, self.size = operators.constraint, operators.constraint.size
        if self.size == 0:
            raise ValueError("the problem has no free unknown: refine the mesh or hold less of it")
        self._slope = None if operators.nonlinearity else operators.form("jacobian")
        self.springs = None if self._slope is None else operators.matrix("jacobian")
        self._matrices: dict[str, scipy.sparse.bsr_matrix] = {}

    def matrix(self, name: str) -> scipy.sparse.bsr_matrix:
        """Return this rank's cells' part of a matrix."""
        if name not in self._matrices:
            self._matrices[name] = self.operators.matrix(name)
            if name in ("stiffness", "instant") and self.springs is not None:
                self._matrices[name] = self._matrices[name] - self.springs
        return self._matrices[name]

    def multiply(self, name: str, batch: Array) -> Array:
        """Return a matrix times a batch, in all rows."""
        if batch.shape[1] == 0:
            return batch
        matrix = self._mass if name == "mass" else self.matrix(name)
        return self.layout.summed(matrix @ self.layout.ghosted(batch))

    @cached_property
    def _mass(self) -> scipy.sparse.csr_matrix:
        """M without the zeros that fill most of its blocks."""
        matrix = self.matrix("mass").tocsr()
        matrix.eliminate_zeros()
        return matrix

    def apply(self, name: str, batch: Array) -> Array:
        """Return the same, restricted."""
        return self.constraint.restrict(self.multiply(name, batch))

    def inner(self, left: Array, right: Array) -> Array:
        """Return the products of all lanes of two batches."""
        return self.layout.total(np.ascontiguousarray(left.T @ right))

    def stiffness_of(self, vector: Array) -> float:
        """Return x K x as an integral of strains, which has far less round-off than the matrix."""
        field, form = self._stiffness_integral
        self.layout.assign(field, vector)
        points, x = self.operators.at_points("stiffness"), field.x.array
        at_points = 0.0 if points is None else x @ (points @ x)
        return self.layout.comm.allreduce(fem.assemble_scalar(form) + at_points)

    @cached_property
    def _stiffness_integral(self) -> tuple[fem.Function, fem.Form]:
        field = new_function(self.layout.space)
        form: ufl.Form = self.operators.form("stiffness")
        if self._slope is not None:
            form -= self._slope
        return field, compile_form(ufl.replace(form, dict.fromkeys(form.arguments(), field)))

    def diagonal(self, part: scipy.sparse.spmatrix) -> Array:
        """Return the owned rows of a matrix's diagonal."""
        return self.layout.summed(part.diagonal()[:, None])[:, 0]

    def random(self, lanes: int, seed: int) -> Array:
        """Return a batch of independent normal numbers in the free rows."""
        rng = np.random.default_rng([seed, self.layout.comm.rank])
        return self.expanded(rng.standard_normal((len(self.constraint.free), lanes)))

    def expanded(self, values: Array) -> Array:
        """Return the batch that has these values in its free rows."""
        batch = np.zeros((self.layout.rows, values.shape[1]))
        batch[self.constraint.free] = values
        return self.constraint.extend(batch)

    def own(self, whole: Array) -> Array:
        """Return this rank's batch, given the free rows of all ranks."""
        comm, count = self.layout.comm, len(self.constraint.free)
        first = sum(comm.allgather(count)[: comm.rank])
        return self.expanded(whole[first : first + count])

    def dense(self, name: str) -> Array:
        """Return the free rows and columns of a whole matrix, on every rank."""
        own = self.constraint.compact(self.matrix(name)).toarray()
        return np.vstack(self.layout.comm.allgather(own))

    def factor(self, own: scipy.sparse.csr_matrix) -> Mumps:
        """Return the factor of a matrix on the free rows. Use it with `closing`."""
        try:
            return Mumps(own, self.layout.comm)
        except np.linalg.LinAlgError as error:
            raise SolverError(str(error)) from None

    def harmonic(self, factors: Mapping[str, complex], loads: np.ndarray) -> Array:
        """Return the real and then the imaginary parts of a solve with a complex sum."""
        # The real form of the equations, with the second negated so that it is symmetric.
        parts = [
            scipy.sparse.kron(
                self.constraint.compact(self.matrix(name)),
                [[z.real, -z.imag], [-z.imag, -z.real]],
                format="csr",
            )
            for name, z in factors.items()
        ]
        lanes, free = loads.shape[1], loads[self.constraint.free]
        with closing(self.factor(sum(parts[1:], parts[0]))) as factor:
            solution = factor(np.stack([free.real, -free.imag], axis=1).reshape(-1, lanes))
        return self.expanded(solution.reshape(-1, 2 * lanes))
