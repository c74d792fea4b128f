"""How much of a field's variance is in waves too short for the nodes of a mesh."""

import numpy as np
from dolfinx.mesh import Mesh

from sewave._base.checks import Array
from sewave._base.compat import coordinate_dofmap
from sewave._base.parallel import comm_of
from sewave._mesh.parts import owned_cells
from sewave._noise.covariance import Stationary, lengths_of
from sewave._noise.densities import share_above

_DIRECTIONS = 4096


def node_spacing(mesh: Mesh, degree: int) -> Array:
    """Return the distance between nodes along each axis, in a typical cell. Collective."""
    corners = mesh.geometry.x[coordinate_dofmap(mesh)[: owned_cells(mesh)], : mesh.geometry.dim]
    # A geometric mean by count, so that a coarse margin around a fine region has little weight.
    logs = np.log(np.ptp(corners, axis=1).clip(min=np.finfo(float).tiny))
    comm = comm_of(mesh)
    return np.exp(comm.allreduce(logs.sum(axis=0)) / comm.allreduce(len(logs))) / degree


def aliased_share(kernel: Stationary, shortest: float | None, spacing: Array) -> float:
    """Return the share of the variance with under two nodes to a wave along some axis."""
    dim = len(spacing)
    directions = np.random.RandomState(0).standard_normal((_DIRECTIONS, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    vectors = directions / lengths_of(kernel, dim)  # those whose wavenumber times length is 1
    too_short = share_above(kernel, dim, np.pi / np.abs(vectors * spacing).max(axis=1))
    if shortest is None:
        return float(too_short.mean())
    cut = share_above(kernel, dim, 2 * np.pi / shortest / np.linalg.norm(vectors, axis=1))
    return float((too_short - cut).clip(min=0).mean() / max(1 - cut.mean(), 1e-12))
