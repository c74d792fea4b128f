"""A mesh with regions and boundaries that go by name or number."""

import unicodedata
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from mpi4py import MPI  # noqa: F401  (before dolfinx)

import dolfinx
import numpy as np
from numpy.typing import NDArray

from sewave._base.compat import tags_belong_to
from sewave._base.parallel import comm_of, together

Indices = NDArray[np.int32]


class Domain:
    """A DOLFINx mesh with its regions (groups of cells) and boundaries (groups of facets).

    All ranks of the mesh's communicator construct it, and all get any error.

    Args:
        mesh: The mesh.
        cell_tags: Integer tags on cells of `mesh`.
        facet_tags: Integer tags on facets of `mesh`, outer or interior.
        regions: Names for cell tags, as `{name: number}`.
        boundaries: Names for facet tags, as `{name: number}`.

    Attributes:
        mesh: The mesh.
        cell_tags: MeshTags for a `ufl.Measure`, or None. They hold one number a cell, so where
            a file's groups overlap only `cells` gives each of them whole.
        facet_tags: The same for facets.
        regions: `{name: number}` for all regions, the same on every rank. A region with no name
            has its number as its key.
        boundaries: The same for boundaries.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        *,
        regions: Mapping[str, int] | None = None,
        boundaries: Mapping[str, int] | None = None,
    ) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise TypeError(f"mesh must be a DOLFINx mesh, got {type(mesh).__name__}")
        dim = mesh.topology.dim
        with together(comm_of(mesh)):
            cells = _split("cell_tags", cell_tags, mesh, dim)
            facets = _split("facet_tags", facet_tags, mesh, dim - 1)
        self.mesh, self.cell_tags, self.facet_tags = mesh, cell_tags, facet_tags
        self._set_groups(cells, facets, regions, boundaries)
        mesh.topology.create_connectivity(dim - 1, dim)

    def cells(self, key: str | int) -> Indices:
        """Return the sorted local cells of a region, tagged ghosts included. Any rank may call.

        Raises:
            ValueError: If no rank has a region of this name or number.
        """
        return _find("region", key, self.regions, self._cells)

    def facets(self, key: str | int) -> Indices:
        """Return the sorted local facets of a boundary, tagged ghosts included. Any rank may call.

        Raises:
            ValueError: If no rank has a boundary of this name or number.
        """
        return _find("boundary", key, self.boundaries, self._facets)

    def _set_groups(
        self,
        cells: dict[int, Indices],
        facets: dict[int, Indices],
        regions: Mapping[str, int] | None,
        boundaries: Mapping[str, int] | None,
    ) -> None:
        """Keep this rank's part of each group, and agree on which exist. Collective."""
        comm = comm_of(self.mesh)
        cell_numbers = set().union(*comm.allgather(set(cells)))
        facet_numbers = set().union(*comm.allgather(set(facets)))
        self._cells, self._facets = cells, facets
        with together(comm):
            self.regions = _keys("regions", regions, cell_numbers)
            self.boundaries = _keys("boundaries", boundaries, facet_numbers)


def _split(name: str, tags: Any, mesh: dolfinx.mesh.Mesh, dim: int) -> dict[int, Indices]:
    """Return this rank's entities for each tag number that it holds."""
    if tags is None:
        return {}
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise TypeError(f"{name} must be DOLFINx MeshTags or None, got {type(tags).__name__}")
    if not tags_belong_to(tags, mesh):
        raise ValueError(f"{name} were made on another mesh")
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, got dimension {tags.dim}")
    if len(tags.values) and not np.issubdtype(tags.values.dtype, np.integer):
        raise TypeError(f"{name} must hold integers, got {tags.values.dtype}")
    return {int(n): np.unique(tags.indices[tags.values == n]) for n in np.unique(tags.values)}


def _keys(argument: str, names: Any, numbers: set[int]) -> dict[str | int, int]:
    """Return `names`, checked, and then the numbers that have no name."""
    names = {} if names is None else names
    if not isinstance(names, Mapping) or not all(
        isinstance(name, str) and _is_number(number) for name, number in names.items()
    ):
        raise TypeError(f"{argument} must be a dict of {{name: tag number}}, got {names!r}")
    keys: dict[str | int, int] = {}
    for name, number in names.items():
        if number not in numbers:
            raise ValueError(
                f"{argument} gives {name!r} the number {number}, "
                f"but the numbers in the tags are {sorted(numbers)}"
            )
        keys[name] = int(number)
    for number in sorted(numbers - set(keys.values())):
        keys[number] = number
    return keys


def _find(kind: str, key: Any, keys: dict[str | int, int], groups: dict[int, Indices]) -> Indices:
    if not isinstance(key, str) and not _is_number(key):
        raise TypeError(f"a {kind} goes by a name or a tag number, got {key!r}")
    for name, number in keys.items():
        if _spelling(key) in (_spelling(name), number):
            return np.array(groups.get(number, ()), dtype=np.int32)
    known = ", ".join(str(n) if k == n else f"{k!r} ({n})" for k, n in keys.items())
    raise ValueError(f"no {kind} {key!r}: the mesh has {known or 'none'}")


def _spelling(key: str | int) -> str | int:
    """Make an accent compare equal whether it is one character or two."""
    return unicodedata.normalize("NFC", key) if isinstance(key, str) else key


def _is_number(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
