"""From the groups of a file to the regions, boundaries and named points of its mesh."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sewave._io.meshes.cells import Cells, distinct, find_rows
from sewave._io.meshes.contents import Block, Contents, Integers, Label, position

Mask = NDArray[np.bool_]


class Numbered(NamedTuple):
    """A region's cells, or the sorted vertices of each of a boundary's facets."""

    number: int
    members: Integers


class Points(NamedTuple):
    """Named points: their vertices, and the sorted vertices of the edges along them."""

    vertices: Integers
    edges: Integers


class Groups(NamedTuple):
    """What every rank needs to find its part of each group."""

    regions: dict[str | int, Numbered]
    boundaries: dict[str | int, Numbered]
    points: dict[str, Points]


def groups_of(contents: Contents, cells: Cells) -> Groups:
    """Sort the file's groups by what they hold. Adds to `contents.notes`."""
    facets = _surface_groups(contents, cells)
    points = _point_groups(contents, cells)
    named = {label.name for label in [*facets, *points] if label.name}
    for label, nodes in contents.node_sets.items():
        if label.name in named:  # some programs write each group as elements and as nodes
            if _same_vertices(cells, nodes, label.name, facets, points):
                continue
            label = label._replace(name=f"{label.name} (nodes)")
        found = _node_set(cells, nodes)
        if not isinstance(found, Points):
            facets[label] = found
        elif len(found.vertices):
            points[label] = found
        if label.name and (label in facets or label in points):
            named.add(label.name)
    boundaries = _numbered({label: cells.sides[rows] for label, rows in facets.items()})
    return Groups(_numbered(cells.regions), boundaries, _named_points(points, set(boundaries)))


def _surface_groups(contents: Contents, cells: Cells) -> dict[Label, Integers]:
    """Return the rows of `cells.sides` in each group of elements one dimension down."""
    blocks = contents.blocks_of(cells.shape.dim - 1)
    parts: dict[Label, list[Integers]] = {}
    loose = []
    for block, found in zip(blocks, _find_blocks(cells, cells.sides, blocks), strict=True):
        for label, rows in block.groups.items():
            if (found[rows] < 0).any():
                where = _place(contents, block.vertices[rows][found[rows] < 0])
                raise ValueError(
                    f"boundary {label} has elements that are not a side of any cell, as at {where}"
                    ". Embed it in the mesh or remove it: shells and beams are not supported"
                )
            if len(rows):
                parts.setdefault(label, []).append(found[rows])
        loose.append(block.vertices[found < 0])
    _note_loose(contents, loose, "side")
    return {label: distinct(np.concatenate(rows)) for label, rows in parts.items()}


def _point_groups(contents: Contents, cells: Cells) -> dict[Label, Points]:
    """Return the groups of points in 2D and 3D, and of lines in 3D."""
    dim = cells.shape.dim
    lines = contents.blocks_of(1) if dim == 3 else []
    if lines and contents.lines_are_parts:
        ends = np.concatenate([block.vertices.ravel() for block in lines])
        edges = _edges_among(cells, _mask(cells, ends), whole=False)
        found = _find_blocks(cells, edges, lines)
        _note_loose(
            contents, [b.vertices[f < 0] for b, f in zip(lines, found, strict=True)], "edge"
        )
    parts: dict[Label, list[Integers]] = {}
    for block in lines + (contents.blocks_of(0) if dim > 1 else []):
        for label, rows in block.groups.items():
            kind = "curve" if block.dim else "point"
            key = Label(None, label.name) if label.name else Label(label.number, kind=kind)
            parts.setdefault(key, []).append(cells.renumbered[block.vertices[rows]])
    is_vertex = np.append(_vertex_mask(cells), False) if parts else np.zeros(0, dtype=bool)
    groups = {}
    for label, elements in parts.items():
        vertices = distinct(np.concatenate([rows.ravel() for rows in elements]))
        pairs = [np.sort(rows) for rows in elements if rows.shape[1] == 2]
        if len(vertices) and is_vertex[vertices].all():
            groups[label] = Points(vertices, np.vstack([np.empty((0, 2), dtype=np.int64), *pairs]))
        elif is_vertex[vertices].any() and contents.lines_are_parts:
            contents.notes.append(
                f"the group {label} is left out: some of its points are not vertices of the cells"
            )
    return groups


def _node_set(cells: Cells, nodes: Integers) -> Integers | Points:
    """Return the facets that make up a node set, exterior ones if those do, or else its points."""
    member = _mask(cells, nodes)
    vertices = np.flatnonzero(member & _vertex_mask(cells))
    filled = np.flatnonzero(member[cells.nodes][:, cells.entity_nodes(cells.shape.dim - 1)].all(2))
    for rows in (filled[cells.cells_at_side[filled] == 1], filled):
        if len(rows) and len(distinct(cells.sides[rows])) == len(vertices):
            return distinct(cells.facet_of_side[rows])
    return Points(vertices, _edges_among(cells, member, whole=True))


def _same_vertices(
    cells: Cells,
    nodes: Integers,
    name: str,
    facets: dict[Label, Integers],
    points: dict[Label, Points],
) -> bool:
    """Tell whether the groups of this name hold just the vertices among `nodes`."""
    held = [cells.sides[rows].ravel() for label, rows in facets.items() if label.name == name]
    held += [found.vertices for label, found in points.items() if label.name == name]
    vertices = np.flatnonzero(_mask(cells, nodes) & _vertex_mask(cells))
    return np.array_equal(distinct(np.concatenate(held)), vertices)


def _numbered(groups: dict[Label, Integers]) -> dict[str | int, Numbered]:
    """Key groups by name, or else by number. Each keeps the file's number if that is free."""
    spare = max([0, *(label.number or 0 for label in groups)]) + 1
    keyed: dict[str | int, Numbered] = {}
    taken: set[int] = set()
    for label, members in groups.items():
        key: str | int
        if label.number is None or label.number in taken:
            key, number = label.name or f"{label.kind} {label.number}", spare
            spare += 1
        else:
            key, number = label.name or label.number, label.number
        if key in keyed:
            raise ValueError(f"two of its groups of one dimension are named {key!r}")
        taken.add(number)
        keyed[key] = Numbered(number, members)
    return dict(sorted(keyed.items(), key=lambda item: (isinstance(item[0], int), item[1].number)))


def _named_points(points: dict[Label, Points], taken: set[str | int]) -> dict[str, Points]:
    """Name points so that no key also means a boundary."""
    names = [label.name or f"{label.kind} {label.number}" for label in points]
    names = [f"{name} (points)" if name in taken else name for name in names]
    return dict(zip(names, points.values(), strict=True))


def _find_blocks(cells: Cells, rows: Integers, blocks: list[Block]) -> list[Integers]:
    """Return where each element of each block is among rows of sorted vertices, or -1."""
    width = rows.shape[1]
    stacked = [np.empty((0, width), dtype=np.int64)]
    for block in blocks:
        fits = block.vertices.shape[1] == width
        missing = np.full((len(block.nodes), width), -1)
        stacked.append(np.sort(cells.renumbered[block.vertices]) if fits else missing)
    found = find_rows(rows, np.concatenate(stacked))
    return np.split(found, np.cumsum([len(part) for part in stacked]))[1:-1]


def _edges_among(cells: Cells, member: Mask, whole: bool) -> Integers:
    """Return the edges whose ends are members, and with `whole` their middle nodes too."""
    near = cells.nodes[member[cells.nodes].any(axis=1)]
    columns = cells.entity_nodes(1)[:, : None if whole else 2]
    edges = near[:, columns].reshape(-1, columns.shape[1])
    return np.unique(np.sort(edges[member[edges].all(axis=1), :2]), axis=0)


def _mask(cells: Cells, nodes: Integers) -> Mask:
    """Mark these nodes of the file among those that cells use."""
    member = np.zeros(len(cells.x) + 1, dtype=bool)
    member[cells.renumbered[nodes]] = True
    return member[:-1]


def _vertex_mask(cells: Cells) -> Mask:
    is_vertex = np.full(len(cells.x), cells.element.degree == 1)
    if cells.element.degree > 1:
        is_vertex[cells.nodes[:, : cells.shape.vertices]] = True
    return is_vertex


def _note_loose(contents: Contents, loose: list[Integers], part: str) -> None:
    if count := sum(map(len, loose)):
        where = _place(contents, next(rows for rows in loose if len(rows)))
        contents.notes.append(
            f"{count} of its elements, as at {where}, are no {part} of any cell and are left out: "
            "shells and beams are not supported"
        )


def _place(contents: Contents, elements: Integers) -> str:
    return position(contents.points[elements[0], : contents.dim].mean(axis=0))
