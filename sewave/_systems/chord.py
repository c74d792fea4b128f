"""One SNES for a whole batch, preconditioned by the step's constant matrix."""

import weakref
from collections.abc import Callable, Mapping

import numpy as np
from petsc4py import PETSc

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._linalg.options import configure, scoped
from sewave._systems.newton import ROUND_OFF, SNES_DEFAULTS, Newton
from sewave._systems.plain import Assembler, PlainBackend, Terms

_SLOWEST = 0.7  # the rate of contraction above which a lane is left to Newton's method
_FASTEST = 0.01  # the least that is believed: an easy part of the error can hide a stiff one
_DEFAULTS = {
    "snes_type": "nrichardson",
    "snes_linesearch_type": "basic",
    "ksp_type": "preonly",
    "pc_type": "none",
}


class Chord:
    """Solves A du = known + theta f(u + du) as the fixed point of du -> A^-1 (right side).

    The residual that SNES sees is du minus its image, so it is a displacement, whatever the units.
    A lane is done when its image is within tolerance of the fixed point, going by the observed
    rate of contraction. Its residual is then zero and it stays put, so that no sample depends on
    the others in its batch.
    """

    def __init__(
        self,
        backend: PlainBackend,
        solve: Callable[..., Array],
        theta: float,
        drift: Assembler,
        newton: Callable[[], Newton],
        options: Mapping[str, object],
    ) -> None:
        self._backend, self._solve, self._theta = backend, solve, theta
        layout = backend.layout
        self._drift, self._newton = drift, newton
        given = {name: value for name, value in options.items() if name.startswith("snes_")}
        self._options = SNES_DEFAULTS | _DEFAULTS | given
        size = (layout.rows * backend.lanes, PETSc.DETERMINE)
        jacobian = PETSc.Mat().create(layout.comm)  # close to the identity, for types that ask
        jacobian.setSizes((size, size))
        jacobian.setType("constantdiagonal")
        jacobian.setUp()
        jacobian.shift(1.0)
        self._x, self._r = jacobian.createVecs()
        self._snes = PETSc.SNES().create(layout.comm)
        this = weakref.proxy(self)
        self._snes.setFunction(lambda _, x, r: this.residual(x, r), self._r)
        self._snes.setJacobian(lambda *_: None, jacobian)
        self._snes.setConvergenceTest(lambda _, n, norms: this.converged(n))
        configure(self._snes, self._options)
        self._rtol, self._atol, _, self._limit = self._snes.getTolerances()
        self._given = given

    def __call__(self, known: Array, u: Array, f_guess: Terms) -> tuple[Array, Array]:
        """Return du and f(u + du)."""
        self._known, self._u = known, u
        self._floor = np.maximum(ROUND_OFF * np.sqrt(self._backend.dots(u, u)), self._atol)
        self._previous = np.zeros(u.shape[1])
        self._abandoned = np.zeros(u.shape[1], dtype=bool)
        self._x.placeArray(self._start(f_guess).ravel())  # SNES may overwrite it
        try:
            with scoped(self._given):
                self._snes.solve(None, self._x)
        finally:
            self._x.resetArray()
        if not self._done.all():
            lanes = np.flatnonzero(~self._done)
            du, f = self._newton()(known, u, lanes=lanes)
            self._image[:, lanes], self._f[:, lanes] = du[:, lanes], f[:, lanes]
        return self._image, self._f

    def _start(self, f_guess: Terms) -> Array:
        """Return the second iterate, at which SNES's first test knows the rate of contraction."""
        du = self._map(f_guess, None)
        self._try(du)
        self._previous = np.where(self._done, 0.0, self._size)
        return np.where(self._idle, du, self._image) if self._idle.any() else self._image

    def _map(self, f: Terms, guess: Array | None) -> Array:
        right = [(1.0, self._known), *((self._theta * weight, batch) for weight, batch in f)]
        try:
            return self._solve(self._backend.combine(right), guess)
        except LaneFailure:  # Newton's method will solve the step, or say why not
            return np.full_like(self._known, np.nan)

    def _try(self, du: Array) -> None:
        """Find the image of du, and note which lanes that settles."""
        (self._f,) = self._drift([self._backend.combine([(1.0, self._u), (1.0, du)])])
        self._image = self._map([(1.0, self._f)], du)
        self._size, scale = self._backend.gaps(du, self._image)
        self._rate = self._size / self._previous  # not finite at the first iterate
        rate = np.maximum(self._rate, _FASTEST)
        error = np.where(rate < 0.5, rate / (1 - rate), 1.0) * self._size
        tolerance = self._rtol * scale + self._floor
        self._abandoned |= ~np.isfinite(self._size + tolerance)
        self._done = (error <= tolerance) & ~self._abandoned
        self._idle = self._done | self._abandoned

    def residual(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        """Set SNES's residual `r` at `x`."""
        du = x.array_r.reshape(self._u.shape)
        if not self._idle.all():
            self._try(du)
        if self._idle.all():
            r.zeroEntries()
        else:
            residual = np.subtract(du, self._image, out=r.array.reshape(du.shape))
            residual[:, self._idle] = 0.0

    def converged(self, iteration: int) -> int:
        """Return SNES's verdict on its last iterate."""
        self._abandoned |= ~self._done & ~(self._rate < _SLOWEST)
        self._previous = np.where(self._done, self._previous, self._size)
        reason = PETSc.SNES.ConvergedReason
        if self._done.all():
            return int(reason.CONVERGED_FNORM_RELATIVE)
        if (self._done | self._abandoned).all():
            return int(reason.DIVERGED_DTOL)
        return int(reason.DIVERGED_MAX_IT if iteration >= self._limit else reason.ITERATING)
