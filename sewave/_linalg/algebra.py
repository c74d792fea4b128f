"""Sums, dot products and sparse sweeps on all lanes at once."""

import ctypes
import struct
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import bsr_matrix

from sewave._base.checks import Array
from sewave._base.native import toolchain
from sewave._kernels.library import c_library, defines, vector_width
from sewave._mesh.layout import address, empty


class Algebra:
    """The routines of algebra.c, on this rank's rows of batches that have `lanes` lanes."""

    def __init__(self, components: int, lanes: int) -> None:
        self._lanes, self._library = lanes, _library(components, lanes)
        # To blocks of one number, the components of a node are just more lanes.
        self._sweeps = {1: _library(1, components * lanes).sweep, components: self._library.sweep}

    def combine(self, terms: Sequence[tuple[float, Array]]) -> Array:
        """Return the weighted sum of batches as a new one."""
        weights, batches = zip(*terms, strict=True)
        total, n = empty(*batches[0].shape), len(terms)
        addresses = struct.pack(f"{n}P", *map(address, batches))
        factors = struct.pack(f"{n}d", *weights)
        self._library.combine(n, factors, addresses, total.size, address(total))
        return total

    def dots(self, a: Array, b: Array) -> Array:
        """Return the dot product of each lane."""
        result = np.empty(self._lanes)
        self._library.dots(self._rows(a), address(a), address(b), address(result))
        return result

    def gaps(self, a: Array, b: Array) -> Array:
        """Return the squared norms of a - b and of b, as two rows."""
        result = np.empty((2, self._lanes))
        self._library.gaps(self._rows(a), address(a), address(b), address(result))
        return result

    def sweeper(
        self, blocks: bsr_matrix, rows: np.ndarray, nodes: np.ndarray | None = None
    ) -> Callable[[Array, Array | None, Array], Array]:
        """Return `sweep(x, add, y)`. Block row r is node `rows[r]`, and column c is `nodes[c]`."""
        routine = self._sweeps[blocks.blocksize[0]]
        arrays = (
            np.ascontiguousarray(rows, dtype=np.int32),
            blocks.indptr.astype(np.int64),
            np.asarray(blocks.indices if nodes is None else nodes[blocks.indices], dtype=np.int32),
            np.ascontiguousarray(blocks.data),
        )
        addresses = [address(array) for array in arrays]

        def sweep(x: Array, add: Array | None, y: Array) -> Array:
            self._rows(x)
            added = None if add is None else address(add)
            routine(len(arrays[0]), *addresses, address(x), added, address(y))
            return y

        return sweep

    def _rows(self, batch: Array) -> int:
        rows, lanes = batch.shape
        if lanes != self._lanes:
            raise ValueError(f"this was compiled for {self._lanes} lanes, and got {lanes}")
        return rows


class NumpyAlgebra:
    """The same sums with no compiler, for any number of lanes."""

    def combine(self, terms: Sequence[tuple[float, Array]]) -> Array:
        """Return the weighted sum of batches as a new one."""
        (weight, batch), *rest = terms
        total = weight * batch
        for weight, batch in rest:
            total += weight * batch
        return total

    def dots(self, a: Array, b: Array) -> Array:
        """Return the dot product of each lane."""
        return np.einsum("ij,ij->j", a, b)

    def gaps(self, a: Array, b: Array) -> Array:
        """Return the squared norms of a - b and of b, as two rows."""
        gap = a - b
        return np.array([self.dots(gap, gap), self.dots(b, b)])


def _library(size: int, lanes: int) -> ctypes.CDLL:
    """Compile for blocks of this size, taking as many vecs at a time as the registers can sum."""
    vecs = lanes // vector_width(lanes)
    chunk = max(n for n in range(1, 8 // size + 1) if vecs % n == 0)
    sizes = {"DIM": size, "VECS": vecs, "CHUNK": chunk, "WIDEST": toolchain().width}
    return c_library("algebra.c", lanes, defines(sizes))


def compressed(blocks: bsr_matrix) -> bsr_matrix:
    """Return blocks that are all multiples of the identity, as a mass matrix's, as 1 x 1 blocks."""
    size, corner = blocks.blocksize[0], blocks.data[:, :1, :1]
    if (blocks.data != corner * np.eye(size)).any():
        return blocks
    shape = (blocks.shape[0] // size,) * 2
    return bsr_matrix((corner.copy(), blocks.indices, blocks.indptr), shape=shape)
