"""Sums, dot products and sparse sweeps on all lanes at once."""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from sewave._backends.ensemble.library import c_library, defines, vector_width
from sewave._backends.layout import address, empty
from sewave._base.checks import Array


class Algebra:
    """The routines of algebra.c, on this rank's rows."""

    def __init__(self, components: int, lanes: int) -> None:
        self._width = vector_width(lanes)
        chunk = math.gcd(lanes // self._width, 2 if components == 3 else 4)  # fits the registers
        self._library = c_library("algebra.c", lanes, defines({"DIM": components, "CHUNK": chunk}))

    def combine(self, terms: Sequence[tuple[float, Array]]) -> Array:
        """Return the weighted sum of batches as a new one."""
        weights, batches = zip(*terms, strict=True)
        total, n = empty(*batches[0].shape), len(terms)
        self._library.combine(
            n, (ctypes.c_double * n)(*weights), (ctypes.c_void_p * n)(*map(address, batches)),
            total.size // self._width, address(total),
        )  # fmt: skip
        return total

    def dots(self, a: Array, b: Array) -> Array:
        """Return the dot product of each lane."""
        result = np.empty(a.shape[1])
        self._library.dots(len(a), len(result) // self._width, *map(address, (a, b, result)))
        return result

    def sweeper(self, blocks: Any, rows: Any, nodes: Any = None) -> Callable[..., Array]:
        """Return `sweep(x, add, y)`. Block row r is node `rows[r]`, and column c is `nodes[c]`."""
        full = blocks.blocksize[0] > 1
        arrays = (
            np.ascontiguousarray(rows, dtype=np.int32),
            blocks.indptr.astype(np.int64),
            np.asarray(blocks.indices if nodes is None else nodes[blocks.indices], dtype=np.int32),
            np.ascontiguousarray(blocks.data),
        )
        addresses = [address(array) for array in arrays]

        def sweep(x: Array, add: Array | None, y: Array) -> Array:
            self._library.sweep(
                full, len(arrays[0]), *addresses, x.shape[1] // self._width,
                address(x), None if add is None else address(add), address(y),
            )  # fmt: skip
            return y

        return sweep


def compressed(blocks: Any) -> Any:
    """Return blocks that are all multiples of the identity, as a mass matrix's, as 1 x 1 blocks."""
    size, corner = blocks.blocksize[0], blocks.data[:, :1, :1]
    if abs(blocks.data - corner * np.eye(size)).max(initial=0) > 0:
        return blocks
    shape = (blocks.shape[0] // size,) * 2
    return scipy.sparse.bsr_matrix((corner.copy(), blocks.indices, blocks.indptr), shape=shape)
