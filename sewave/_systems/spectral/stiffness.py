"""The stiffness matrix as an action, by sum factorisation."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from sewave._base.checks import Array
from sewave._kernels.library import c_library, defines, tables, vector_width, widest
from sewave._linalg.pool import Pool
from sewave._mesh.layout import Layout, address, empty
from sewave._systems.spectral.cells import Cells


class Stiffness:
    """K times a batch, with samples in the vector lanes or, for one sample, cells.

    Args:
        cells: The cells.
        layout: The rows of a batch.
        pool: Of batches with ghost rows.
        moduli: The shear modulus of a scalar field, (lam, shear), or the lower triangle of Voigt's
            matrix. Each is of shape (cells, points, lanes), with 1 where it does not vary.
        springs: A diagonal to add, as (local nodes, lanes or 1), or None.
    """

    def __init__(
        self,
        cells: Cells,
        layout: Layout,
        pool: Pool,
        moduli: Sequence[Array],
        springs: Array | None = None,
    ) -> None:
        self._cells, self._layout, self._pool, lanes = cells, layout, pool, pool.lanes
        self._moduli, self._springs = moduli, springs
        by_cells = lanes == 1
        width = widest(pool.single) if by_cells else vector_width(lanes, pool.single)
        self._group = width if by_cells else 1
        _, points, sets = np.broadcast_shapes(
            cells.volumes[..., None].shape, *(modulus.shape for modulus in moduli)
        )
        switches = {
            "DIM": cells.dim,
            "COMPONENTS": layout.components,
            "N": len(cells.derivative),
            "POINTS": len(cells.weights),
            "MODULI": len(moduli),
            "ALIGNED": cells.slopes.shape[2] == cells.dim,
            "CURVED": cells.slopes.shape[1] > 1,
            "VARYING": points > 1,
            "PER_LANE": sets > 1,
            "BY_CELLS": by_cells,
        }
        head = defines({name: int(value) for name, value in switches.items()})
        self._product = c_library("stiffness.c", width, head + _tables(cells), pool.single).product

        dofmap = self._grouped(cells.dofmap, "edge")
        reach = np.maximum.accumulate(dofmap.max(axis=(1, 2)) + 1, dtype=np.int32)
        reach[-1:] = cells.nodes
        table = self._table(cells, moduli, points, sets, min(sets, width))
        springs = None if springs is None else np.ascontiguousarray(springs, pool.dtype)
        slopes = self._grouped(cells.slopes, "edge").astype(pool.dtype, copy=False)
        self._arrays = [dofmap, reach, slopes, table, springs]
        self._arguments = (
            len(dofmap),
            *(None if array is None else address(array) for array in self._arrays),
            1 if springs is None else springs.shape[1],
            max(lanes // width, 1),
        )

    def __call__(self, batch: Array) -> Array:
        """Return the product. Collective."""
        return self._layout.summed(self.local(self._layout.ghosted(batch)))

    def local(self, batch: Array) -> Array:
        """Return this rank's cells' part of the product, given all their rows."""
        local, product = np.ascontiguousarray(batch, self._pool.dtype), self._pool.empty()
        if not self._cells.count:
            product[:] = 0.0
        self._product(*self._arguments, address(local), address(product))
        return product

    def near(self, touched: np.ndarray) -> tuple[np.ndarray, "Stiffness"]:
        """Return the nodes of the cells that have a touched node, and the matrix of those cells."""
        chosen = np.flatnonzero(touched[self._cells.dofmap].any(axis=1))
        nodes, cells = self._cells.part(chosen)
        pool = Pool(len(nodes) * self._layout.components, self._pool.lanes, self._pool.single)
        moduli = [each if len(each) == 1 else each[chosen] for each in self._moduli]
        springs = None if self._springs is None else self._springs[nodes]
        return nodes, Stiffness(cells, self._layout, pool, moduli, springs)

    def rough_diagonal(self) -> Array:
        """Return about the diagonal of a scalar wave with the last modulus. Collective."""
        cells, layout = self._cells, self._layout
        size, entries = len(cells.derivative), cells.slopes.shape[2]
        weights = cells.weights.reshape(size, -1).sum(axis=1)
        along = weights @ cells.derivative**2 / weights
        lines = along[np.indices((size,) * cells.dim).reshape(cells.dim, -1).T]
        slopes = np.add.reduceat(cells.slopes**2, np.arange(0, entries, entries // cells.dim), 2)
        diagonal = cells.lumped((slopes * lines).sum(axis=2, keepdims=True) * self._moduli[-1])
        if self._springs is not None:
            diagonal = diagonal + self._springs
        return layout.summed(np.repeat(diagonal, layout.components, axis=0))

    def _table(
        self, cells: Cells, moduli: Sequence[Array], points: int, sets: int, width: int
    ) -> Array:
        """Return the moduli times the volumes, in the order in which the kernel reads them."""
        volumes = cells.volumes * cells.weights if points > 1 else cells.volumes
        shape = (cells.count, sets // width, points, len(moduli), width)
        table = empty(int(np.prod(shape)), 1, self._pool.dtype).reshape(shape)
        for k, modulus in enumerate(moduli):
            vectors = (sets // width, width) if modulus.shape[2] > 1 else (1, 1)
            split = modulus.reshape(*modulus.shape[:2], *vectors)
            np.multiply(split.swapaxes(1, 2), volumes[:, None, :, None], out=table[:, :, :, k])
        return table if self._group == 1 else self._grouped(table, "constant")

    def _grouped(self, values: np.ndarray, padding: Literal["edge", "constant"]) -> np.ndarray:
        """Return (cells, ...) as (groups, ..., cells of a group), with the last group filled up."""
        if missing := -len(values) % self._group:
            values = np.pad(values, [(0, missing)] + [(0, 0)] * (values.ndim - 1), padding)
        groups = values.reshape(len(values) // self._group, self._group, *values.shape[1:])
        return np.ascontiguousarray(np.moveaxis(groups, 1, -1))


def _tables(cells: Cells) -> str:
    """Split the derivative and its transpose into their actions on even and on odd values."""
    both = np.array([cells.derivative, cells.derivative.T])
    size = len(cells.derivative)
    half, rest = size // 2, size - size // 2
    even = (both + both[..., ::-1])[:, :rest, :rest] / 2
    even[..., half:] = both[:, :rest, half:rest]
    odd = (both - both[..., ::-1])[:, :rest, :half] / 2
    return tables({"EVEN": even, "ODD": odd, "WEIGHTS": cells.weights})
