"""An order of the nodes that does not depend on how the mesh is spread or renumbered."""

from mpi4py import MPI

import numpy as np

from sewave._base.checks import Array
from sewave._base.parallel import large
from sewave._mesh.layout import Layout
from sewave._mesh.parts import cell_numbers


class Numbering:
    """Orders nodes by their first place in the cells as they were input. Collective.

    Stored fields are in this order, so it is part of the checkpoint format.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, space = layout, layout.space
        cells, index_map = cell_numbers(space.mesh), space.dofmap.index_map
        nodes = space.dofmap.list[: len(cells)]
        places = cells[:, None] * nodes.shape[1] + np.arange(nodes.shape[1])
        first = np.full(index_map.size_global, np.iinfo(np.int64).max)
        np.minimum.at(first, index_map.local_to_global(nodes.ravel()), places.ravel())
        layout.comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
        self._order = (
            layout.components * np.argsort(first)[:, None] + np.arange(layout.components)
        ).ravel()
        start = index_map.local_range[0] * layout.components
        self.positions = np.argsort(self._order)[start : start + layout.rows]

    def gather(self, batch: Array) -> Array:
        """Return the whole batch in this order on the first rank, and no rows on the others."""
        if self._layout.serial:
            return batch[self._order]
        parts = large(self._layout.comm).gather(batch)
        return np.concatenate(parts)[self._order] if parts else batch[:0]
