"""Batches of fields as arrays of shape (rows, lanes), one sample to a lane."""

import ctypes

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import DTypeLike

from sewave._base.checks import Array
from sewave._base.parallel import comm_of
from sewave._mesh.spaces import new_function

_TINY = 256  # numbers, for which finding the address would cost more than it saves


def address(array: np.ndarray) -> int:
    """Return where C finds a contiguous array. The caller keeps the array alive."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times the quicker way
    except (TypeError, ValueError):  # read-only, empty or strided
        if not array.flags.c_contiguous:
            raise
        return array.ctypes.data


def empty(rows: int, lanes: int, dtype: DTypeLike = np.float64) -> Array:
    """Return an uninitialised batch that, unless it is tiny, starts on a cache line."""
    if rows * lanes < _TINY:
        return np.empty((rows, lanes), dtype)
    raw = np.empty(rows * lanes + 15, dtype)
    start = -address(raw) % 64 // raw.itemsize
    return raw[start : start + rows * lanes].reshape(rows, lanes)


def zeros(rows: int, lanes: int, dtype: DTypeLike = np.float64) -> Array:
    """Return a batch of zeros, as `empty` does."""
    batch = empty(rows, lanes, dtype)
    batch.fill(0.0)
    return batch


class Layout:
    """How the rows of a space's batches are spread over the ranks that hold the mesh.

    A batch holds the rows that this rank owns. Assembly reads and writes ghost rows too.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        self.space, self.comm = space, comm_of(space.mesh)
        self.serial = self.comm.size == 1
        self.components = space.dofmap.index_map_bs
        self._map = space.dofmap.index_map
        self.nodes = self._map.size_local
        self.rows = self.nodes * self.components
        self.local_rows = self.rows + self._map.num_ghosts * self.components
        self._buffers: dict[int, dolfinx.la.Vector] = {}

    def ghosted(self, batch: Array, components: int | None = None) -> Array:
        """Return `batch` with the ghost rows' values appended. It may have other `components`."""
        if self.serial:
            return batch
        buffer = self._buffer(batch, components or self.components)
        buffer.scatter_forward()
        return buffer.array.reshape(-1, batch.shape[1]).astype(batch.dtype)

    def summed(self, local: Array, components: int | None = None) -> Array:
        """Return the owned rows of `local`, with other ranks' ghost rows added in."""
        if self.serial:
            return local
        components = components or self.components
        buffer = self._buffer(local, components)
        buffer.scatter_reverse(dolfinx.la.InsertMode.add)
        owned = buffer.array.reshape(-1, local.shape[1])[: self.nodes * components]
        return owned.astype(local.dtype)

    def assembled(self, form: dolfinx.fem.Form) -> Array:
        """Return the owned rows of a compiled linear form, as one lane."""
        local = np.zeros(self.local_rows)
        dolfinx.fem.assemble_vector(local, form)
        return self.summed(local[:, None])

    def total(self, values: Array) -> Array:
        """Sum `values` over the ranks, in place."""
        if not self.serial:
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def norms(self, batch: Array) -> Array:
        """Return the Euclidean norm of each lane."""
        return np.sqrt(self.total(np.einsum("ij,ij->j", batch, batch)))

    def numbers(self, components: int | None = None) -> np.ndarray:
        """Return the global number of each local row."""
        size = components or self.components
        local = np.arange(self.local_rows // self.components, dtype=np.int32)
        return (size * self._map.local_to_global(local)[:, None] + np.arange(size)).ravel()

    def centred_coordinates(self) -> Array:
        """Return the field x minus its mean, scaled to a mean square of 1, as one lane.

        If u is a scalar, this is the first coordinate.
        """
        x = self.space.tabulate_dof_coordinates()[: self.nodes, : self.components]
        nodes = self._map.size_global
        x = (x - self.total(x.sum(axis=0)) / nodes).reshape(-1, 1)
        return x * nodes**0.5 / self.norms(x)

    def translations(self) -> Array:
        """Return a lane for each direction, which moves every node by 1."""
        return np.tile(np.eye(self.components), (self.nodes, 1))

    def function(self, values: Array, name: str) -> dolfinx.fem.Function:
        """Return a new Function with these owned values."""
        function = new_function(self.space, name)
        self.assign(function, values)
        return function

    def assign(self, symbol: dolfinx.fem.Function | dolfinx.fem.Constant, values: Array) -> None:
        """Set a Constant, or set a Function's owned values and update its ghosts."""
        if isinstance(symbol, dolfinx.fem.Constant):
            symbol.value = np.reshape(values, symbol.ufl_shape)
            return
        symbol.x.array[: len(values)] = values
        if not self.serial:
            symbol.x.scatter_forward()

    def _buffer(self, batch: Array, components: int) -> dolfinx.la.Vector:
        width = components * batch.shape[1]
        if width not in self._buffers:
            self._buffers[width] = dolfinx.la.vector(self._map, width)
        self._buffers[width].array[: batch.size] = batch.ravel()
        return self._buffers[width]
