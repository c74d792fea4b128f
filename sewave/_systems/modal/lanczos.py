"""Block Lanczos with shift and invert. A factor solves for a block almost as fast as for one."""

from collections.abc import Callable

import numpy as np

from sewave._base.checks import Array
from sewave._systems.modal.linear import LinearSystem

_TOLERANCE = 1e-9  # of a vector's residual; its eigenvalue's error is about the square
_MOST_PASSES = 6


class Lanczos:
    """A Krylov space of (K + shift M)^-1 M, which grows as more pairs are asked for. Collective.

    From a random block it finds each eigenvalue as often as it occurs, up to `width` times.
    """

    def __init__(
        self, system: LinearSystem, solve: Callable[[Array], Array], shift: float, width: int
    ) -> None:
        self._system, self._solve, self._shift, self.width = system, solve, shift, width
        self._space = np.empty((system.layout.rows, 16 * width), order="F")  # with room to spare
        self._stiffness = np.empty((0, 0))  # on the space, whose mass is the identity
        # One solve first, so that no rough vector's stiffness swamps the others' in round-off.
        self._advance(system.apply("mass", system.random(width, seed=width)))

    def pairs(self, count: int, most: int) -> tuple[Array, Array]:
        """Return all of the lowest pairs that have converged, once there are `count` of them.

        There are fewer if that takes a space of more than `most` vectors.
        """
        while True:
            size = len(self._stiffness)
            wanted = min(max(count + self.width, size + size // 10 + 1), most)
            if size >= min(count + self.width, most):
                values, weights = np.linalg.eigh(self._stiffness)
                # Only the last block's image leaves the space.
                leaving = np.linalg.norm(self._coupling @ weights[-self.width :], axis=0)
                rough = leaving * abs(values + self._shift) > _TOLERANCE
                found = int(np.argmax(np.r_[rough, True]))
                if found >= count or size >= most:
                    return values[:found], self._space[:, :size] @ weights[:, :found]
            while len(self._stiffness) < wanted:
                self._grow()

    def _grow(self) -> None:
        system, size = self._system, len(self._stiffness)
        if size == self._space.shape[1]:
            room = np.empty((len(self._space), self.width * (size // self.width // 2)), order="F")
            self._space = np.hstack([self._space, room])
        self._space[:, size : size + self.width] = self._next
        forces = system.apply("stiffness", self._next)
        column = system.inner(self._space[:, : size + self.width], forces)
        self._stiffness = np.block([[self._stiffness, column[:size]], [column.T]])
        self._advance(self._momenta)

    def _advance(self, momenta: Array) -> None:
        """Find the next block, which is M-orthonormal, from M times the last one."""
        system, space = self._system, self._space[:, : len(self._stiffness)]
        block = image = self._solve(momenta)
        momenta = system.apply("mass", block)
        for _ in range(_MOST_PASSES):  # each removes the round-off of the one before
            overlap = system.inner(space, momenta)
            block = block - space @ overlap
            momenta = system.apply("mass", block)
            gram = system.inner(block, momenta)
            sizes = np.sqrt(np.diag(gram))
            squares, turn = np.linalg.eigh(gram / np.outer(sizes, sizes))
            turn /= sizes[:, None] * np.sqrt(squares.clip(min=1e-15))
            block, momenta = block @ turn, momenta @ turn
            if squares[0] > 0.5 and (np.linalg.norm(overlap, axis=0) < sizes).all():
                break
        self._next, self._momenta = block, momenta
        self._coupling = system.inner(momenta, image)
