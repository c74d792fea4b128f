"""Conjugate gradients with Jacobi's preconditioner, on all lanes at once."""

from collections.abc import Callable

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._linalg.constraint import Constraint
from sewave._mesh.layout import zeros

_MOST_ITERATIONS = 10_000


class ConjugateGradients:
    """Solves with a positive definite matrix. A lane that has converged stays put. Collective.

    Args:
        multiply: Gives the matrix times a batch.
        dots: Gives the dot product of each lane.
        diagonal: The matrix's, as one lane.
        constraint: What the solutions obey.
        tolerance: On the residual over the right side, both scaled by the diagonal.
    """

    name = "cg"

    def __init__(
        self,
        multiply: Callable[[Array], Array],
        dots: Callable[[Array, Array], Array],
        diagonal: Array,
        constraint: Constraint,
        tolerance: float,
    ) -> None:
        self._product, self._dots, self._tolerance = multiply, dots, tolerance
        self._constraint = constraint
        self._inverse = 1 / diagonal
        self._inverse[constraint.eliminated] = 0.0

    def _multiply(self, batch: Array) -> Array:
        constraint = self._constraint
        if not constraint.tied:  # the preconditioner keeps the held rows at zero
            return self._product(batch)
        return constraint.restrict(self._product(constraint.extend(batch.copy())))

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        """Return the solutions of the reduced matrix. A lane with NaN gives NaN."""
        dots, inverse = self._dots, self._inverse
        x, r = zeros(*right.shape), right.copy()
        with np.errstate(all="ignore"):
            z = inverse * r
            goal = self._tolerance**2 * dots(r, z)
            if guess is not None:  # take the best multiple, which is never worse than none
                np.multiply(guess, inverse > 0, out=x)
                image = self._multiply(x)
                share = np.nan_to_num(dots(x, r) / dots(x, image), nan=0, posinf=0, neginf=0)
                x *= share
                r -= share * image
                z = inverse * r
            p, size = z.copy(), dots(r, z)
            for _ in range(_MOST_ITERATIONS):
                if not (active := size > goal).any():
                    x[:, ~np.isfinite(size)] = np.nan
                    return x
                q = self._multiply(p)
                step = np.where(active, size / dots(p, q), 0.0)
                x += np.multiply(p, step, out=z)
                r -= np.multiply(q, step, out=z)
                previous, size = size, dots(r, np.multiply(inverse, r, out=z))
                p *= np.where(active, size / previous, 0.0)
                p += z
        raise LaneFailure(int(active.argmax()), "conjugate gradients did not converge")
