"""One SNES for a whole batch, preconditioned by the step's constant matrix."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._linalg.options import configure, scoped
from sewave._linalg.vectors import Solver, Terms
from sewave._systems.newton import ROUND_OFF, SNES_DEFAULTS
from sewave._systems.system import Stage, System

SLOWEST = 0.7  # the rate of contraction above which a lane is left to Newton's method
FASTEST = 0.01  # the least that is believed: an easy part of the error can hide a stiff one
_DEFAULTS = {
    "snes_type": "nrichardson",
    "snes_linesearch_type": "basic",
    "ksp_type": "preonly",
    "pc_type": "none",
}


class Fallback(Protocol):
    """Newton's method, for the lanes that a `Chord` gives up."""

    def of_lanes(
        self, known: Array, stages: Sequence[Stage], lanes: Sequence[int]
    ) -> tuple[Array, list[Array]]:
        """Return du and each stage's f. They have a meaning only in these lanes."""


def with_fallback(
    newton: Callable[[], Fallback],
    failed: np.ndarray,
    known: Array,
    stages: Sequence[Stage],
    du: Array,
    forces: list[Array],
) -> tuple[Array, list[Array]]:
    """Return du and the forces, with the lanes that have failed solved by Newton's method."""
    if np.count_nonzero(failed):
        lanes = np.flatnonzero(failed).tolist()
        solved, pulls = newton().of_lanes(known, stages, lanes)
        for own, found in zip([du, *forces], [solved, *pulls], strict=True):
            own[:, lanes] = found[:, lanes]
    return du, forces


class Chord:
    """Solves A du = known + stages(du) as the fixed point of du -> A^-1 (right side).

    The residual that SNES sees is du minus its image, so it is a displacement, whatever the units.
    A lane is done when its image is within tolerance of the fixed point, going by the observed
    rate of contraction. Its residual is then zero and it stays put, so that no sample depends on
    the others in its batch.
    """

    def __init__(
        self,
        system: System,
        solver: Solver,
        newton: Callable[[], Fallback],
        options: Mapping[str, object],
    ) -> None:
        self._system: System = weakref.proxy(system)  # which keeps this
        self._solver, self._newton, self.name = solver, newton, solver.name
        self._given = {name: value for name, value in options.items() if name.startswith("snes_")}
        comm = system.constraint.comm
        size = (system.constraint.rows * system.lanes, PETSc.DETERMINE)
        jacobian = PETSc.Mat().create(comm)  # close to the identity, for types that ask
        jacobian.setSizes((size, size))
        jacobian.setType("constantdiagonal")
        jacobian.setUp()
        jacobian.shift(1.0)
        self._x, self._r = jacobian.createVecs()
        self._snes = PETSc.SNES().create(comm)
        this = weakref.proxy(self)
        self._snes.setFunction(lambda _, x, r: this.residual(x, r), self._r)
        self._snes.setJacobian(lambda *_: None, jacobian)
        self._snes.setConvergenceTest(lambda _, n, norms: this.converged(n))
        configure(self._snes, SNES_DEFAULTS | _DEFAULTS | self._given)
        self._rtol, self._atol, _, self._limit = self._snes.getTolerances()

    def __call__(
        self, known: Array, stages: Sequence[Stage], guess: Terms
    ) -> tuple[Array, list[Array]]:
        """Return du and each stage's f."""
        self._known, self._stages = known, stages
        u = stages[0].values[self._system.equation.u]
        self._floor = np.maximum(ROUND_OFF * np.sqrt(self._system.dots(u, u)), self._atol)
        self._x.placeArray(self._start(guess).ravel())  # SNES may overwrite it
        try:
            with scoped(self._given):
                self._snes.solve(None, self._x)
        finally:
            self._x.resetArray()
        return with_fallback(self._newton, ~self._done, known, stages, self._image, self._forces)

    def _start(self, guess: Terms) -> Array:
        """Return the second iterate, at which SNES's first test knows the rate of contraction."""
        self._previous = np.zeros(self._system.lanes)
        self._abandoned = np.zeros(self._system.lanes, dtype=bool)
        du = self._map(guess, None)
        self._try(du)
        self._previous = np.where(self._done, 0.0, self._size)
        return np.where(self._idle, du, self._image) if self._idle.any() else self._image

    def _map(self, pulls: Terms, guess: Array | None) -> Array:
        try:
            return self._solver(self._system.combine([(1.0, self._known), *pulls]), guess)
        except LaneFailure:  # Newton's method will solve the step, or say why not
            return np.full_like(self._known, np.nan)

    def _try(self, du: Array) -> None:
        """Find the image of du, and note which lanes that settles."""
        system, stages = self._system, self._stages
        self._forces = [system.drift(system.moved(stage, du)) for stage in stages]
        pulls = [(stage.weight, f) for stage, f in zip(stages, self._forces, strict=True)]
        self._image = self._map(pulls, du)
        self._size, scale = system.gaps(du, self._image)
        self._rate = self._size / self._previous  # not finite at the first iterate
        # The errors still to come sum to size * rate / (1 - rate). A NaN rate counts as slow.
        rate = np.fmin(np.maximum(self._rate, FASTEST), 0.5)
        tolerance = self._rtol * scale + self._floor
        self._abandoned |= ~np.isfinite(self._size + tolerance)
        self._done = (rate / (1 - rate) * self._size <= tolerance) & ~self._abandoned
        self._idle = self._done | self._abandoned
        self._all_idle = self._idle.all()

    def residual(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        """Set SNES's residual `r` at `x`."""
        du = x.array_r.reshape(self._known.shape)
        if not self._all_idle:
            self._try(du)
        if self._all_idle:
            r.zeroEntries()
        else:
            residual = np.subtract(du, self._image, out=r.array.reshape(du.shape))
            np.copyto(residual, 0.0, where=self._idle)

    def converged(self, iteration: int) -> int:
        """Return SNES's verdict on its last iterate."""
        reason = PETSc.SNES.ConvergedReason
        if self._done.all():
            return int(reason.CONVERGED_FNORM_RELATIVE)
        self._abandoned |= ~(self._done | (self._rate < SLOWEST))
        self._previous = np.where(self._done, self._previous, self._size)
        if (self._done | self._abandoned).all():
            return int(reason.DIVERGED_DTOL)
        return int(reason.DIVERGED_MAX_IT if iteration >= self._limit else reason.ITERATING)
