"""A step's matrix in PETSc, and the choice of its solver."""

from collections.abc import Mapping
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from sewave._backends.layout import empty
from sewave._backends.operators import Operators
from sewave._backends.options import configure, reason_name, scoped
from sewave._base.checks import Array
from sewave._base.jit import compile_form

# Multigrid pays once the stiffness outweighs the mass this much on the diagonal.
_MULTIGRID_RATIO = 100.0


class LaneFailure(Exception):
    """One sample of a batch failed; the stepper adds which one it is and when."""

    def __init__(self, lane: int, cause: str) -> None:
        super().__init__(cause)
        self.lane = lane


class PetscSystem:
    """A weighted sum of the problem's operators, scaled so that its diagonal is of order 1.

    Attributes:
        options: Those of the linear solver: the user's, over defaults that suit the matrix.
    """

    def __init__(
        self,
        operators: Operators,
        weights: Mapping[str, float],
        direct: bool,
        options: Mapping[str, Any],
    ) -> None:
        self._operators = operators
        layout, mesh = operators.layout, operators.problem.mesh
        self.scale = sum(abs(w) * operators.size(name) for name, w in weights.items())
        parts = [
            fem.Constant(mesh, weight / self.scale) * operators.forms[name]
            for name, weight in weights.items()
        ]
        self._form = compile_form(ufl.Form([i for part in parts for i in part.integrals()]))
        self.matrix = dolfinx.fem.petsc.create_matrix(self._form)
        if list(weights) == ["mass"]:  # which couples no two components
            self.matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)

        self.options: dict[str, Any]
        mumps = PETSc.Sys.hasExternalPackage("mumps")
        if direct and (layout.serial or mumps):
            self.options = {"ksp_type": "preonly", "pc_type": "lu"}
            if not layout.serial or (mumps and layout.rows > 10_000):
                self.options["pc_factor_mat_solver_type"] = "mumps"
        else:
            stiff = self.scale > _MULTIGRID_RATIO * weights.get("mass", 0) * operators.size("mass")
            self.options = {
                "ksp_type": "gmres" if "jacobian" in weights else "cg",
                "pc_type": "gamg" if stiff else "jacobi",
            }
        if "pc_type" in options:  # the defaults were made for each other
            exact = options["pc_type"] in ("lu", "cholesky")
            self.options = {"ksp_type": "preonly" if exact else "gmres"}
        self.options |= {"ksp_rtol": 1e-12, "ksp_atol": 0.0, "ksp_divtol": 1e300, **options}
        if self.options["pc_type"] == "gamg":
            self.matrix.setNearNullSpace(self._rigid_body_modes())

    def assemble(self) -> None:
        """Fill the matrix from the present values of its coefficients."""
        self.matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.matrix, self._form, bcs=self._operators.problem.bcs)
        self.matrix.assemble()

    def _rigid_body_modes(self) -> PETSc.NullSpace:
        points = self.matrix.createVecRight()
        points.array[:] = self._operators.centred_coordinates()[:, 0]
        return PETSc.NullSpace().createRigidBody(points)


class PetscSolver(PetscSystem):
    """Solves with a constant matrix, one lane after another."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.assemble()
        self._x, self._b = self.matrix.createVecs()
        self._ksp = PETSc.KSP().create(self.matrix.getComm())
        self._ksp.setOperators(self.matrix)
        configure(self._ksp, self.options)
        self._ksp.setInitialGuessNonzero(self._ksp.getType() != "preonly")
        with scoped(self.options):
            self._ksp.setUp()

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions, which are zero in clamped rows. A lane with NaN gives NaN."""
        solution = empty(*right.shape)
        for lane, size in enumerate(self._operators.layout.norms(right)):
            if not 0 < size < np.inf:
                solution[:, lane] = 0.0 if size == 0 else np.nan
                continue
            self._b.array[:] = right[:, lane] / size
            self._b.array[self._operators.clamped] = 0.0
            self._x.array[:] = 0.0 if guess is None else guess[:, lane] * (self.scale / size)
            self._ksp.solve(self._b, self._x)
            if self._ksp.getConvergedReason() < 0:
                raise LaneFailure(lane, f"the linear solver stopped with {reason_name(self._ksp)}")
            solution[:, lane] = self._x.array_r * (size / self.scale)
        solution[self._operators.clamped] = 0.0
        return solution
