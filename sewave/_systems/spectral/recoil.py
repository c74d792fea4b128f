"""`System.recoil` from the cells along the dashpots alone."""

import numpy as np

from sewave._base.checks import Array
from sewave._linalg.vectors import NodalMatrix
from sewave._mesh.layout import Layout
from sewave._systems.spectral.stiffness import Stiffness


class Recoil:
    """Adds weight (M + share C)^-1 C M^-1 K x to x, for nodal M and C and no ties. Collective."""

    def __init__(
        self,
        layout: Layout,
        stiffness: Stiffness,
        springs: NodalMatrix | None,
        mass: NodalMatrix,
        dashpots: NodalMatrix,
        held: np.ndarray,
        share: float,
    ) -> None:
        self._layout, size = layout, layout.components
        damped = dashpots.diagonal.reshape(layout.nodes, -1).any(axis=1)
        touched = layout.ghosted(damped[:, None].astype(float), 1)[:, 0] > 0
        self._nodes, self._stiffness = stiffness.near(touched)
        self._rows = rows = size * np.flatnonzero(damped)[:, None] + np.arange(size)
        self._local = (size * self._nodes[:, None] + np.arange(size)).ravel()
        self._places = np.searchsorted(self._local, rows)
        self._springs = None if springs is None else springs.diagonal[rows]

        # A block for each node and lane, with the held components left out.
        eye, free = np.eye(size), ~np.isin(rows, held)
        C = np.einsum("nil,ij->nlij", dashpots.diagonal[rows], eye)
        if dashpots.rows is not None and dashpots.coupling is not None:
            C[np.searchsorted(rows[:, 0], dashpots.rows[:, 0])] += np.moveaxis(
                dashpots.coupling, 3, 1
            )
        C = C * (free[:, :, None] & free[:, None])[:, None]
        M = np.einsum("nil,ij->nlij", mass.diagonal[rows], eye)
        blocks = np.linalg.solve(M + share * C, C @ np.linalg.inv(M))
        blocks = blocks.transpose(3, 0, 2, 1)  # column, node, row, lane
        coupled = abs(blocks * (1 - eye)[:, None, :, None]).max(initial=0) > 0
        self._blocks = np.ascontiguousarray(blocks, mass.diagonal.dtype) if coupled else None
        self._diagonal = np.ascontiguousarray(np.einsum("inil->nil", blocks), mass.diagonal.dtype)

    def __call__(self, weight: float, batch: Array) -> None:
        layout = self._layout
        product = self._stiffness.local(layout.ghosted(batch).take(self._local, axis=0))
        if layout.serial:
            forces = product.take(self._places, axis=0)
        else:
            whole = np.zeros((layout.local_rows, batch.shape[1]))
            whole[self._local] = product
            forces = layout.summed(whole)[self._rows]
        if self._springs is not None:
            forces += self._springs * batch[self._rows]
        forces *= weight
        if self._blocks is None:  # as on sides along the axes
            forces *= self._diagonal
        else:
            forces = sum(block * forces[:, j, None] for j, block in enumerate(self._blocks))
        batch[self._rows] = batch.take(self._rows, axis=0) + forces
