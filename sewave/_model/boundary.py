"""Which facets are clamped, absorbing, loaded or free."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np
import ufl

from sewave._base.parallel import comm_of
from sewave._mesh.domain import Domain

Selection = bool | str | int | Iterable[str | int]


class Boundary:
    """The facets that each condition holds on. Collective on the mesh's communicator.

    `True` stands for all of the boundary that no argument names. If both `absorbing` and `clamped`
    are `True`, it absorbs.
    """

    def __init__(
        self,
        domain: Domain,
        clamped: Selection,
        absorbing: Selection,
        free: Selection,
        loaded: Iterable[str | int],
    ) -> None:
        self._domain, self._mesh = domain, domain.mesh
        topology = self._mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        self._exterior = dolfinx.mesh.exterior_facet_indices(topology)
        self._owned = topology.index_map(topology.dim - 1).size_local

        chosen = {"free": free, "absorbing": absorbing, "clamped": clamped, "tractions": loaded}
        facets = {name: self._named(name, keys) for name, keys in chosen.items()}
        for one, other in [
            ("clamped", "absorbing"), ("clamped", "free"), ("clamped", "tractions"),
            ("absorbing", "free"),
        ]:  # fmt: skip
            if self._anywhere(np.intersect1d(facets[one], facets[other])):
                raise ValueError(f"some facets are named in both {one} and {other}")
        rest = np.setdiff1d(self._exterior, np.concatenate(list(facets.values())))
        for name, keys in chosen.items():
            if isinstance(keys, bool | np.bool_) and keys:
                facets[name] = rest
                break
        self.clamped = facets["clamped"] if self._anywhere(facets["clamped"]) else None
        self.absorbing = facets["absorbing"] if self._anywhere(facets["absorbing"]) else None

    def measure(self, facets: np.ndarray, **options: Any) -> ufl.Measure:
        """Return the measure of these exterior facets."""
        facets = np.asarray(facets, dtype=np.int32)
        dim = self._mesh.topology.dim - 1
        tags = dolfinx.mesh.meshtags(self._mesh, dim, facets, np.ones_like(facets))
        return ufl.Measure("ds", self._mesh, subdomain_id=1, subdomain_data=tags, **options)

    def _anywhere(self, facets: np.ndarray) -> bool:
        return comm_of(self._mesh).allreduce(len(facets)) > 0

    def _named(self, name: str, keys: Any) -> np.ndarray:
        if keys is None or isinstance(keys, bool | np.bool_):
            keys = []
        elif isinstance(keys, str | Integral):
            keys = [keys]
        elif not isinstance(keys, Iterable):
            raise TypeError(f"{name} must be True, False or a list of boundaries, got {keys!r}")
        found = np.empty(0, dtype=np.int32)
        for key in keys:
            facets = self._domain.facets(key)
            inner = np.setdiff1d(facets[facets < self._owned], self._exterior)
            if name != "clamped" and self._anywhere(inner):
                raise ValueError(f"{name}: {key!r} runs inside the mesh, not on its boundary")
            found = np.union1d(found, facets)
        return found
