"""Lumped masses and springs, at a point or spread over a boundary."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array
from sewave._base.jit import compile_form
from sewave._base.parallel import comm_of
from sewave._mesh.domain import Domain
from sewave._mesh.parts import Entities
from sewave._mesh.points import point_matrix
from sewave._model.boundary import Boundary, Key


@dataclass(frozen=True, eq=False)
class Mass:
    """A mass that moves with the body, such as a piece of equipment. It has no rotary inertia.

    Example:
        >>> motor = sewave.Mass([0.2, 0.05], 1.5)
        >>> lid = sewave.Mass("top", 0.3)

    Attributes:
        where: A point, or a boundary or named points that share the total evenly.
        mass: The total; in 2D, per unit thickness.
    """

    where: ArrayLike | Key
    mass: float

    def __post_init__(self) -> None:
        if _checked("Mass's mass", self.mass).shape:
            raise ValueError(f"Mass's mass must be one number, got {self.mass!r}")


@dataclass(frozen=True, eq=False)
class Spring:
    """A spring and a dashpot, side by side, from the body to its base.

    Example:
        >>> mount = sewave.Spring("foot", (1e5, 2e5), damping=50.0)

    Attributes:
        where: A point, or a boundary or named points that share the totals evenly.
        stiffness: The force for a unit of displacement: a number, or one for each axis.
        damping: The force for a unit of velocity, likewise.
    """

    where: ArrayLike | Key
    stiffness: ArrayLike
    damping: ArrayLike = 0.0

    def __post_init__(self) -> None:
        _checked("Spring's stiffness", self.stiffness)
        _checked("Spring's damping", self.damping)


def _checked(name: str, value: ArrayLike) -> Array:
    values = finite_array(name, value)
    if (values < 0).any():
        raise ValueError(f"{name} must not be negative, got {values}")
    return values


@dataclass(frozen=True, eq=False)
class Attachment:
    """What one adds to a matrix along each axis: in all at a point, or per area of some facets."""

    matrix: str
    values: fem.Constant
    place: Array | Entities


def read_attachments(
    domain: Domain, boundary: Boundary, space: fem.FunctionSpace, given: Sequence[Mass | Spring]
) -> tuple[Attachment, ...]:
    """Return the parts of the user's masses and springs that are not zero. Collective."""
    size, found = space.dofmap.index_map_bs, []
    for each in [given] if isinstance(given, Mass | Spring) else given:
        totals: dict[str, ArrayLike]
        if isinstance(each, Mass):
            totals = {"mass": each.mass}
        elif isinstance(each, Spring):
            totals = {"stiffness": each.stiffness, "damping": each.damping}
        else:
            raise TypeError(f"attachments must be sewave.Mass or Spring objects, got {each!r}")
        name = type(each).__name__
        places, extent = _places(domain, boundary, space, each.where, name)
        for matrix, total in totals.items():
            if np.shape(total) not in ((), (size,)):
                raise ValueError(f"{name}'s {matrix} must be one number or {size}, got {total!r}")
            if np.any(total):
                values = fem.Constant(space.mesh, np.broadcast_to(total, size) / extent)
                found += [Attachment(matrix, values, place) for place in places]
    return tuple(found)


def _places(
    domain: Domain, boundary: Boundary, space: fem.FunctionSpace, where: ArrayLike | Key, name: str
) -> tuple[Sequence[Array | Entities], float]:
    """Return the points or the facets, and their number or their area."""
    mesh, comm = space.mesh, comm_of(space.mesh)
    if not isinstance(where, str | Integral):
        point = np.atleast_1d(finite_array(f"the point of a {name}", where))
        if point.ndim != 1:
            raise ValueError(f"a {name} takes one point, or a name, got shape {point.shape}")
        point_matrix(space, [point], name)
        return [point[: mesh.topology.dim]], 1.0
    if boundary.is_point(where):
        nodes = Entities(0, domain.vertices(str(where))).nodes(space)
        own = space.tabulate_dof_coordinates()[nodes[nodes < space.dofmap.index_map.size_local]]
        points = np.concatenate(comm.allgather(own))[:, : mesh.topology.dim]
        return list(points[np.lexsort(points.T.round(9))]), len(points)
    facets = boundary.exterior(name, where)
    one = ufl.as_ufl(1.0) * facets.measure(mesh, None)
    return [facets], comm.allreduce(fem.assemble_scalar(compile_form(one)))
