"""A step's matrix in PETSc, with a solver for one lane at a time."""

from collections.abc import Mapping

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._base.jit import compile_form
from sewave._linalg.options import configure, reason_name, scoped
from sewave._mesh.layout import empty
from sewave._systems.operators import Operators

_EXACT = ("lu", "cholesky")


class PetscSystem:
    """A weighted sum of the problem's operators, scaled so that its diagonal is of order 1.

    Attributes:
        options: Those of the linear solver: the user's, over defaults that suit the matrix.
    """

    def __init__(
        self,
        operators: Operators,
        weights: Mapping[str, float],
        method: str,
        options: Mapping[str, object],
    ) -> None:
        self._operators = operators
        layout, mesh = operators.layout, operators.equation.mesh
        self.scale = sum(abs(w) * operators.size(name) for name, w in weights.items())
        parts = [
            fem.Constant(mesh, weight / self.scale) * operators.forms[name]
            for name, weight in weights.items()
        ]
        self._form = compile_form(ufl.Form([i for part in parts for i in part.integrals()]))
        self.matrix = dolfinx.fem.petsc.create_matrix(self._form)
        if list(weights) == ["mass"]:  # which couples no two components
            self.matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)

        self.options = _defaults(operators, method, "jacobian" in weights, options) | dict(options)
        if self.options["pc_type"] == "gamg" and layout.components > 1:
            self.matrix.setNearNullSpace(self._rigid_body_modes())

    def assemble(self) -> None:
        """Fill the matrix from the present values of its coefficients."""
        self.matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.matrix, self._form, bcs=self._operators.equation.bcs)
        self.matrix.assemble()

    def _rigid_body_modes(self) -> PETSc.NullSpace:
        points = self.matrix.createVecRight()
        points.array[:] = self._operators.centred_coordinates()[:, 0]
        return PETSc.NullSpace().createRigidBody(points)


def _defaults(
    operators: Operators, method: str, jacobian: bool, given: Mapping[str, object]
) -> dict[str, object]:
    """Return options that suit both the cheapest method and those that the user has given."""
    layout, defaults = operators.layout, {"ksp_rtol": 1e-12, "ksp_atol": 0.0, "ksp_divtol": 1e300}
    preconditioner = {"cg": "jacobi", "gamg": "gamg"}.get(method, "lu")
    if given.get("ksp_type") in ("preonly", "none") or "pc_factor_mat_solver_type" in given:
        preconditioner = "lu"
    if (preconditioner := str(given.get("pc_type", preconditioner))) not in _EXACT:
        krylov = "gmres" if jacobian or "pc_type" in given else "cg"
        return {**defaults, "ksp_type": krylov, "pc_type": preconditioner}
    if PETSc.Sys.hasExternalPackage("mumps") and (not layout.serial or layout.rows > 10_000):
        return {
            **defaults,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        }
    return {**defaults, "ksp_type": "preonly", "pc_type": "lu"}


class PetscSolver(PetscSystem):
    """Solves with a constant matrix, one lane after another.

    Attributes:
        name: PETSc's names of its method and preconditioner.
    """

    def __init__(
        self,
        operators: Operators,
        weights: Mapping[str, float],
        method: str,
        options: Mapping[str, object],
    ) -> None:
        super().__init__(operators, weights, method, options)
        self.assemble()
        self._x, self._b = self.matrix.createVecs()
        self._ksp = PETSc.KSP().create(self.matrix.getComm())
        self._ksp.setOperators(self.matrix)
        configure(self._ksp, self.options)
        kind, preconditioner = self._ksp.getType(), self._ksp.getPC().getType()
        self.name = f"petsc {kind} {preconditioner}"
        self._ksp.setInitialGuessNonzero(kind not in ("preonly", "none"))
        self._exact = preconditioner in _EXACT
        with scoped(self.options):
            self._ksp.setUp()

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions, which are zero in held rows. A lane with NaN gives NaN."""
        solution = empty(*right.shape)
        for lane, size in enumerate(self._operators.layout.norms(right)):
            if not 0 < size < np.inf:
                solution[:, lane] = 0.0 if size == 0 else np.nan
                continue
            self._b.array[:] = right[:, lane] / size
            self._b.array[self._operators.held] = 0.0
            self._x.array[:] = 0.0 if guess is None else guess[:, lane] * (self.scale / size)
            self._x.array[self._operators.held] = 0.0
            self._ksp.solve(self._b, self._x)
            if self._ksp.getConvergedReason() < 0:
                raise LaneFailure(lane, f"the linear solver stopped with {reason_name(self._ksp)}")
            # This reason says only that the iterations ran, as with preonly or Richardson's.
            untested = self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS
            if untested and not self._exact and not (left := self._residual()) <= 1e-8:
                raise ValueError(
                    f"with these petsc_options ({self.name}) nothing tests convergence, and a "
                    f"solve left a relative residual of {left:.1g}: take pc_type lu, or ksp_type cg"
                )
            solution[:, lane] = self._x.array_r * (size / self.scale)
        solution[self._operators.held] = 0.0
        return solution

    def _residual(self) -> float:
        residual = self._b.duplicate()
        self.matrix.mult(self._x, residual)
        residual.axpy(-1.0, self._b)
        return residual.norm() / (self._b.norm() or 1.0)
