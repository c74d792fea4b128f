"""Values of finite element functions at arbitrary points."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse

from sewave._base.checks import Array, finite_array
from sewave._base.compat import coordinate_dofmap
from sewave._base.parallel import comm_of

_OUTSIDE = 1e-6  # how far a point may lie outside a cell, in units of the cell


def is_simplex(mesh: dolfinx.mesh.Mesh) -> bool:
    """Tell triangles and tetrahedra from other cells."""
    return mesh.topology.cell_type.name in ("triangle", "tetrahedron")


def cell_geometry(mesh: dolfinx.mesh.Mesh, cells: Any) -> tuple[Any, Array]:
    """Return the Basix element of the geometry, and the nodes (cells, nodes, d) of `cells`."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return element, mesh.geometry.x[coordinate_dofmap(mesh)[cells], : mesh.geometry.dim]


def point_matrix(space: dolfinx.fem.FunctionSpace, points: Any, name: str) -> Any:
    """Return the sparse matrix from this rank's nodes, ghosts included, to values at `points`.

    Collective on the mesh's communicator. Each point has its row on one rank only.
    """
    mesh, dim = space.mesh, space.mesh.geometry.dim
    points = np.atleast_2d(finite_array(name, points))
    if points.ndim != 2 or points.shape[1] not in (dim, 3) or points[:, dim:].any():
        raise ValueError(f"{name} must have shape (points, {dim}), got {points.shape}")
    points = points[:, :dim]
    cell, reference, distance = _locate(mesh, points)

    nearest = distance.copy()
    comm_of(mesh).Allreduce(MPI.IN_PLACE, nearest, op=MPI.MIN)
    if (outside := nearest > _OUTSIDE).any():
        raise ValueError(f"{name}: the point {points[outside][0].tolist()} is outside the mesh")
    owner = np.where(distance == nearest, mesh.comm.rank, mesh.comm.size)
    comm_of(mesh).Allreduce(MPI.IN_PLACE, owner, op=MPI.MIN)
    mine = np.flatnonzero(owner == mesh.comm.rank)

    nodes = space.dofmap.list[cell[mine]]
    basis = space.element.basix_element.tabulate(0, reference)[0, mine, :, 0]
    index_map = space.dofmap.index_map
    return scipy.sparse.csr_matrix(
        (basis.ravel(), (np.repeat(mine, nodes.shape[1]), nodes.ravel())),
        shape=(len(points), index_map.size_local + index_map.num_ghosts),
    )


def _locate(mesh: dolfinx.mesh.Mesh, points: Array) -> tuple[np.ndarray, Array, Array]:
    """Return each point's best local cell, its reference point, and how far outside that is.

    DOLFINx's own collision test has an absolute tolerance and takes curved cells for their hulls.
    """
    dim = mesh.topology.dim
    cell, distance = np.zeros(len(points), dtype=int), np.full(len(points), np.inf)
    reference = np.zeros_like(points)
    element, corners = cell_geometry(mesh, slice(mesh.topology.index_map(dim).size_local))
    # A curved cell can bulge past the box of its nodes.
    padding = np.ptp(corners, axis=1).max(initial=0) * (0.25 if element.degree > 1 else _OUTSIDE)
    tree = dolfinx.geometry.bb_tree(mesh, dim, padding=padding)
    hits = dolfinx.geometry.compute_collisions_points(tree, np.pad(points, [(0, 0), (0, 3 - dim)]))
    which = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
    if len(which) == 0:
        return cell, reference, distance

    nodes = cell_geometry(mesh, hits.array)[1] - points[which, None]
    X = np.tile(element.points.mean(axis=0), (len(which), 1))
    for _ in range(20):  # Newton's method for x(X) = point, in all candidate cells at once
        table = element.tabulate(1, X)[..., 0]
        x, *gradient = np.einsum("kpn,pni->kpi", table, nodes)
        change = (np.linalg.pinv(np.stack(gradient, axis=2)) @ x[..., None])[..., 0]
        X = np.clip(X - change, -1, 2)
        if abs(change).max() < 1e-12:
            break
    upper = X.sum(axis=1) if is_simplex(mesh) else X.max(axis=1)
    excess = np.max([-X.min(axis=1), upper - 1, abs(change).max(axis=1)], axis=0)
    order = np.lexsort((excess, which))
    best = order[np.unique(which[order], return_index=True)[1]]
    found = which[best]
    cell[found], reference[found], distance[found] = hits.array[best], X[best], excess[best]
    return cell, reference, distance
