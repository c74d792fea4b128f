"""Whether supports keep every body of a mesh from moving rigidly."""

from itertools import combinations

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from sewave._base.parallel import comm_of


def body_of_cells(mesh: Mesh) -> NDArray[np.int32]:
    """Number the bodies, whose cells share facets, and return each local cell's. Collective."""
    topology, dim, comm = mesh.topology, mesh.topology.dim, comm_of(mesh)
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    sides, facets = topology.connectivity(dim, dim - 1), topology.index_map(dim - 1)
    cells = len(sides.offsets) - 1
    count = cells + facets.size_local + facets.num_ghosts
    labels = _components(
        np.repeat(np.arange(cells), np.diff(sides.offsets)), cells + sides.array, count
    )
    if comm.size == 1:
        return labels[:cells]

    # Join the ranks' pieces through the facets that several of them hold.
    pieces = comm.allgather(labels.max(initial=-1) + 1)
    labels = labels + sum(pieces[: comm.rank])
    shared = np.concatenate(comm.allgather(np.array(facets.ghosts)))
    numbers = facets.local_to_global(np.arange(count - cells, dtype=np.int32))
    mine = np.isin(numbers, shared)
    piece, facet = np.hstack(comm.allgather(np.array([labels[cells:][mine], numbers[mine]])))
    facet = sum(pieces) + np.unique(facet, return_inverse=True)[1]
    return _components(piece, facet, sum(pieces) + len(facet))[labels[:cells]]


def all_held(space: FunctionSpace, held: NDArray[np.integer]) -> bool:
    """Tell whether no body can move rigidly with the owned rows `held` at zero. Collective."""
    mesh, size, comm = space.mesh, space.dofmap.index_map_bs, comm_of(space.mesh)
    index_map, x = space.dofmap.index_map, space.tabulate_dof_coordinates()
    # A held node counts for a body on any rank that has one of that body's cells at it.
    rows = np.concatenate(comm.allgather(held + size * np.int64(index_map.local_range[0])))
    numbers = index_map.local_to_global(np.arange(len(x), dtype=np.int32))
    fixed = np.isin(size * numbers[:, None] + np.arange(size), rows)
    bodies, nodes = body_of_cells(mesh), space.dofmap.list
    cell, corner = np.nonzero(fixed.any(axis=1)[nodes])
    body, node = np.unique([bodies[cell], nodes[cell, corner]], axis=1)
    pair, axis = np.nonzero(fixed[node])
    found = np.vstack(comm.allgather(np.column_stack([body[pair], axis, x[node[pair]]])))
    for number in np.unique(np.concatenate(comm.allgather(np.unique(bodies)))):
        own = found[found[:, 0] == number]
        if len(own) == 0 or not _blocks_rigid_motion(own[:, 1].astype(int), own[:, 2:], size):
            return False
    return True


def _blocks_rigid_motion(axis: NDArray[np.integer], x: np.ndarray, size: int) -> bool:
    """Tell whether all rigid motions move one of these points along its axis."""
    x = (x - x.mean(axis=0)) / (np.ptp(x, axis=0).max() or 1.0)
    shifts = [axis == i for i in range(size)]
    turns = [(axis == i) * x[:, j] - (axis == j) * x[:, i] for i, j in combinations(range(size), 2)]
    motions = np.array(shifts + turns, dtype=float)
    return np.linalg.matrix_rank(motions, tol=1e-7) == len(motions)


def _components(one: np.ndarray, other: np.ndarray, count: int) -> NDArray[np.int32]:
    graph = coo_matrix((np.ones(len(one), dtype=bool), (one, other)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
