"""The unknowns that follow from others, on periodic sides and on rollers along no axis.

They lie on the boundary and are few, so every rank works out all of them. Rows and nodes go by
their global numbers.
"""

from collections import defaultdict

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sewave._base.checks import Array
from sewave._base.parallel import comm_of
from sewave._mesh.parts import Entities
from sewave._model.equation import Equation, Period

# For each tied row, the weight of each row that it is a sum of. None of those is tied itself.
Ties = dict[int, dict[int, float]]
_MATCH = 1e-3  # how far a node may be from its partner, over the distance to its neighbour
_PARALLEL = 1e-6  # a roller that holds less than this besides what is held adds nothing


def ties_of(equation: Equation, held: np.ndarray) -> Ties:
    """Return all ties, given the owned rows that supports hold. Collective."""
    rollers = [support for support in equation.supports if support.normal is not None]
    if not rollers and not equation.periodic:
        return {}
    size, comm = equation.components, comm_of(equation.mesh)
    first = size * equation.space.dofmap.index_map.local_range[0]
    fixed = set(np.concatenate(comm.allgather(first + held.astype(np.int64))).tolist())

    # Each row of a set of periodic copies follows one of them, which is a held one if any is.
    leaders: dict[int, int] = {}
    for copies in _copies(equation):
        for component in range(size):
            rows = [size * node + component for node in copies]
            leader = next((row for row in rows if row in fixed), rows[0])
            leaders |= dict.fromkeys(rows, leader)

    normals = defaultdict(list)
    for roller in rollers:
        for node in _gathered(equation, roller.where)[0].tolist():
            rows = [leaders.get(row, row) for row in range(size * node, size * (node + 1))]
            normals[tuple(rows)].append(roller.normal)
    ties: Ties = {}
    for own, conditions in normals.items():
        ties |= _eliminated(own, np.array(conditions), fixed)
    for row, leader in leaders.items():
        if row != leader and row not in fixed:
            ties[row] = ties.get(leader, {leader: 1.0})
    return ties


def _gathered(equation: Equation, where: Entities) -> tuple[np.ndarray, Array]:
    """Return all nodes of some facets, and their coordinates."""
    space, comm = equation.space, comm_of(equation.mesh)
    nodes = where.nodes(space)
    own = nodes[nodes < space.dofmap.index_map.size_local].astype(np.int64)
    numbers = comm.allgather(space.dofmap.index_map.local_range[0] + own)
    x = comm.allgather(space.tabulate_dof_coordinates()[own])
    return np.concatenate(numbers), np.concatenate(x)


def _copies(equation: Equation) -> list[list[int]]:
    """Return the sets of nodes that are one. At an edge or a corner they have four or eight."""
    if not equation.periodic:
        return []
    pairs = np.hstack([_matched(equation, period) for period in equation.periodic])
    nodes, ends = np.unique(pairs, return_inverse=True)
    links = scipy.sparse.coo_matrix(
        (np.ones(pairs.shape[1]), tuple(ends.reshape(2, -1))), shape=(len(nodes),) * 2
    )
    sets = defaultdict(list)
    for node, label in zip(nodes.tolist(), connected_components(links, False)[1], strict=True):
        sets[label].append(node)
    return list(sets.values())


def _matched(equation: Equation, period: Period) -> np.ndarray:
    """Return the nodes of one side, over their partners on the other."""
    (ours, x), (theirs, y) = (_gathered(equation, side) for side in (period.one, period.other))
    mismatch = f"the periodic sides {period.name} do not match"
    if len(x) != len(y):
        raise ValueError(f"{mismatch}: they have {len(x)} and {len(y)} nodes")
    shift = y.mean(axis=0) - x.mean(axis=0)
    tree = KDTree(y)
    gaps, partners = tree.query(x + shift)
    spacing = tree.query(y, k=2)[0][partners, 1]
    if (gaps > _MATCH * spacing).any():
        point = x[(gaps / spacing).argmax(), : equation.dim].tolist()
        raise ValueError(f"{mismatch}: the node at {point} has no partner. Mesh both sides alike")
    if (ours == theirs[partners]).any():
        raise ValueError(f"the periodic sides {period.name} are one and the same")
    return np.array([ours, theirs[partners]])


def _eliminated(rows: tuple[int, ...], normals: Array, fixed: set[int]) -> Ties:
    """Solve normals @ u = 0 at one node for some of its free rows, by Gauss and Jordan."""
    free = np.array([row not in fixed for row in rows])
    pivots = {}
    for k, normal in enumerate(normals):
        sizes = abs(normal) * free
        if sizes.max() < _PARALLEL:
            continue
        pivots[k] = pivot = int(sizes.argmax())
        scaled = normal / normal[pivot]
        normals -= np.outer(normals[:, pivot], scaled)
        normals[k] = scaled
    others = [i for i in range(len(rows)) if i not in pivots.values()]
    return {rows[i]: {rows[j]: -normals[k, j] for j in others} for k, i in pivots.items()}
