"""Sets of a mesh's facets or vertices, and an order of cells that no partition changes."""

from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from sewave._base.compat import coordinate_dofmap
from sewave._base.parallel import comm_of


@dataclass(frozen=True, eq=False)
class Entities:
    """This rank's part of a set of mesh entities of one dimension."""

    dim: int
    indices: NDArray[np.int32]

    def nodes(self, space: fem.FunctionSpace) -> NDArray[np.int32]:
        """Return the local nodes of `space` on them, ghosts included. Collective."""
        topology = space.mesh.topology
        topology.create_connectivity(self.dim, topology.dim)
        return fem.locate_dofs_topological(space, self.dim, self.indices)

    def measure(self, mesh: Mesh, rule: dict[str, int | str] | None) -> ufl.Measure:
        """Return the measure of these exterior facets."""
        tags = dolfinx.mesh.meshtags(mesh, self.dim, self.indices, np.ones_like(self.indices))
        return ufl.Measure("ds", mesh, subdomain_id=1, subdomain_data=tags, metadata=rule)


def owned_cells(mesh: Mesh) -> int:
    """Return the number of cells that this rank owns. They come before its ghosts."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def cell_numbers(mesh: Mesh) -> NDArray[np.int64]:
    """Return the place of each owned cell in the mesh as it was input. Collective."""
    count, comm = owned_cells(mesh), comm_of(mesh)
    try:
        numbers = np.asarray(mesh.topology.original_cell_index[:count], dtype=np.int64)
    except RuntimeError:
        numbers = np.empty(0, dtype=np.int64)
    if comm.allreduce(count - len(numbers)) == 0:
        return numbers
    # A submesh has no such order, but its nodes keep the numbers that they have in its parent.
    nodes = np.asarray(mesh.geometry.input_global_indices)[coordinate_dofmap(mesh)[:count]]
    parts = comm.allgather(np.sort(nodes))
    start = sum(len(part) for part in parts[: comm.rank])
    return np.argsort(np.lexsort(np.concatenate(parts).T))[start : start + count]
