"""Batches whose memory is used again as soon as they are dropped."""

from typing import Any

import numpy as np

from sewave._base.checks import Array
from sewave._mesh.layout import empty


class Pool:
    """Hands out the memory that was given up last, which is the likeliest to be in the cache.

    The C library would return it to the system instead, and fault it in again at every step.
    """

    def __init__(self, rows: int, lanes: int, single: bool = False) -> None:
        self.rows, self.lanes, self.single = rows, lanes, single
        self.dtype: Any = np.float32 if single else np.float64
        self._free: list[tuple[Array, dict[str, object]]] = []

    def empty(self) -> Array:
        """Return an uninitialised batch."""
        if not self._free:
            memory = empty(self.rows, self.lanes, self.dtype)
            self._free.append((memory, memory.__array_interface__))
        return np.asarray(_Lease(self._free))


class _Lease:
    """The owner of an array's memory, which NumPy keeps until the last view of it is gone."""

    def __init__(self, free: list[tuple[Array, dict[str, object]]]) -> None:
        self._free = free
        self._memory, self.__array_interface__ = free.pop()

    def __del__(self) -> None:
        self._free.append((self._memory, self.__array_interface__))
