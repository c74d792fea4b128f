"""Sets of cells, facets, edges and vertices of a DOLFINx mesh, ghosts included."""

from mpi4py import MPI  # noqa: F401  (before dolfinx)

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from sewave._base.compat import coordinate_dofmap
from sewave._base.parallel import comm_of
from sewave._mesh.parts import owned_cells

Indices = NDArray[np.int32]
Mask = NDArray[np.bool_]


def where(mask: Mask) -> Indices:
    """Return the entities at which `mask` is true."""
    return np.flatnonzero(mask).astype(np.int32)


def count(mesh: Mesh, dim: int, entities: Indices) -> int:
    """Return how many distinct entities the ranks hold between them. Collective."""
    owned = entities < mesh.topology.index_map(dim).size_local
    return comm_of(mesh).allreduce(int(owned.sum()))


def vertex_nodes(mesh: Mesh) -> Indices:
    """Return the row of `mesh.geometry.x` for each vertex."""
    topology = mesh.topology
    corners = len(basix.geometry(mesh.basix_cell()))
    nodes = np.zeros(_size(mesh, 0), dtype=np.int32)
    vertices = topology.connectivity(topology.dim, 0).array
    nodes[vertices] = coordinate_dofmap(mesh)[:, :corners].ravel()
    return nodes


def vertices_of(mesh: Mesh, dim: int) -> Indices:
    """Return the vertices of each entity, of shape (entities, vertices). Collective."""
    if dim == 0:
        return np.arange(_size(mesh, 0), dtype=np.int32)[:, None]
    mesh.topology.create_connectivity(dim, 0)
    width = len(basix.topology(mesh.basix_cell())[dim][0])
    return mesh.topology.connectivity(dim, 0).array.reshape(-1, width)


def exterior_facets(mesh: Mesh) -> Mask:
    """Tell for each facet whether it is a side of only one cell of the whole mesh. Collective.

    DOLFINx's own list leaves the ghosts out.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    sides = topology.connectivity(dim, dim - 1)
    of_owned_cells = sides.array[: sides.offsets[owned_cells(mesh)]]
    cells = dolfinx.la.vector(topology.index_map(dim - 1))
    cells.array[:] = np.bincount(of_owned_cells, minlength=len(cells.array))
    cells.scatter_reverse(dolfinx.la.InsertMode.add)
    cells.scatter_forward()
    return cells.array == 1


def agreed(mesh: Mesh, dim: int, mask: Mask) -> Mask:
    """Give each ghost its owner's value, from which rounding may have parted it. Collective."""
    if mesh.comm.size == 1:
        return mask
    values = dolfinx.la.vector(mesh.topology.index_map(dim))
    values.array[:] = mask
    values.scatter_forward()
    return values.array == 1


def _size(mesh: Mesh, dim: int) -> int:
    index_map = mesh.topology.index_map(dim)
    return index_map.size_local + index_map.num_ghosts
