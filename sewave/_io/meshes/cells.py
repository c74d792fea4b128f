"""From the elements that a file lists to the cells of one mesh, and their sides."""

from functools import cached_property

from mpi4py import MPI  # noqa: F401  (before dolfinx)

import basix
import dolfinx
import numpy as np

from sewave._base.checks import Array
from sewave._io.meshes.contents import SHAPES, Block, Contents, Integers, Label, Shape

_SUPPORTED = {  # the numbers of nodes that each shape may have
    "line": (2, 3),
    "triangle": (3, 6),
    "quad": (4, 8, 9),
    "tetra": (4, 10),
    "hexahedron": (8, 20, 27),
}
NO_CELLS = (
    "it has no 2D or 3D cells (once there is a physical group, gmsh saves only the elements in "
    "groups: add one for the surface or volume)"
)


class Cells:
    """The elements of the highest dimension, in the file's order, less repeats.

    Attributes:
        shape: Their shape.
        element: The Basix element of their geometry.
        nodes: The rows of `x` of each cell, in DOLFINx's order.
        x: The nodes in use, with as many coordinates as the cells have dimensions. Last come
            those that complete 8-node quadrilaterals and 20-node hexahedra.
        renumbered: The row of `x` for each node of the file, or -1.
        regions: The cells of each group.
    """

    def __init__(self, contents: Contents) -> None:
        points, dim = contents.points, contents.dim
        for block in contents.blocks:
            if block.nodes.size and (block.nodes.min() < 0 or block.nodes.max() >= len(points)):
                raise ValueError("an element uses a node that the file does not define")
        if dim == 0:
            raise ValueError(NO_CELLS)
        blocks = contents.blocks_of(dim)
        self.shape = _single_shape(blocks)
        listed = np.concatenate([block.nodes for block in blocks])
        labels = row_labels(np.sort(listed[:, : self.shape.vertices]))
        is_first = labels == np.arange(len(labels))
        cell_of = (np.cumsum(is_first) - 1)[labels]
        self.regions = {label: distinct(cell_of[rows]) for label, rows in members(blocks).items()}

        kept = listed[is_first]
        used = np.zeros(len(points), dtype=bool)
        used[kept] = True
        self.renumbered = np.where(used, np.cumsum(used) - 1, -1)
        self._listed = listed.shape[1]
        degree = 1 if self._listed == self.shape.vertices else 2
        self.element = basix.create_element(
            basix.ElementFamily.P,
            basix.CellType[self.shape.name],
            degree,
            basix.LagrangeVariant.equispaced,
        )
        # Both orders put vertices and edges first, so an incomplete cell has the start of each.
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(self.shape.name), self.element.dim)
        self.nodes = np.ascontiguousarray(self.renumbered[kept[:, order[: self._listed]]])
        if dim == 1:
            _check_straight(points)
        self.x = _coordinates(points[used], dim)
        if self._listed < self.element.dim:
            self._complete()

    def entity_nodes(self, dim: int) -> Integers:
        """Return the columns of `nodes` for each side or edge of a cell, vertices first.

        Nodes that the file does not have are left out.
        """
        columns = np.array(self.element.entity_closure_dofs[dim])
        return columns[:, columns[0] < self._listed]

    def _complete(self) -> None:
        """Add the centres of faces and cells where the file's own map puts them.

        The complete element holds the incomplete one's polynomials, so no shape changes.
        """
        for dim in range(2, self.shape.dim + 1):
            around = self.nodes[:, self.entity_nodes(dim)]
            around = around.reshape(-1, around.shape[2])
            corners = 2**dim
            labels = row_labels(np.sort(around[:, :corners]))
            is_first = labels == np.arange(len(labels))
            added = len(self.x) + (np.cumsum(is_first) - 1)[labels]
            # The serendipity functions at the centre: -1/4 for a corner, 1/2 or 1/4 for an edge.
            weights = np.where(np.arange(around.shape[1]) < corners, -1 / 4, 2 / corners)
            x = self.x[around[is_first]]
            centres = x[:, 0] + weights @ (x - x[:, :1])  # differences, so flat faces stay flat
            self.nodes = np.hstack([self.nodes, added.reshape(len(self.nodes), -1)])
            self.x = np.vstack([self.x, centres])

    @cached_property
    def sides(self) -> Integers:
        """The sorted vertices of every side of every cell, a row each, cell by cell."""
        corners = basix.topology(self.element.cell_type)[self.shape.dim - 1]
        return np.sort(self.nodes[:, corners]).reshape(-1, len(corners[0]))

    @cached_property
    def facet_of_side(self) -> Integers:
        """For each row of `sides`, the first row that is the same facet."""
        return row_labels(self.sides)

    @cached_property
    def cells_at_side(self) -> Integers:
        """For each row of `sides`, how many cells share it."""
        return np.bincount(self.facet_of_side)[self.facet_of_side]


def members(blocks: list[Block]) -> dict[Label, Integers]:
    """Return the rows of each group, were the blocks stacked."""
    parts: dict[Label, list[Integers]] = {}
    start = 0
    for block in blocks:
        for label, rows in block.groups.items():
            if len(rows):
                parts.setdefault(label, []).append(start + rows)
        start += len(block.nodes)
    return {label: np.concatenate(rows) for label, rows in parts.items()}


def distinct(values: Integers) -> Integers:
    """As `np.unique`, which since NumPy 2.3 hashes, and is ten times slower on a mesh's indices."""
    ordered = np.sort(values, axis=None)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


def row_labels(rows: Integers) -> Integers:
    """Label each row of whole numbers, none below 0, with the index of the first equal row."""
    if not len(rows):
        return np.empty(0, dtype=np.int64)
    # Sorting one key is many times faster than sorting rows, so pack as many columns as fit.
    base = int(rows.max()) + 1
    key = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(key.max()) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    order = np.argsort(key)
    is_new = np.append(True, np.diff(key[order]) != 0)
    labels = np.empty_like(order)
    labels[order] = np.minimum.reduceat(order, np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
    return labels


def find_rows(rows: Integers, wanted: Integers) -> Integers:
    """Return for each wanted row the index of the first equal one in `rows`, or -1."""
    possible = np.flatnonzero(np.isin(rows[:, 0], wanted[:, 0]))
    possible = possible[np.isin(rows[possible, -1], wanted[:, -1])]
    labels = row_labels(np.concatenate([rows[possible], wanted]) + 1)[len(possible) :]
    return np.append(possible, -1)[np.minimum(labels, len(possible))]


def _single_shape(blocks: list[Block]) -> Shape:
    kinds = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    found = " and ".join(f"{SHAPES[shape].name} ({n} nodes)" for shape, n in kinds)
    if len(kinds) > 1:
        raise ValueError(f"it has mixed cell types, {found}: mesh it with one type")
    name, nodes = kinds[0]
    if nodes not in _SUPPORTED.get(name, ()):
        raise ValueError(
            f"its cell type, {found}, is not supported: use intervals (2 or 3 nodes), triangles "
            "(3 or 6), quadrilaterals (4, 8 or 9), tetrahedra (4 or 10) or hexahedra (8, 20 or 27)"
        )
    return SHAPES[name]


def _leaves(x: Array, dim: int) -> bool:
    """Tell whether any coordinate after the first `dim` varies."""
    spans = np.ptp(x, axis=0)
    return bool(spans[dim:].max(initial=0) > 1e-9 * spans.max())


def _check_straight(points: Array) -> None:
    """Unused nodes count too: they tell a 1D mesh from one straight side of a 2D mesh."""
    finite = points[np.isfinite(points).all(axis=1)]
    if len(finite) and _leaves(finite, 1):
        raise ValueError(
            f"{NO_CELLS}. A 1D mesh must lie along the x axis, beams are not supported, and a "
            "file of facets goes in facets="
        )


def _coordinates(x: Array, dim: int) -> Array:
    if not np.isfinite(x).all():
        raise ValueError("a node of a cell has no finite coordinates")
    if x.shape[1] < dim:
        raise ValueError(f"it has {dim}D cells but {x.shape[1]} coordinates a node")
    if _leaves(x, dim):
        raise ValueError(
            "it is a surface in 3D, and shells are not supported: a 2D mesh must lie in the x-y "
            "plane, and a solid needs volume cells (in gmsh, mesh in 3D and put the volume in a "
            "physical group)"
        )
    return np.ascontiguousarray(x[:, :dim], dtype=np.float64)
