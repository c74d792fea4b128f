"""Which facets are clamped, supported, absorbing, loaded or free."""

from collections.abc import Iterable, Mapping
from numbers import Integral

import dolfinx
import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from sewave._base.checks import positive
from sewave._base.parallel import comm_of
from sewave._mesh.domain import Domain
from sewave._mesh.entities import Indices
from sewave._mesh.parts import Entities
from sewave._mesh.spaces import new_function

Key = str | int
Selection = bool | Key | Iterable[Key]

_LABELS = {
    "free": "free",
    "absorbing": "absorbing",
    "clamped": "clamped",
    "tractions": "loaded",
    "supports": "supported",
    "periodic": "periodic",
}
_EXCLUSIVE = [
    ("clamped", "absorbing"),
    ("clamped", "free"),
    ("clamped", "tractions"),
    ("absorbing", "free"),
    ("supports", "free"),
    *(("periodic", other) for other in ("clamped", "absorbing", "tractions", "supports")),
]


class Boundary:
    """The facets that each condition holds on. Collective on the mesh's communicator.

    Args:
        domain: The mesh with its names.
        chosen: What each condition in `_LABELS` names. The first that is `True` takes all of the
            boundary that none names.

    Attributes:
        keys: The boundaries that each condition names.
    """

    def __init__(self, domain: Domain, chosen: Mapping[str, Selection]) -> None:
        self._domain, self._mesh = domain, domain.mesh
        topology = self._mesh.topology
        self._dim = topology.dim - 1
        topology.create_connectivity(self._dim, topology.dim)
        self._exterior = dolfinx.mesh.exterior_facet_indices(topology)
        self._owned = topology.index_map(self._dim).size_local

        self.keys = {name: _keys(name, selection) for name, selection in chosen.items()}
        self._facets = {name: self._named(name, keys) for name, keys in self.keys.items()}
        for one, other in _EXCLUSIVE:
            if self._anywhere(np.intersect1d(self._facets[one], self._facets[other])):
                raise ValueError(
                    f"some facets are named in both {one} and {other}: "
                    f"{self.keys[one]} and {self.keys[other]}"
                )
        rest = np.setdiff1d(self._exterior, np.concatenate(list(self._facets.values())))
        takers = [n for n, s in chosen.items() if isinstance(s, bool | np.bool_) and s]
        taker = [*takers, "free"][0]
        self._facets[taker] = np.union1d(self._facets[taker], rest)

    def facets(self, condition: str) -> Entities | None:
        """Return all facets with a condition, or None if no rank has any."""
        facets = self._facets[condition]
        return Entities(self._dim, facets.astype(np.int32)) if self._anywhere(facets) else None

    def conditions(self, key: Key | None) -> list[str]:
        """Name the conditions on a boundary, on points, or with None on what has no name."""
        if key is not None and self.is_point(key):
            return [_LABELS[name] for name, keys in self.keys.items() if key in keys]
        if key is None:
            named = [self._domain.facets(each) for each in self._domain.boundaries]
            facets = np.setdiff1d(self._exterior, np.concatenate([self._exterior[:0], *named]))
        else:
            facets = self._domain.facets(key)
        own = facets[facets < self._owned]
        counts = [len(own), *(np.isin(own, each).sum() for each in self._facets.values())]
        total, *shares = comm_of(self._mesh).allreduce(np.array(counts))
        found = zip(self._facets, shares, strict=True)
        return [f"{'partly ' * bool(n < total)}{_LABELS[name]}" for name, n in found if n]

    def is_point(self, key: Key) -> bool:
        """Tell named points from a boundary."""
        return key in self._domain.points

    def side(self, key: Key) -> Entities:
        """Return a boundary's facets."""
        return Entities(self._dim, self._domain.facets(key))

    def exterior(self, name: str, key: Key) -> Entities:
        """Return a boundary's facets, and refuse it for `name` if it runs inside the mesh."""
        return Entities(self._dim, self._named(name, [key]).astype(np.int32))

    def parts(self, key: Key) -> list[Entities]:
        """Return a boundary's facets, or named points and any edges that they run along."""
        if not self.is_point(key):
            return [self.side(key)]
        vertices, edges = self._domain.vertices(str(key)), self._domain.edges(str(key))
        return [Entities(0, vertices), Entities(1, edges)][: 1 + self._anywhere(edges)]

    def _anywhere(self, facets: Indices) -> bool:
        return comm_of(self._mesh).allreduce(len(facets)) > 0

    def _named(self, name: str, keys: list[Key]) -> Indices:
        holds = name in ("clamped", "supports")
        found = np.empty(0, dtype=np.int32)
        for key in keys:
            if holds and self.is_point(key):
                continue
            facets = self._domain.facets(key)
            inner = np.setdiff1d(facets[facets < self._owned], self._exterior)
            if not holds and self._anywhere(inner):
                raise ValueError(f"{name}: {key!r} runs inside the mesh, not on its boundary")
            found = np.union1d(found, facets)
        return found


def _keys(name: str, selection: Selection | None) -> list[Key]:
    if selection is None or isinstance(selection, bool | np.bool_):
        return []
    if isinstance(selection, str | Integral):
        return [selection]
    if isinstance(selection, Mapping):
        raise TypeError(
            f"{name} takes boundaries, and would ignore the values of a dict: to prescribe "
            "displacements, use supports={boundary: values}"
        )
    if not isinstance(selection, Iterable):
        raise TypeError(f"{name} must be True, False or a list of boundaries, got {selection!r}")
    return list(selection)


def layer_profile(
    space: fem.FunctionSpace, absorbing: Entities | None, thickness: float
) -> fem.Function:
    """Return depth^2 / thickness^3 in the layer along the absorbing facets. Collective."""
    thickness, comm = positive("layer", thickness), comm_of(space.mesh)
    if absorbing is None:
        raise ValueError("layer= lies along the absorbing sides, but none absorbs: pass absorbing=")
    x = space.tabulate_dof_coordinates()
    edge = KDTree(np.concatenate(comm.allgather(x[absorbing.nodes(space)])))
    distance = edge.query(x, distance_upper_bound=thickness)[0]
    if not comm.allreduce(int((distance >= thickness).sum())):
        raise ValueError(f"layer={thickness:g} fills the whole mesh: it lies inside the mesh")
    if not comm.allreduce(int(((distance > 1e-6 * thickness) & (distance < thickness)).sum())):
        raise ValueError(f"layer={thickness:g} is thinner than a cell: it is a length")
    profile = new_function(space, "layer")
    profile.x.array[:] = np.maximum(thickness - distance, 0) ** 2 / thickness**3
    return profile
