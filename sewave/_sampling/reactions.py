"""The force and the moment that a support exerts on the body."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array
from sewave._mesh.parts import Entities
from sewave._mesh.points import checked_points
from sewave._model.boundary import Key
from sewave._systems.operators import Operators


@dataclass(frozen=True, eq=False)
class Reaction:
    """A quantity: the whole force of a support on the body, with inertia and damping.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
        >>> rod = sewave.Domain(mesh, boundaries={"root": lambda x: x[0] < 1e-9})
        >>> material = sewave.Material(lam=0.0, shear=1.0, density=3.0)
        >>> hanging = sewave.Problem(
        ...     rod, material, scalar=True, clamped="root", drift=lambda u, t: -3.0, u0="static"
        ... )
        >>> run = sewave.solve(hanging, T=1.0, steps=2, quantities={"R": sewave.Reaction("root")})
        >>> run.quantities["R"].round(9).tolist()
        [[3.0], [3.0], [3.0]]

    It is recorded as a quantity at one receiver is, and has no field. A node that several supports
    hold in the same direction gives each an equal part of its force.

    Attributes:
        where: A boundary or named points that are clamped or supported.
        about: A point. Then it is the moment about that: a number in 2D, and a vector in 3D.
    """

    where: Key
    _: KW_ONLY
    about: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.about is not None:
            finite_array("about", self.about)


class VirtualMotions(NamedTuple):
    """The motions of a support on which the unbalanced forces do a reaction's components as work.

    Attributes:
        motions: A batch with a lane for each component.
        shape: The reaction's.
    """

    motions: Array
    shape: tuple[int, ...]


def reactions_of(
    quantities: Mapping[str, object] | None, operators: Operators
) -> dict[str, VirtualMotions]:
    """Return the reactions among the user's quantities. Collective."""
    found = {name: each for name, each in (quantities or {}).items() if isinstance(each, Reaction)}
    return {name: _motions(name, found[name], operators) for name in sorted(found)}


def _motions(name: str, reaction: Reaction, operators: Operators) -> VirtualMotions:
    equation, layout = operators.equation, operators.layout
    size = layout.components
    ours, everyones = _directions(reaction.where, operators)
    nodes = np.flatnonzero(ours.any(axis=(1, 2)))
    if not layout.comm.allreduce(len(nodes)):
        raise ValueError(
            f"the reaction {name!r} is at {reaction.where!r}, which is neither clamped nor "
            "supported. The force of a Spring is its stiffness times u"
        )
    rigid: Array = np.eye(size)
    shape = equation.u.ufl_shape
    if reaction.about is not None:
        if size == 1:
            raise ValueError(f"the reaction {name!r} has no moment, since the problem is scalar")
        (centre,) = checked_points(equation.mesh, np.atleast_2d(reaction.about), "about")
        arms = equation.space.tabulate_dof_coordinates()[nodes]
        arms[:, :size] -= centre
        axes = np.eye(3)[2:] if size == 2 else np.eye(3)
        rigid = np.cross(axes, arms[:, None]).swapaxes(1, 2)[:, :size]
        shape = () if size == 2 else (3,)
    # The least-squares split of a node's force among the directions in which it is held.
    shares = np.linalg.pinv(everyones[nodes], 1e-10, hermitian=True) @ ours[nodes]
    motions = np.zeros((layout.nodes, size, rigid.shape[-1]))
    motions[nodes] = shares @ rigid
    motions = motions.reshape(layout.rows, rigid.shape[-1])
    constraint = operators.constraint
    if equation.periodic:  # the copies of a held node move with it
        motions += constraint.lift(motions[constraint.held]) * ~motions.any(axis=1, keepdims=True)
    return VirtualMotions(motions, shape)


def _directions(key: Key, operators: Operators) -> tuple[Array, Array]:
    """Return the sum of n n^T over each owned node's held directions: of `key`, and of all."""
    equation, layout, domain = operators.equation, operators.layout, operators.equation.domain
    if key in domain.points:
        named = {0: domain.vertices(str(key)), 1: domain.edges(str(key))}
    else:
        named = {equation.dim - 1: domain.facets(key)}
    ours, others = np.zeros((2, layout.nodes, layout.components, layout.components))
    for support in equation.supports:
        held = np.diag([float(value is not None) for value in support.values])
        if support.normal is not None:
            held = np.outer(support.normal, support.normal)
        where = support.where
        inside = np.isin(where.indices, named.get(where.dim, []))
        for sums, part in (ours, inside), (others, ~inside):
            nodes = Entities(where.dim, where.indices[part]).nodes(equation.space)
            sums[nodes[nodes < layout.nodes]] += held
    return ours, ours + others
