"""A user's kernel: checked as it is called, and kept as it was given."""

import contextlib
import copy
from types import CellType, FunctionType

import numpy as np

from sewave._base.checks import Array, finite_array
from sewave._noise.covariance import Kernel
from sewave._noise.nodes import blocks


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
