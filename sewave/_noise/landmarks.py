"""A user's kernel, checked as it is called, and a few points that stand for all the rest."""

import contextlib
import copy
from types import CellType, FunctionType

import numpy as np

from sewave._base.checks import Array, finite_array
from sewave._noise.covariance import Kernel
from sewave._noise.nodes import blocks

NOT_DEFINITE = "the kernel is not positive semi-definite, so it is not a covariance"
_ROUNDING = 1e-13  # share of the largest variance at which the factorization ends


class KeptKernel:
    """A kernel that is used later than it is given, and must still be the one that was given.

    A function keeps the present meaning of its variables, so one that is made in a loop is safe.
    What it reads from inside an array or an object cannot be kept, so a change there is refused.
    """

    def __init__(self, kernel: Kernel, points: Array) -> None:
        self._kernel = _bound_now(kernel) if isinstance(kernel, FunctionType) else kernel
        # Neighbours show a change of a short length, and a spread of points one of a long length.
        self._probes = np.vstack([points[:32], points[:: max(1, len(points) // 96)]])
        self._values = covariances(self._kernel, self._probes, self._probes)

    def unchanged(self) -> Kernel:
        """Return the kernel, which must give what it gave at first."""
        change = np.abs(covariances(self._kernel, self._probes, self._probes) - self._values)
        if change.max(initial=0) > 1e-12 * np.abs(self._values).max(initial=0):
            raise ValueError(
                "the kernel has changed since its RandomField was made: give each field a kernel "
                "with its own data, or make the field again"
            )
        return self._kernel


def _bound_now(function: FunctionType) -> FunctionType:
    """Return a copy that does not see later assignments to the variables around it."""
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            cell = CellType(cell.cell_contents)
        cells.append(cell)
    names = dict(function.__globals__)
    bound = FunctionType(function.__code__, names, None, function.__defaults__, tuple(cells))
    bound.__kwdefaults__ = copy.copy(function.__kwdefaults__)
    return bound


def choose_landmarks(kernel: Kernel, x: Array, limit: int) -> tuple[Array, Array]:
    """Return up to `limit` of the points `x`, and the Cholesky factor of their covariance.

    Taking the largest pivot would let rounding decide between symmetric points. This takes the
    first in the order of `x` that is above about half of the largest.
    """
    sample = covariances(kernel, x[:256], x[:256])
    if np.abs(sample - sample.T).max() > 1e-10 * np.abs(sample).max():
        raise ValueError("the kernel is not symmetric: k(x, y) must be the transpose of k(y, x)")
    if np.linalg.eigvalsh(sample)[0] < -1e-9 * np.abs(sample).max():
        raise ValueError(NOT_DEFINITE)
    left = variances(kernel, x)
    floor = _ROUNDING * left.max()
    if floor <= 0:
        raise ValueError("the kernel's variance k(x, x) is zero on this mesh")
    factor = np.zeros((min(limit, len(x)), len(x)))
    chosen: list[int] = []
    while len(chosen) < len(factor) and left.max() > floor:
        start, bar = len(chosen), 0.5317 * left.max()
        batch = np.flatnonzero(left > bar)[:32]
        rows = covariances(kernel, x[batch], x) - factor[:start, batch].T @ factor[:start]
        for i, row in zip(batch, rows, strict=True):
            k = len(chosen)
            if left[i] > bar and k < len(factor):
                factor[k] = (row - factor[start:k, i] @ factor[start:k]) / np.sqrt(left[i])
                factor[k, i] = np.sqrt(left[i])
                left -= factor[k] ** 2
                chosen.append(i)
    return x[chosen], np.tril(factor[: len(chosen), chosen].T)


def variances(kernel: Kernel, x: Array) -> Array:
    """Return k(x, x) at each point."""
    return np.concatenate([covariances(kernel, part, part).diagonal() for part in blocks(x, 32)])


def covariances(kernel: Kernel, x: Array, y: Array) -> Array:
    """Return k(x, y), which must be a finite matrix."""
    if len(x) == 0:
        return np.zeros((0, len(y)))
    values = finite_array("the kernel's values", kernel(x.copy(), y.copy()))
    if values.shape != (len(x), len(y)):
        raise ValueError(
            f"for points of shapes {x.shape} and {y.shape} the kernel must return shape "
            f"{(len(x), len(y))}, got {values.shape}"
        )
    return values
