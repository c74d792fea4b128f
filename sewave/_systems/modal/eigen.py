"""The lowest eigenpairs of K x = lambda M x, found as far as they are asked for."""

from contextlib import ExitStack, closing

import numpy as np
import scipy.linalg

from sewave._base.checks import Array
from sewave._base.errors import SolverError, warn_of_run
from sewave._systems.modal.lanczos import Lanczos
from sewave._systems.modal.linear import LinearSystem

_SHIFT = 1e-10  # of the mean of K_ii / M_ii: far above round-off, so that a free body factors
# Shares of x diag(K) x. Below the first, round-off in K shows in x K x; the second is no strain.
_DOUBTFUL, _RIGID = 1e-12, 1e-20
_CANCELLED = 1e-13  # share of the springs' own size that is round-off in their energy
_ALWAYS_DENSE, _MOST_DENSE = 400, 3000  # unknowns
_WIDTH = 8  # vectors in a block: more than the rigid motions
_ALIKE = 1e-4  # relative gap, within which eigenvalues count as one
_FIRST = 10  # modes: more than the rigid ones
_MOST = (64, 256)  # modes that are affordable, on the largest and on the smallest meshes
_UNSTABLE = (
    "the problem is unstable: its drift pushes away from rest harder than its stiffness pulls "
    "back, so it has no modes and no stationary response"
)


class Eigensolver(ExitStack):
    """Finds them by block Lanczos, or densely. Collective; use it in a `with` block.

    Attributes:
        values: The eigenvalues found, in order. Those of rigid motions are exactly 0.
        vectors: Their batch, with x M x = 1.
        affordable: The most modes that are worth their time and memory.
    """

    def __init__(self, system: LinearSystem) -> None:
        super().__init__()
        self._system = system
        K, M = system.matrix("stiffness"), system.matrix("mass")
        self._diagonal = abs(system.diagonal(K))
        traces = system.layout.total(np.array([self._diagonal.sum(), system.diagonal(M).sum()]))
        self._shift = _SHIFT * traces[0] / traces[1]
        shifted = system.constraint.compact(K + self._shift * M)
        self._factor = self.enter_context(closing(system.factor(shifted)))
        # This shows only eigenvalues below -shift. `_sharpened` meets the others.
        if self._factor.negative_pivots():
            self.close()
            raise ValueError(_UNSTABLE)
        self.affordable = int(np.clip(1e7 / system.size, *_MOST))
        self._lanczos: Lanczos | None = None
        self.values, self.vectors = np.empty(0), np.empty((system.layout.rows, 0))

    def static(self, loads: Array) -> Array:
        """Return K^-1 loads, but for the slight shift. The loads are restricted."""
        system = self._system
        return system.expanded(self._factor(loads[system.constraint.free]))

    def find(self, count: int) -> None:
        """Make sure that the lowest `count` pairs are known."""
        size = self._system.size
        if count <= len(self.values):
            return
        if size <= _ALWAYS_DENSE or 6 * count > size:
            self._find_all()
            return
        vectors = self._search(count)
        if vectors is not None:
            self._keep(vectors)
        elif size <= _MOST_DENSE:
            self._find_all()
        else:
            raise SolverError(
                f"the lowest {count} modes could not be told apart: the part may be too slender "
                "for its cells, so use fewer cells, of a higher degree"
            )

    def reach(self, frequency: float) -> int:
        """Find the modes up to the first beyond a frequency, if affordable; return their number."""
        size, value = self._system.size, (2 * np.pi * frequency) ** 2
        self.find(size if size <= _ALWAYS_DENSE else _FIRST)
        while self.values[-1] < value and len(self.values) < min(self.affordable, size):
            self.find(min(3 * len(self.values) // 2, self.affordable))
        if size <= _ALWAYS_DENSE:
            return size
        return min(max(int(np.sum(self.values < value)) + 1, _FIRST), len(self.values))

    def below(self, frequency: float, most: int) -> int:
        """Find the modes up to a frequency and return their number, or one above `most`."""
        size, value = self._system.size, (2 * np.pi * frequency) ** 2
        self.find(min(_FIRST, size))
        while self.values[-1] < value and len(self.values) < size:
            if len(self.values) > most:
                break
            self.find(min(3 * len(self.values) // 2, size))
        return int(np.sum(self.values <= value))

    def with_equal_ones(self, count: int) -> int:
        """Return a count of modes, raised so that it splits no multiple eigenvalue."""
        while count < self._system.size:
            self.find(count + 1)
            if self.values[count] > (1 + 1e-7) * self.values[count - 1]:
                break
            count += 1
        return count

    def _find_all(self) -> None:
        system, comm = self._system, self._system.layout.comm
        pair = system.dense("stiffness"), system.dense("mass")
        # One rank decides, since the vectors of a multiple eigenvalue are arbitrary.
        vectors = comm.bcast(scipy.linalg.eigh(*pair)[1] if comm.rank == 0 else None)
        self._keep(system.own(vectors))

    def _search(self, count: int) -> Array | None:
        """Return at least the lowest `count` vectors, or None if they do not converge."""
        system, width = self._system, self._lanczos.width if self._lanczos else _WIDTH
        while 4 * width < system.size // 2:
            if self._lanczos is None or self._lanczos.width < width:
                self._lanczos = Lanczos(system, self.static, self._shift, width)
            most = min(6 * count + 75 * width, system.size // 2)
            values, vectors = self._lanczos.pairs(count, most)
            alike = np.searchsorted(values, values + _ALIKE * (values + self._shift))
            if (alike - np.arange(len(values)) < width).all():
                return vectors if len(values) >= count else None
            width *= 2  # the block is full of one eigenvalue's vectors, which may have more
        return None

    def _keep(self, vectors: Array) -> None:
        values = self._quotients(vectors)
        order = np.argsort(values, kind="stable")
        self.values, self.vectors = values[order], np.ascontiguousarray(vectors[:, order])

    def _quotients(self, vectors: Array) -> Array:
        """Scale vectors to a unit mass in place, and return their Rayleigh quotients."""
        system = self._system

        def sums(left: Array, right: Array) -> Array:
            return system.layout.total(np.einsum("ij,ij->j", left, right))

        vectors /= np.sqrt(sums(vectors, system.apply("mass", vectors)))
        values = sums(vectors, system.apply("stiffness", vectors))
        scales = sums(vectors, self._diagonal[:, None] * vectors)
        for k in np.flatnonzero(values < _DOUBTFUL * scales):
            values[k] = self._sharpened(vectors[:, k], values[k], scales[k])
        return values

    def _sharpened(self, vector: Array, rough: float, scale: float) -> float:
        """Tell a rigid motion from slender bending or a weak drift, by integrating its energy."""
        system = self._system
        value = system.stiffness_of(vector)
        round_off = _RIGID * scale
        if system.springs is not None:
            springs = abs(system.diagonal(system.springs)) @ vector**2
            round_off += _CANCELLED * system.layout.comm.allreduce(springs)
        # No vector's quotient is below the lowest eigenvalue, so a negative one is proof,
        # however inexact the vector is.
        if value < -round_off:
            raise ValueError(f"{_UNSTABLE} (one mode has omega^2 = {value:.3g})")
        # The matrix's round-off leaves a little strain in a rigid mode, but far less than `rough`.
        if value < max(round_off, abs(rough) / 100):
            return 0.0
        if abs(value - rough) > value / 2:
            warn_of_run(
                f"round-off blurs the mode at {np.sqrt(value) / (2 * np.pi):.3g} Hz, since the "
                "part is very slender for its cells: use fewer cells, of a higher degree"
            )
        return value
