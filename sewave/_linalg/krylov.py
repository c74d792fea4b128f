"""PETSc's own solvers, for one lane at a time."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc
from scipy.sparse import spmatrix

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._linalg.constraint import Constraint, petsc_matrix
from sewave._linalg.mumps import FACTORS, check_preconditioner
from sewave._linalg.options import configure, reason_name, scoped
from sewave._mesh.layout import Layout, empty


def with_defaults(
    given: Mapping[str, object], layout: Layout, method: str, symmetric: bool
) -> dict[str, object]:
    """Return the user's options, over defaults that suit both them and the cheapest method."""
    defaults: dict[str, object] = {"ksp_rtol": 1e-12, "ksp_atol": 0.0, "ksp_divtol": 1e300}
    preconditioner = {"cg": "jacobi", "gamg": "gamg"}.get(method, "lu")
    if given.get("ksp_type") in ("preonly", "none") or "pc_factor_mat_solver_type" in given:
        preconditioner = "lu"
    preconditioner = str(given.get("pc_type", preconditioner))
    if preconditioner not in FACTORS:
        krylov = "cg" if symmetric and "pc_type" not in given else "gmres"
        defaults |= {"ksp_type": krylov, "pc_type": preconditioner}
    else:
        defaults |= {"ksp_type": "preonly", "pc_type": "lu"}
        if PETSc.Sys.hasExternalPackage("mumps") and (not layout.serial or layout.rows > 10_000):
            defaults["pc_factor_mat_solver_type"] = "mumps"
    return defaults | dict(given)


def mean_diagonal(part: spmatrix, layout: Layout) -> float:
    """Return that of a matrix, by which it is scaled so that no unit enters PETSc's tests."""
    trace, rows = layout.total(np.array([abs(part.diagonal()).sum(), layout.rows]))
    return float(trace / rows)


def tell_rigid_motions(matrix: PETSc.Mat, layout: Layout, options: Mapping[str, object]) -> None:
    """Give multigrid the motions that it must keep on its coarse levels."""
    if options["pc_type"] == "gamg" and layout.components > 1:
        points = matrix.createVecRight()
        points.array[:] = layout.centred_coordinates()[:, 0]
        matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))


class PetscSolver:
    """Solves with `Constraint.reduced` of a matrix, one lane after another. Collective.

    Attributes:
        name: PETSc's names of its method and preconditioner.
    """

    def __init__(
        self,
        part: spmatrix,
        constraint: Constraint,
        layout: Layout,
        method: str,
        options: Mapping[str, object],
    ) -> None:
        self._layout, self._eliminated = layout, constraint.eliminated
        self._scale = mean_diagonal(part, layout)
        options = with_defaults(options, layout, method, symmetric=True)
        own = constraint.reduced(part) / self._scale
        self._matrix = petsc_matrix(own, layout.comm, layout.components)
        tell_rigid_motions(self._matrix, layout, options)
        self._x, self._b = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(layout.comm)
        self._ksp.setOperators(self._matrix)
        configure(self._ksp, options)
        kind, preconditioner = self._ksp.getType(), self._ksp.getPC().getType()
        self.name = f"petsc {kind} {preconditioner}"
        self._ksp.setInitialGuessNonzero(kind not in ("preonly", "none"))
        self._exact = preconditioner in FACTORS
        with scoped(options):
            self._ksp.setUp()
        check_preconditioner(self._ksp.getPC())

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions. A lane with NaN gives NaN."""
        solution = empty(*right.shape)
        for lane, size in enumerate(self._layout.norms(right)):
            if not 0 < size < np.inf:
                solution[:, lane] = 0.0 if size == 0 else np.nan
                continue
            self._b.array[:] = right[:, lane] / size
            self._b.array[self._eliminated] = 0.0
            self._x.array[:] = 0.0 if guess is None else guess[:, lane] * (self._scale / size)
            self._x.array[self._eliminated] = 0.0
            self._ksp.solve(self._b, self._x)
            self._check(lane)
            solution[:, lane] = self._x.array_r * (size / self._scale)
        return solution

    def _check(self, lane: int) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            check_preconditioner(self._ksp.getPC())
            raise LaneFailure(lane, f"the linear solver stopped with {reason_name(self._ksp)}")
        # This reason says only that the iterations ran, as with preonly or Richardson's.
        if reason != PETSc.KSP.ConvergedReason.CONVERGED_ITS or self._exact:
            return
        residual = self._b.duplicate()
        self._matrix.mult(self._x, residual)
        residual.axpy(-1.0, self._b)
        left = residual.norm() / (self._b.norm() or 1.0)
        if not left <= 1e-8:
            raise ValueError(
                f"with these petsc_options ({self.name}) nothing tests convergence, and a "
                f"solve left a relative residual of {left:.1g}: take pc_type lu, or ksp_type cg"
            )
