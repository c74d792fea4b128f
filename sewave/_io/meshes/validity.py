"""Checks that the cells of a file fill their body once, with no fold, overlap or hidden cut."""

from itertools import chain

import basix
import numpy as np
import scipy.sparse.csgraph
import scipy.spatial
from numpy.typing import NDArray

from sewave._base.checks import Array
from sewave._io.meshes.cells import Cells, distinct
from sewave._io.meshes.contents import Integers, position

Mask = NDArray[np.bool_]

_CHUNK = 2**15  # cells at a time, to stay in the cache
_PROBE = 1e-3  # how far a probe lies from its facet, in units of the way to the cell's centre


def check_geometry(cells: Cells) -> list[str]:
    """Refuse cells that no solver can use, and return warnings on what may not be meant."""
    signs, notes = _orientations(cells)
    if cells.cells_at_side.max() > 2:
        side = cells.sides[cells.cells_at_side.argmax()]
        raise ValueError(
            "its cells overlap: more than two of them share the facet at "
            + position(cells.x[side].mean(axis=0))
        )
    _check_folds(cells, signs)
    return notes + _contacts(cells)


def _orientations(cells: Cells) -> tuple[Array, list[str]]:
    """Return the sign of each cell's Jacobian, which must be the same all over the cell."""
    element, corners = cells.element, cells.nodes[:, : cells.shape.vertices]
    inner = element.points.mean(axis=0, keepdims=True)
    if not _is_affine(cells):
        inner = np.vstack([inner, basix.make_quadrature(element.cell_type, 2 * element.degree)[0]])
    ratios = _jacobian_ratios(cells, inner)
    signs = np.sign(ratios[:, 0])
    crossed = (ratios.min(axis=1) < -1e-9) & (ratios.max(axis=1) > 1e-9)
    collapsed = abs(ratios).min(axis=1) <= 1e-14
    if not _is_affine(cells):
        repeats = (np.diff(np.sort(corners)) == 0).any(axis=1)
        collapsed, crossed = collapsed | repeats, crossed & ~repeats
    for faulty, fault in [
        (crossed, "is twisted or folded: its nodes cross, or are listed in the wrong order"),
        (collapsed, "is collapsed"),
    ]:
        if faulty.any():
            raise ValueError(
                f"the cell with vertices {cells.x[corners[faulty][0]].tolist()} {fault}"
            )
    if _is_affine(cells):
        return signs, []
    dented = (_jacobian_ratios(cells, element.points) * signs[:, None]).min(axis=1) < -1e-3
    if not dented.any():
        return signs, []
    return signs, [
        f"{dented.sum()} of its cells are folded over at a node, as a quadrilateral is that is "
        f"not convex; the first is at {position(cells.x[corners[dented][0]].mean(axis=0))}"
    ]


def _jacobian_ratios(cells: Cells, reference: Array) -> Array:
    """Return det J at the reference points of each cell, over a bound on its size in the cell."""
    gradients = cells.element.tabulate(1, reference)[1:, :, :, 0]
    coordinates = np.ascontiguousarray(cells.x.T)
    parts = []
    for start in range(0, len(cells.nodes), _CHUNK):
        x = coordinates.take(cells.nodes[start : start + _CHUNK].T, axis=1)
        jacobians = gradients[None] @ (x - x[:, :1])[:, None]  # (x, X, point, cell)
        bound = np.sqrt((jacobians**2).sum(axis=0).max(axis=1)).prod(axis=0)
        parts.append((_determinant(jacobians) / np.where(bound > 0, bound, 1)).T)
    return np.concatenate(parts)


def _check_folds(cells: Cells, signs: Array) -> None:
    """Two cells lie on the two sides of their facet just if they circle it in opposite senses."""
    senses = np.column_stack([_sense(cells, side) for side in _reference_sides(cells)])
    outward = (senses * signs[:, None]).ravel()
    folded = abs(np.bincount(cells.facet_of_side, weights=outward)) > 1
    if folded.any():
        raise ValueError(
            "a cell is folded over its neighbour, so the two overlap, at the facet at "
            + position(cells.x[cells.sides[folded.argmax()]].mean(axis=0))
        )


def _sense(cells: Cells, side: list[int]) -> NDArray[np.int8]:
    """Return +1 where a side's vertices, lowest number first, face out of the reference cell."""
    X = basix.geometry(cells.element.cell_type)
    frame = np.vstack([X[side].mean(axis=0) - X.mean(axis=0), X[side[1:3]] - X[side[0]]])
    faces_out = np.int8(np.sign(np.linalg.det(frame)))
    if len(side) == 1:
        return np.full(len(cells.nodes), faces_out)
    if len(side) == 2:
        forward = cells.nodes[:, side[0]] < cells.nodes[:, side[1]]
    elif len(side) == 3:
        a, b, c = (cells.nodes[:, vertex] for vertex in side)
        forward = (a > b) == ((a > c) ^ (b > c))
    else:
        ring = cells.nodes[:, [side[0], side[1], side[3], side[2]]]
        rows, lowest = np.arange(len(ring)), ring.argmin(axis=1)
        forward = ring[rows, (lowest + 1) % 4] < ring[rows, lowest - 1]
    return np.where(forward, faces_out, -faces_out)


def _contacts(cells: Cells) -> list[str]:
    """Look just inside and just outside each exterior facet for a cell other than its own."""
    sides = _reference_sides(cells)
    owners, local = np.divmod(np.flatnonzero(cells.cells_at_side == 1), len(sides))
    X = basix.geometry(cells.element.cell_type)
    middles = X[sides].mean(axis=1)
    owner_nodes = cells.x[cells.nodes[owners]]

    def probes(depth: float) -> Array:
        basis = cells.element.tabulate(0, middles + depth * (X.mean(axis=0) - middles))[0, :, :, 0]
        return np.einsum("fn,fni->fi", basis[local], owner_nodes)

    centres, inside, outside = probes(0), probes(_PROBE), probes(-_PROBE)
    facet, other = _near_pairs(cells, _suspects(cells, owners), centres)
    facet, other = facet[other != owners[facet]], other[other != owners[facet]]
    overlapping = _contains(cells, other, inside[facet])
    touching = _contains(cells, other, outside[facet]) & ~np.isin(facet, facet[overlapping])

    def describe(found: Mask, verb: str) -> str:
        first = found.argmax()
        parties = _parties(cells, owners[facet[first]], other[first])
        return f"{parties} {verb} at {position(centres[facet[first]])}"

    remedy = "in gmsh, join them with BooleanFragments or Coherence"
    if overlapping.any():
        return [f"{describe(overlapping, 'overlap')}, so that part counts twice: {remedy}"]
    if touching.any():
        return [
            f"{describe(touching, 'touch')} but share no nodes there, or not all, so no wave "
            f"crosses. Unless a crack is meant, merge the nodes: {remedy}"
        ]
    return []


def _suspects(cells: Cells, skin: Integers) -> Integers:
    """Return the cells that an exterior facet may meet.

    A body can meet itself only by passing through its own skin, but may hold another body whole.
    """
    count = len(cells.nodes)
    per_cell = len(cells.sides) // count
    starts = np.arange(0, len(cells.sides) + 1, per_cell)
    links = (np.ones(len(cells.sides)), cells.facet_of_side // per_cell, starts)
    graph = scipy.sparse.csr_matrix(links, shape=(count, count))
    bodies, body = scipy.sparse.csgraph.connected_components(graph, directed=False)
    if bodies == 1:
        return distinct(skin)
    if bodies > 16:  # a pass for each would cost more than it saves
        return np.arange(count)
    suspect = np.zeros(count, dtype=bool)
    suspect[skin] = True
    for number in range(bodies):
        x = cells.x[cells.nodes[skin[body[skin] == number]]].reshape(-1, cells.shape.dim)
        # One bit for each wall of the body's box: a cell is clear if all its nodes are past one.
        past = np.packbits(np.hstack([cells.x < x.min(axis=0), cells.x > x.max(axis=0)]), axis=1)
        clear = np.bitwise_and.reduce(past[:, 0][cells.nodes.T]) != 0
        suspect |= ~clear & (body != number)
    return np.flatnonzero(suspect)


def _near_pairs(cells: Cells, suspects: Integers, points: Array) -> tuple[Integers, Integers]:
    """Return the pairs of a point and a suspect cell whose box holds it."""
    x = cells.x[cells.nodes[suspects].T]
    low, high = x.min(axis=0), x.max(axis=0)
    bulge = 0.25 if cells.element.degree > 1 else 2 * _PROBE
    middle, reach = (low + high) / 2, (high - low) / 2
    reach += bulge * reach.max(axis=1, keepdims=True)
    # Measure in units of the usual cell, or thin cells would each meet very many points.
    unit = np.median(reach, axis=0)
    tree = scipy.spatial.KDTree(points / unit, balanced_tree=False)
    found = tree.query_ball_point(middle / unit, (reach / unit).max(axis=1), p=np.inf)
    point = np.fromiter(chain.from_iterable(found), dtype=np.int64)
    cell = np.repeat(np.arange(len(suspects)), [len(near) for near in found])
    in_box = (abs(points[point] - middle[cell]) <= reach[cell]).all(axis=1)
    return point[in_box], suspects[cell[in_box]]


def _contains(cells: Cells, which: Integers, points: Array) -> Mask:
    """Tell whether each cell holds its point, by Newton's method on the cell's map."""
    parts = [np.zeros(0, dtype=bool)]
    for start in range(0, len(which), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        nodes = cells.x[cells.nodes[which[chunk]]] - points[chunk, None]
        X = cells.element.points.mean(axis=0, keepdims=True)
        for _ in range(1 if _is_affine(cells) else 8):
            table = cells.element.tabulate(1, X)[..., 0].transpose(1, 0, 2)
            values = (table @ nodes).T  # (x, value and derivatives, cell)
            step = _solve(values[:, 1:], values[:, 0]).T
            X = np.clip(X - step, -0.5, 1.5)
        simplex = cells.shape.vertices == cells.shape.dim + 1
        upper = X.sum(axis=1) if simplex else X.max(axis=1)
        converged = _is_affine(cells) | (abs(step).max(axis=1) < 1e-6)
        parts.append(converged & (X.min(axis=1) > -1e-9) & (upper < 1 + 1e-9))
    return np.concatenate(parts)


def _solve(matrices: Array, right: Array) -> Array:
    """Cramer's rule along the first axes. A singular matrix gives a long step, not an error."""
    determinant = _determinant(matrices)
    columns = np.arange(len(right))[:, None]
    numerators = [_determinant(np.where(columns == k, right[:, None], matrices)) for k in columns]
    return np.divide(numerators, determinant, out=np.ones_like(right), where=determinant != 0)


def _determinant(m: Array) -> Array:
    """Return determinants over the first two axes, far faster than LAPACK does small ones."""
    if len(m) == 1:
        return m[0, 0]
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    return (
        m[0, 0] * (m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1])
        - m[0, 1] * (m[1, 0] * m[2, 2] - m[1, 2] * m[2, 0])
        + m[0, 2] * (m[1, 0] * m[2, 1] - m[1, 1] * m[2, 0])
    )


def _parties(cells: Cells, one: int, other: int) -> str:
    """Name two cells by their smallest regions, if those differ."""
    by_size = sorted(cells.regions.items(), key=lambda item: len(item[1]))
    a, b = (next((label for label, own in by_size if c in own), None) for c in sorted((one, other)))
    return f"cells of the regions {a} and {b}" if a and b and a != b else "cells"


def _reference_sides(cells: Cells) -> list[list[int]]:
    return basix.topology(cells.element.cell_type)[cells.shape.dim - 1]


def _is_affine(cells: Cells) -> bool:
    return cells.nodes.shape[1] == cells.shape.dim + 1
