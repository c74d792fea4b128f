"""Values of finite element functions at arbitrary points."""

from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from sewave._base.checks import Array, finite_array
from sewave._base.compat import coordinate_dofmap
from sewave._base.parallel import comm_of
from sewave._mesh.parts import owned_cells

_OUTSIDE = 1e-6  # how far a point may lie outside a cell, in units of the cell


def is_simplex(mesh: Mesh) -> bool:
    """Tell intervals, triangles and tetrahedra from other cells."""
    return mesh.topology.cell_type.name in ("interval", "triangle", "tetrahedron")


def cell_geometry(mesh: Mesh, cells: np.ndarray | slice) -> tuple[FiniteElement, Array]:
    """Return the Basix element of the geometry, and the nodes (cells, nodes, d) of `cells`."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return element, mesh.geometry.x[coordinate_dofmap(mesh)[cells], : mesh.geometry.dim]


def bounding_box(comm: MPI.Comm, x: Array) -> tuple[Array, Array]:
    """Return the lowest and the highest corner of all ranks' points. Collective."""
    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    return low, high


def point_matrix(space: FunctionSpace, points: ArrayLike, name: str) -> csr_matrix:
    """Return the sparse matrix from this rank's nodes, ghosts included, to values at `points`.

    Collective on the mesh's communicator. Each point has its row on one rank only.
    """
    mesh, comm = space.mesh, comm_of(space.mesh)
    points = checked_points(mesh, points, name)
    hits = _candidates(mesh, points)
    nearest = _nearest(mesh, points, hits, name)
    order = np.lexsort((hits.excess, hits.point))
    best = order[np.unique(hits.point[order], return_index=True)[1]]
    best = best[hits.excess[best] == nearest[hits.point[best]]]
    owner = np.full(len(points), comm.size)
    owner[hits.point[best]] = comm.rank
    comm.Allreduce(MPI.IN_PLACE, owner, op=MPI.MIN)
    hits = hits.chosen(best[owner[hits.point[best]] == comm.rank])
    return _matrix(space, hits, _basis(space.element.basix_element, hits)[0], len(points))


def gradient_matrices(space: FunctionSpace, points: ArrayLike, name: str) -> list[csr_matrix]:
    """As `point_matrix`, for each partial derivative, as a mean over the cells at each point.

    A point's row is the sum over the ranks.
    """
    mesh = space.mesh
    count, hits = cells_at(mesh, points, name)
    cells = comm_of(mesh).allreduce(np.bincount(hits.point, minlength=count))
    element, nodes = cell_geometry(mesh, hits.cell)
    inverses = np.linalg.inv(np.einsum("khn,hni->hik", _basis(element, hits)[1:], nodes))
    slopes = np.einsum("khn,hki->ihn", _basis(space.element.basix_element, hits)[1:], inverses)
    return [_matrix(space, hits, slope / cells[hits.point, None], count) for slope in slopes]


class Hits(NamedTuple):
    """Pairs of a point and a cell, with the reference point and how far outside the cell it is."""

    point: np.ndarray
    cell: np.ndarray
    reference: Array
    excess: Array

    def chosen(self, which: np.ndarray) -> "Hits":
        return Hits(*(column[which] for column in self))


def cells_at(mesh: Mesh, points: ArrayLike, name: str) -> tuple[int, Hits]:
    """Return the number of points, and the owned cells that each touches. Collective."""
    points = checked_points(mesh, points, name)
    hits = _candidates(mesh, points)
    _nearest(mesh, points, hits, name)
    return len(points), hits.chosen((hits.excess <= _OUTSIDE) & (hits.cell < owned_cells(mesh)))


def checked_points(mesh: Mesh, points: ArrayLike, name: str) -> Array:
    """Return the user's points in the shape (points, d)."""
    dim, points = mesh.geometry.dim, finite_array(name, points)
    points = points[:, None] if dim == points.ndim == 1 else np.atleast_2d(points)
    if points.ndim != 2 or points.shape[1] not in (dim, 3) or points[:, dim:].any():
        raise ValueError(f"{name} must have shape (points, {dim}), got {points.shape}")
    return points[:, :dim]


def _nearest(mesh: Mesh, points: Array, hits: Hits, name: str) -> Array:
    """Return each point's least excess on any rank, and refuse one that is outside the mesh."""
    nearest = np.full(len(points), np.inf)
    np.minimum.at(nearest, hits.point, hits.excess)
    comm_of(mesh).Allreduce(MPI.IN_PLACE, nearest, op=MPI.MIN)
    if (outside := nearest > _OUTSIDE).any():
        raise ValueError(f"{name}: the point {points[outside][0].tolist()} is outside the mesh")
    return nearest


def _basis(element: FiniteElement, hits: Hits) -> Array:
    """Return the values and then the reference derivatives, as (1 + d, hits, nodes)."""
    padded = np.vstack([hits.reference, element.points[:1]])  # Basix refuses no points at all
    return element.tabulate(1, padded)[:, :-1, :, 0]


def _matrix(space: FunctionSpace, hits: Hits, entries: Array, points: int) -> csr_matrix:
    nodes, index_map = space.dofmap.list[hits.cell], space.dofmap.index_map
    return csr_matrix(
        (entries.ravel(), (np.repeat(hits.point, nodes.shape[1]), nodes.ravel())),
        shape=(points, index_map.size_local + index_map.num_ghosts),
    )


def _candidates(mesh: Mesh, points: Array) -> Hits:
    """Return the local cells that are near each point.

    DOLFINx's own collision test has an absolute tolerance and takes curved cells for their hulls.
    """
    dim = mesh.topology.dim
    element, corners = cell_geometry(mesh, slice(owned_cells(mesh)))
    # A curved cell can bulge past the box of its nodes.
    padding = np.ptp(corners, axis=1).max(initial=0) * (0.25 if element.degree > 1 else _OUTSIDE)
    tree = dolfinx.geometry.bb_tree(mesh, dim, padding=padding)
    near = dolfinx.geometry.compute_collisions_points(tree, np.pad(points, [(0, 0), (0, 3 - dim)]))
    which, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), np.array(near.array)
    if len(which) == 0:
        return Hits(which, which, np.empty((0, dim)), np.empty(0))

    nodes = cell_geometry(mesh, cells)[1] - points[which, None]
    X = np.tile(element.points.mean(axis=0), (len(which), 1))
    affine = is_simplex(mesh) and element.degree == 1
    for _ in range(20):  # Newton's method for x(X) = point, in all candidate cells at once
        table = element.tabulate(1, X)[..., 0]
        x, *gradient = np.einsum("kpn,pni->kpi", table, nodes)
        jacobians = np.stack(gradient, axis=2)
        change = ((np.linalg.inv if affine else np.linalg.pinv)(jacobians) @ x[..., None])[..., 0]
        X = np.clip(X - change, -1, 2)
        if affine or abs(change).max() < 1e-12:
            break
    upper = X.sum(axis=1) if is_simplex(mesh) else X.max(axis=1)
    unsettled = np.zeros(len(X)) if affine else abs(change).max(axis=1)
    return Hits(which, cells, X, np.max([-X.min(axis=1), upper - 1, unsettled], axis=0))
