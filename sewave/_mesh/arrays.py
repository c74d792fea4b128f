"""From the elements that a file lists to the checked arrays of one mesh. No MPI here."""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (before dolfinx)

import basix
import dolfinx
import numpy as np

from sewave._base.checks import Array

# For each of meshio's shapes: its dimension, its vertices, and its nodes at second order.
SHAPES = {
    "vertex": (0, 1, 1),
    "line": (1, 2, 3),
    "triangle": (2, 3, 6),
    "quad": (2, 4, 9),
    "tetra": (3, 4, 10),
    "hexahedron": (3, 8, 27),
    "wedge": (3, 6, 18),
    "pyramid": (3, 5, 14),
}
CELL_TYPES = {
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}
Names = dict[int, dict[str, int]]  # dimension -> name -> number


class Block(NamedTuple):
    """Elements of one kind. An element may come again, in any block, for another group."""

    shape: str  # a key of SHAPES
    nodes: np.ndarray  # rows of the file's points, in VTK's order
    groups: dict[int, np.ndarray]  # number -> rows of `nodes`

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]


class Groups(NamedTuple):
    """What every rank needs to tag its part of the mesh."""

    cells: dict[int, np.ndarray]  # number -> cells
    facets: dict[int, np.ndarray]  # number -> the sorted vertices of each facet
    regions: dict[str, int]
    boundaries: dict[str, int]


def shape_of(cell_type: str) -> str:
    """Return the shape of one of meshio's cell types, such as "tetra10"."""
    return cell_type.rstrip("0123456789")


def rows_by_tag(tags: np.ndarray) -> dict[int, np.ndarray]:
    """Return where each value of `tags` occurs."""
    return {int(number): np.flatnonzero(tags == number) for number in np.unique(tags)}


def row_labels(rows: np.ndarray) -> np.ndarray:
    """Label each row with the index of the first row equal to it."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    labels = np.empty_like(order)
    labels[order] = order[new][np.cumsum(new) - 1]
    return labels


def mesh_arrays(
    points: Array, blocks: list[Block], names: Names
) -> tuple[str, np.ndarray, Array, Groups]:
    """Return the cell type, the cells in DOLFINx's node order, the nodes in use and the groups.

    Cells keep the file's order, less repeats.
    """
    blocks = [block for block in blocks if len(block.nodes)]
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise ValueError("an element uses a node that the file does not define")
    dim = max((block.dim for block in blocks), default=0)
    shape = _single_shape([block for block in blocks if block.dim == dim], dim)
    cell_type, vertices = CELL_TYPES[shape], SHAPES[shape][1]

    listed, members = _join([block for block in blocks if block.dim == dim])
    first, cell_of = np.unique(row_labels(np.sort(listed[:, :vertices])), return_inverse=True)
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell_type), listed.shape[1])
    used = np.unique(listed[first])
    renumber = np.full(len(points), -1, dtype=np.int64)
    renumber[used] = np.arange(len(used))
    cells = np.ascontiguousarray(renumber[listed[first][:, order]])
    x = _coordinates(points[used], dim)
    _check_cells(cells[:, :vertices], x)

    regions = {number: np.unique(cell_of[rows]) for number, rows in members.items()}
    sides = np.sort(cells[:, basix.topology(basix.CellType[cell_type])[dim - 1]])
    tagged = [
        block._replace(nodes=np.sort(renumber[block.nodes[:, : SHAPES[block.shape][1]]]))
        for block in blocks
        if block.dim == dim - 1 and block.groups
    ]
    boundaries = _boundaries(sides.reshape(-1, sides.shape[-1]), tagged)
    groups = Groups(
        regions,
        boundaries,
        {name: n for name, n in names.get(dim, {}).items() if n in regions},
        {name: n for name, n in names.get(dim - 1, {}).items() if n in boundaries},
    )
    return cell_type, cells, x, groups


def _single_shape(blocks: list[Block], dim: int) -> str:
    if dim < 2:
        raise ValueError(
            "it has no 2D or 3D cells (once there is a physical group, gmsh saves only the "
            "elements in groups: add one for the surface or volume)"
        )
    kinds = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    found = " and ".join(f"{CELL_TYPES.get(shape, shape)} ({n} nodes)" for shape, n in kinds)
    if len(kinds) > 1:
        raise ValueError(f"it has mixed cell types, {found}: mesh it with one type")
    shape, nodes = kinds[0]
    if shape not in CELL_TYPES or nodes not in SHAPES[shape][1:]:
        raise ValueError(
            f"its cell type, {found}, is not supported: use triangles (3 or 6 nodes), "
            "quadrilaterals (4 or 9), tetrahedra (4 or 10) or hexahedra (8 or 27)"
        )
    return shape


def _join(blocks: list[Block]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Stack the blocks, and return the rows of each group."""
    parts: dict[int, list[np.ndarray]] = {}
    start = 0
    for block in blocks:
        for number, rows in block.groups.items():
            parts.setdefault(number, []).append(start + rows)
        start += len(block.nodes)
    members = {number: np.concatenate(rows) for number, rows in parts.items()}
    return np.concatenate([block.nodes for block in blocks]), members


def _coordinates(x: Array, dim: int) -> Array:
    if not np.isfinite(x).all():
        raise ValueError("a node of a cell has no finite coordinates")
    if x.shape[1] < dim:
        raise ValueError(f"it has {dim}D cells but {x.shape[1]} coordinates a node")
    if x.shape[1] > dim and np.ptp(x[:, dim]) > 1e-9 * np.ptp(x, axis=0).max():
        raise ValueError(
            "it is a surface in 3D: a 2D mesh must lie in the x-y plane, and a solid needs "
            "volume cells (in gmsh, mesh in 3D and put the volume in a physical group)"
        )
    return np.ascontiguousarray(x[:, :dim], dtype=np.float64)


def _check_cells(vertices: np.ndarray, x: Array) -> None:
    flat = (np.diff(np.sort(vertices)) == 0).any(axis=1)
    if vertices.shape[1] == x.shape[1] + 1:
        edges = x[vertices[:, 1:]] - x[vertices[:, :1]]
        flat |= abs(np.linalg.det(edges)) <= 1e-14 * np.linalg.norm(edges, axis=2).prod(axis=1)
    if flat.any():
        raise ValueError(f"the cell with vertices {x[vertices[flat][0]].tolist()} is collapsed")


def _boundaries(sides: np.ndarray, blocks: list[Block]) -> dict[int, np.ndarray]:
    """Return the facets of each group, checked against the `sides` of all cells."""
    if any(block.nodes.shape[1] != sides.shape[1] for block in blocks):
        raise ValueError("a boundary has elements of another shape than the sides of the cells")
    rows, members = _join([Block("vertex", sides, {}), *blocks])
    labels = row_labels(rows)
    if np.bincount(labels[: len(sides)]).max() > 2:
        raise ValueError("its cells overlap: more than two of them share a facet")
    for number, own in members.items():
        if labels[own].max() >= len(sides):
            raise ValueError(f"boundary {number} has elements that are not a side of any cell")
    return {number: sides[np.unique(labels[own])] for number, own in members.items()}
