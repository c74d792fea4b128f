"""Newton's method in SNES, with the exact UFL Jacobian."""

import weakref
from collections.abc import Iterable, Mapping

import numpy as np
from petsc4py import PETSc

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._linalg.options import configure, reason_name, scoped
from sewave._mesh.layout import zeros
from sewave._systems.operators import Operators
from sewave._systems.petsc_system import PetscSystem

SNES_DEFAULTS = {"snes_rtol": 1e-10, "snes_atol": 0.0, "snes_max_it": 100}
ROUND_OFF = 16 * np.finfo(float).eps


class Newton:
    """Solves A du = known + theta f(u + du) for one lane after another."""

    def __init__(
        self,
        operators: Operators,
        weights: Mapping[str, float],
        theta: float,
        method: str,
        options: Mapping[str, object],
    ) -> None:
        self._operators, self._layout, self._theta = operators, operators.layout, theta
        self._A = operators.weighted(weights)
        self._linear_diagonal = self._layout.summed(self._A.diagonal()[:, None])
        self._drift = operators.compiled("drift")
        self._system = PetscSystem(operators, {**weights, "jacobian": -theta}, method, options)
        self._options = SNES_DEFAULTS | self._system.options
        self._x, self._r = self._system.matrix.createVecs()
        self._snes = PETSc.SNES().create(self._x.getComm())
        this = weakref.proxy(self)  # a cycle would hold PETSc objects until a garbage collection
        self._snes.setFunction(lambda _, x, r: this.residual(x, r), self._r)
        self._snes.setJacobian(lambda _, x, J, P: this.jacobian(x), self._system.matrix)
        self._snes.setConvergenceTest(lambda _, n, norms: this.converged(n, norms[2]))
        configure(self._snes, self._options)

    def __call__(
        self, known: Array, u: Array, f_guess: object = None, lanes: Iterable[int] | None = None
    ) -> tuple[Array, Array]:
        """Return du and f(u + du) in the given lanes, by default all."""
        du, f = zeros(*u.shape), zeros(*u.shape)
        with scoped(self._options):
            for lane in range(u.shape[1]) if lanes is None else lanes:
                self._operators.inputs.assign(lane)
                self._known, self._u = known[:, [lane]], u[:, [lane]]
                self._known[self._operators.held] = 0.0
                self._diagonal = self._linear_diagonal
                self._x.set(0.0)
                self._snes.solve(None, self._x)
                if self._snes.getConvergedReason() <= 0:
                    raise LaneFailure(lane, f"SNES stopped with {reason_name(self._snes)}")
                du[:, lane] = self._x.array_r
                du[self._operators.held, lane] = 0.0
                f[:, [lane]] = self._f(du[:, [lane]])
        return du, f

    def _move(self, du: Array) -> None:
        self._layout.assign(self._operators.equation.u, (self._u + du)[:, 0])

    def _f(self, du: Array) -> Array:
        self._move(du)
        f = self._layout.assembled(self._drift)
        f[self._operators.held] = 0.0
        return f

    def residual(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        """Set `r` at `x`, and note the sizes that it is measured against."""
        layout, du, scale = self._layout, x.array_r[:, None], self._system.scale
        force = self._theta * self._f(du)
        residual = layout.summed(self._A @ layout.ghosted(du)) - self._known - force
        residual[self._operators.held] = 0.0
        r.array[:] = residual[:, 0] / scale
        parts = np.hstack([self._known, force, self._diagonal * (abs(self._u) + abs(du))])
        self._sizes = layout.norms(parts) / scale

    def jacobian(self, x: PETSc.Vec) -> None:
        """Assemble the Jacobian at `x`."""
        self._move(x.array_r[:, None])
        self._system.assemble()
        self._diagonal = self._system.scale * self._system.matrix.getDiagonal().array_r[:, None]

    def converged(self, iteration: int, residual: float) -> int:
        """Test the residual against the step's own terms, so that no unit enters."""
        rtol, atol, _, limit = self._snes.getTolerances()
        known, force, cancelled = self._sizes
        reason = PETSc.SNES.ConvergedReason
        if not np.isfinite(residual):
            return int(reason.DIVERGED_FUNCTION_DOMAIN)
        if residual <= max(rtol * (known + force) + ROUND_OFF * cancelled, atol) < np.inf:
            return int(reason.CONVERGED_FNORM_RELATIVE)
        return int(reason.DIVERGED_MAX_IT if iteration >= limit else reason.ITERATING)
