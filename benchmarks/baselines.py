"""The paper's scheme written twice in plain DOLFINx 0.11, as a user would without sewave."""

from typing import Any

from mpi4py import MPI  # noqa: F401  (before dolfinx)

import dolfinx.fem.petsc as fp
import numpy as np
import ufl
from common import diffusion, drift
from dolfinx import fem
from petsc4py import PETSc

import sewave

LU = {"ksp_type": "preonly", "pc_type": "lu"}


class Baseline:
    """The fields, the constants and the time loop that both ways share."""

    def __init__(self, problem: sewave.Problem, tau: float, start: list[np.ndarray]) -> None:
        self.problem, self.tau, self.start = problem, tau, start
        self.new, self.u, self.old, self.v = (fem.Function(problem.space) for _ in range(4))
        self.dW, self.dZ, self.later = (fem.Constant(problem.mesh, 0.0) for _ in range(3))
        self.psi, self.dx = ufl.TestFunction(problem.space), ufl.dx(degree=4)
        self.G = diffusion(self.u)
        self.kick = self.G * self.dW + ufl.derivative(self.G, self.u, self.v) * self.dZ

    def load(self, f: Any) -> ufl.Form:
        return ufl.inner(f, self.psi) * self.dx

    def step(self, first: bool) -> None:
        """Set `new` to u^{n+1} and `v` to v^{n+1}."""
        raise NotImplementedError

    def run(self, path: sewave.BrownianPath) -> np.ndarray:
        """Return u at the end of the path."""
        self.u.x.array[:], self.v.x.array[:] = self.start
        for n in range(path.steps):
            self.dW.value, self.dZ.value, self.later.value = path.dW[n, 0], path.dZ[n, 0], n > 0
            self.step(n == 0)
            self.old.x.array[:] = self.u.x.array
            self.u.x.array[:] = self.new.x.array
        return self.u.x.array.copy()


class Textbook(Baseline):
    """`NonlinearProblem` with Newton and LU, then `LinearProblem` for v."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        p, tau = self.problem, self.tau

        def force(w: fem.Function) -> ufl.Form:
            return self.load(drift(w)) - ufl.action(p.stiffness, w)

        new_v = (self.new - self.u + self.G * self.dZ) / tau
        residual = self.load(new_v - self.v - self.kick)
        residual -= tau / 2 * (force(self.new) + self.later * force(self.old))
        self.displacement = fp.NonlinearProblem(
            residual, self.new, bcs=p.bcs, petsc_options_prefix="textbook_u_",
            petsc_options=LU | {"snes_rtol": 1e-10, "snes_error_if_not_converged": True},
        )  # fmt: skip
        self.velocity = fp.LinearProblem(
            p.mass, self.load(new_v), bcs=p.bcs, u=self.v, petsc_options_prefix="textbook_v_",
            petsc_options=LU,
        )  # fmt: skip

    def step(self, first: bool) -> None:
        self.new.x.array[:] = self.u.x.array + self.tau * self.v.x.array
        self.displacement.solve()
        self.velocity.solve()


class Factored(Baseline):
    """One sample at a time, both matrices factored once, and DOLFINx assembling the loads.

    It keeps f from earlier steps and extrapolates it for the first guess, as sewave does.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        p, tau = self.problem, self.tau
        self.M, self.K, self.A = (
            fp.assemble_matrix(fem.form(form), bcs=p.bcs)
            for form in (p.mass, p.stiffness, p.mass + tau**2 / 2 * p.stiffness)
        )
        for matrix in (self.M, self.K, self.A):
            matrix.assemble()
        self.solvers = [PETSc.KSP().create(p.mesh.comm) for _ in range(2)]
        for ksp, matrix in zip(self.solvers, (self.A, self.M), strict=True):
            ksp.setOperators(matrix)
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
            ksp.setUp()
        self.forms = [fem.form(self.load(f)) for f in (drift(self.new), self.G, self.kick)]
        self.clamped = p.bcs[0].dof_indices()[0]
        self.x, self.y = self.M.createVecs()

    def assemble(self, which: int) -> np.ndarray:
        vector = np.zeros(len(self.u.x.array))
        fem.assemble_vector(vector, self.forms[which])
        vector[self.clamped] = 0.0
        return vector

    def apply(self, operation: Any, values: np.ndarray) -> np.ndarray:
        self.x.array[:] = values
        operation(self.x, self.y)
        return self.y.array.copy()

    def step(self, first: bool) -> None:
        tau, u, new, v = self.tau, self.u.x.array, self.new.x.array, self.v.x.array
        if first:
            new[:] = u
            self.f = self.f_old = self.assemble(0)
        g = self.assemble(1) * self.dZ.value
        known = self.apply(self.M.mult, u + tau * v) - g + tau * self.assemble(2)
        if not first:
            known += tau**2 / 2 * (self.f_old - self.apply(self.K.mult, self.old.x.array))
        f = 2 * self.f - self.f_old
        for _ in range(50):
            new[:] = self.apply(self.solvers[0].solve, known + tau**2 / 2 * f)
            f, guess = self.assemble(0), f
            if tau**2 / 2 * np.linalg.norm(f - guess) <= 1e-10 * np.linalg.norm(known):
                break
        else:
            raise RuntimeError("no convergence")
        self.f_old, self.f = self.f, f
        v[:] = (new - u + self.apply(self.solvers[1].solve, g)) / tau
