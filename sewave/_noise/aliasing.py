"""Warnings about the variance in waves that are too short for the nodes, or for a band."""

import numpy as np
from dolfinx.mesh import Mesh

from sewave._base.checks import Array
from sewave._base.compat import coordinate_dofmap
from sewave._base.errors import warn_of_input
from sewave._base.parallel import comm_of
from sewave._mesh.parts import owned_cells
from sewave._noise.covariance import Stationary, lengths_of
from sewave._noise.densities import share_above

_DIRECTIONS = 4096
_MOST_ALIASED = 0.2  # share of a material's variance that may be too fine for the nodes
_LEAST_IN_BAND = 0.02  # share of the variance below which a band looks like a slip of units


def warn_if_too_fine(mesh: Mesh, degree: int, kernel: Stationary, shortest: float | None) -> None:
    """Warn if much of a material's field is too fine for the nodes of this degree. Collective."""
    spacing = _node_spacing(mesh, degree)
    share = _aliased_share(kernel, shortest, spacing)
    if share <= _MOST_ALIASED:
        return
    # Flat cells resolve thin layers, which a cut at three of their long sides would wipe out.
    cuts = 3 * np.geomspace(spacing.min(), spacing.max(), 16)
    advice = next(cut for cut in cuts if _aliased_share(kernel, cut, spacing) < _MOST_ALIASED / 4)
    warn_of_input(
        f"{100 * share:.0f} % of the variance of the material's RandomField({kernel}) is in "
        "wavelengths that the mesh cannot resolve. The nodes alias them to longer ones, so the "
        f"medium scatters too much: refine the mesh, or give the field shortest={advice:.3g}"
    )


def warn_if_band_is_empty(kernel: Stationary, dim: int, shortest: float) -> None:
    """Warn if wavelengths above `shortest` hold almost none of the kernel's variance."""
    kept = 1 - _beyond_band(kernel, shortest, _unit_vectors(kernel, dim)).mean()
    if kept < _LEAST_IN_BAND:
        warn_of_input(
            f"with shortest={shortest:g} a RandomField keeps only {100 * kept:.2g} % of the "
            f"variance of {kernel}: both lengths must be in the mesh's unit"
        )


def _node_spacing(mesh: Mesh, degree: int) -> Array:
    """Return the distance between nodes along each axis, in a typical cell. Collective."""
    corners = mesh.geometry.x[coordinate_dofmap(mesh)[: owned_cells(mesh)], : mesh.geometry.dim]
    # A geometric mean by count, so that a coarse margin around a fine region has little weight.
    logs = np.log(np.ptp(corners, axis=1).clip(min=np.finfo(float).tiny))
    comm = comm_of(mesh)
    return np.exp(comm.allreduce(logs.sum(axis=0)) / comm.allreduce(len(logs))) / degree


def _aliased_share(kernel: Stationary, shortest: float | None, spacing: Array) -> float:
    """Return the share of the variance with under two nodes to a wave along some axis."""
    vectors = _unit_vectors(kernel, len(spacing))
    too_short = share_above(kernel, len(spacing), np.pi / np.abs(vectors * spacing).max(axis=1))
    if shortest is None:
        return float(too_short.mean())
    cut = _beyond_band(kernel, shortest, vectors)
    return float((too_short - cut).clip(min=0).mean() / max(1 - cut.mean(), 1e-12))


def _unit_vectors(kernel: Stationary, dim: int) -> Array:
    """Return wave vectors of one radian a correlation length, in evenly spread directions."""
    directions = np.random.RandomState(0).standard_normal((_DIRECTIONS, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions / lengths_of(kernel, dim)


def _beyond_band(kernel: Stationary, shortest: float, vectors: Array) -> Array:
    """Return the share of the variance along each vector that is in waves below `shortest`."""
    highest = 2 * np.pi / shortest / np.linalg.norm(vectors, axis=1)
    return share_above(kernel, vectors.shape[1], highest)
