"""Finding regions, boundaries and points by position. Everything here is collective."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.spatial
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array
from sewave._base.compat import coordinate_dofmap
from sewave._base.errors import warn_of_input
from sewave._base.parallel import comm_of, together
from sewave._mesh.entities import (
    Indices,
    Mask,
    agreed,
    count,
    exterior_facets,
    vertex_nodes,
    vertices_of,
    where,
)
from sewave._mesh.points import bounding_box

Selector = Callable[[Array], ArrayLike]

_NEAR = 1e-6  # how far a named point may lie from its vertex, in units of the mesh's size
_RTOL, _ATOL = 1e-5, 1e-8  # the defaults of np.isclose


class PointSet(NamedTuple):
    """This rank's part of a set of named points, and the edges that the set runs along."""

    vertices: Indices
    edges: Indices


def select_cells(mesh: Mesh, label: str, selector: Selector) -> Indices:
    """Return the cells whose midpoints the selector picks."""
    dim = mesh.topology.dim
    cells = where(_at_midpoints(mesh, dim, label, selector))
    if not count(mesh, dim, cells):
        raise _nothing(mesh, label, "the midpoint of no cell")
    if strict := _with_strict_isclose(mesh, selector):
        _warn_of_isclose(mesh, label, dim, cells, _at_midpoints(mesh, dim, label, strict))
    return cells


def select_boundary(mesh: Mesh, label: str, selector: Selector) -> Indices | PointSet:
    """Return the exterior facets whose vertices are all picked, or else the picked points."""
    dim = mesh.topology.dim - 1
    picked = _at_midpoints(mesh, 0, label, selector)[vertices_of(mesh, dim)].all(axis=1)
    facets = where(picked & exterior_facets(mesh))
    if count(mesh, dim, facets):
        if strict := _with_strict_isclose(mesh, selector):
            meant = _at_midpoints(mesh, 0, label, strict)[vertices_of(mesh, dim)].all(axis=1)
            _warn_of_isclose(mesh, label, dim, facets, meant)
        _warn_of_bridges(mesh, label, selector, facets)
        return facets
    if dim > 0 and count(mesh, dim, where(picked & _at_midpoints(mesh, dim, label, selector))):
        raise ValueError(
            f"{label} finds no facet on the boundary, only facets inside the mesh: give those "
            "as facet_tags, or their vertices as points"
        )
    return select_points(mesh, label, selector)


def _warn_of_bridges(mesh: Mesh, label: str, selector: Selector, facets: Indices) -> None:
    """Warn of facets that are picked only since their vertices lie on other picked faces."""
    dim = mesh.topology.dim - 1
    sure, vertices = _at_midpoints(mesh, dim, label, selector)[facets], vertices_of(mesh, dim)
    bridges = facets[~sure & np.isin(vertices[facets], vertices[facets[sure]]).all(axis=1)]
    if number := count(mesh, dim, bridges):
        warn_of_input(
            f"{label} takes {number} facets whose vertices it picks but not their midpoints. If "
            "it joins several faces, these may lie on others: name each face on its own"
        )


def select_points(mesh: Mesh, label: str, selector: Selector) -> PointSet:
    """Return the picked vertices, and the edges between them whose midpoints are picked too."""
    picked = _at_midpoints(mesh, 0, label, selector)
    if not count(mesh, 0, where(picked)):
        raise _nothing(mesh, label, "no vertex")
    if strict := _with_strict_isclose(mesh, selector):
        _warn_of_isclose(mesh, label, 0, where(picked), _at_midpoints(mesh, 0, label, strict))
    joining = picked[vertices_of(mesh, 1)].all(axis=1)
    return PointSet(where(picked), where(joining & _at_midpoints(mesh, 1, label, selector)))


def points_at(mesh: Mesh, label: str, coordinates: ArrayLike) -> PointSet:
    """Return the vertices at one point or at several."""
    comm, dim = comm_of(mesh), mesh.geometry.dim
    with together(comm):
        points = np.atleast_2d(finite_array(label, coordinates))
        if points.shape[1:] not in ((dim,), (3,)) or not len(points):
            raise ValueError(
                f"{label} must have shape ({dim},) or (points, {dim}), got {np.shape(coordinates)}"
            )
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    x = mesh.geometry.x[vertex_nodes(mesh)]
    low, high = _box(mesh)
    size = (high - low).max()
    tree = scipy.spatial.KDTree(x)
    picked = np.zeros(len(x), dtype=bool)
    for point in points:
        own, vertex = tree.query(point)
        distance, nearest = min(comm.allgather((own, x[vertex : vertex + 1, :dim].tolist())))
        if distance > _NEAR * size:
            raise ValueError(
                f"{label}: the mesh has no vertex at {point[:dim].tolist()}; "
                f"the nearest is at {nearest[0]}"
            )
        picked[tree.query_ball_point(point, distance + 1e-12 * size)] = True  # both lips of a crack
    return PointSet(where(picked), np.empty(0, dtype=np.int32))


def _with_strict_isclose(mesh: Mesh, selector: Selector) -> Selector | None:
    """Return the selector with the default tolerances of `np.isclose` cut to a tenth of an edge.

    Return None if they are smaller than that anyway, as on most meshes.
    """
    comm, nodes, x = comm_of(mesh), coordinate_dofmap(mesh), mesh.geometry.x
    corners = range(1, vertices_of(mesh, mesh.topology.dim).shape[1])
    edges = [np.linalg.norm(x[nodes[:, k]] - x[nodes[:, 0]], axis=1) for k in corners]
    limit = 0.1 * comm.allreduce(np.min(edges, initial=np.inf), MPI.MIN)
    if _ATOL + _RTOL * comm.allreduce(np.abs(x).max(initial=0), MPI.MAX) < limit:
        return None

    def isclose(a: Any, b: Any, rtol: Any = None, atol: Any = None, equal_nan: bool = False) -> Any:
        a, b = np.asarray(a), np.asarray(b)
        absolute = min(_ATOL, limit) if atol is None else atol
        relative = np.minimum(_RTOL * abs(b), limit) if rtol is None else rtol * abs(b)
        return (abs(a - b) <= absolute + relative) | (a == b)

    class Coordinates(np.ndarray):
        """NumPy lets an array, and all that is computed from it, answer for its functions."""

        def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
            if func is np.isclose:
                return isclose(*args, **kwargs)
            return super().__array_function__(func, types, args, kwargs)

    def strict(points: Array) -> ArrayLike:
        try:
            return selector(points.view(Coordinates))
        except Exception:  # compiled code may insist on a plain array
            return selector(points)

    return strict


def _warn_of_isclose(mesh: Mesh, label: str, dim: int, taken: Indices, meant: Mask) -> None:
    """Warn if the strict selector, which picks `meant`, disagrees with what was taken."""
    if number := count(mesh, dim, taken[~meant[taken]]):
        kind = "cells" if dim == mesh.topology.dim else "facets" if dim else "vertices"
        reach = _ATOL + _RTOL * np.abs(_box(mesh)).max(axis=0)
        warn_of_input(
            f"{label} takes {number} {kind} too many: the tolerance of np.isclose is mostly "
            f"relative, and reaches {' and '.join(f'{r:.2g}' for r in reach)} along the axes of "
            "this mesh. Write abs(x[0] - x0) < tolerance, with one far below the size of a cell"
        )


def _at_midpoints(mesh: Mesh, dim: int, label: str, selector: Selector) -> Mask:
    """Ask the selector about the mean of the vertices of each entity."""
    x = mesh.geometry.x[vertex_nodes(mesh)][vertices_of(mesh, dim)].mean(axis=1)
    picked = np.zeros(len(x), dtype=bool)
    with together(comm_of(mesh)):
        if len(x):
            picked = _ask(label, selector, np.ascontiguousarray(x.T))
    return agreed(mesh, dim, picked)


def _ask(label: str, selector: Selector, x: Array) -> Mask:
    contract = f"{label} must take x of shape (3, n) and return n booleans"
    try:
        answer = np.asarray(selector(x))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{contract} (use & and |, not `and` and `or`), but it raised: {error}"
        ) from error
    if answer.dtype != bool:
        raise TypeError(f"{contract}, but it returned {answer.dtype}")
    if answer.shape not in ((), x.shape[1:]):
        raise ValueError(f"{contract}, but it returned shape {answer.shape} for n = {x.shape[1]}")
    return np.broadcast_to(answer, x.shape[1:])


def _box(mesh: Mesh) -> tuple[Array, Array]:
    """Return the lowest and highest coordinates of the whole mesh."""
    return bounding_box(comm_of(mesh), mesh.geometry.x[:, : mesh.geometry.dim])


def _nothing(mesh: Mesh, label: str, what: str) -> ValueError:
    low, high = _box(mesh)
    return ValueError(
        f"{label} finds nothing: it picks {what}. The mesh spans {low.tolist()} to {high.tolist()}"
    )
