"""Joining a file of tagged facets to the file of its cells."""

import numpy as np
import scipy.spatial

from sewave._base.checks import Array
from sewave._io.meshes.contents import Contents, Integers, position


def take_facets(mesh: Contents, facets: Contents) -> None:
    """Replace the facets of `mesh`. The two files may number their nodes differently."""
    dim = mesh.dim - 1
    blocks = [block for block in facets.blocks_of(dim) if block.groups]
    if not blocks:
        raise ValueError(f"the facet file has no tagged elements of dimension {dim}")
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    if used[0] < 0 or used[-1] >= len(facets.points):
        raise ValueError("a facet uses a node that the file does not define")
    rows = np.full(len(facets.points), -1)
    rows[used] = _same_nodes(mesh, facets.points, used)
    mesh.blocks = [block for block in mesh.blocks if block.dim != dim]
    mesh.blocks += [block._replace(nodes=rows[block.nodes]) for block in blocks]
    mesh.notes += facets.notes


def _same_nodes(mesh: Contents, points: Array, wanted: Integers) -> Integers:
    """Return the node of `mesh` at each of the wanted rows of `points`."""
    columns = min(mesh.points.shape[1], points.shape[1])  # one file may have dropped z
    own, other = mesh.points[:, :columns], points[:, :columns]
    if np.array_equal(own, other, equal_nan=True):
        return wanted
    in_cells = np.concatenate([block.nodes.ravel() for block in mesh.blocks_of(mesh.dim)])
    used = np.flatnonzero(np.isin(np.arange(len(own)), in_cells))
    distance, nearest = scipy.spatial.KDTree(own[used]).query(other[wanted], k=2)
    far = distance[:, 0] > 1e-6 * np.ptp(own[used], axis=0).max()
    for faulty, fault in [
        (far, "none: the two files are not of one mesh"),
        (distance[:, 1] <= 2 * distance[:, 0], "several: save both files with the same nodes"),
    ]:
        if faulty.any():
            where = position(other[wanted[faulty][0]])
            raise ValueError(f"the facet file has a node at {where}, where the cells have {fault}")
    return used[nearest[:, 0]]
