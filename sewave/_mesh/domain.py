"""A mesh with regions, boundaries and points that go by name or number."""

import unicodedata
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import NamedTuple, TypeVar

from mpi4py import MPI  # noqa: F401  (before dolfinx)

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from sewave._base.compat import tags_belong_to
from sewave._base.display import Summarised, Summary, Table, counted
from sewave._base.parallel import comm_of, together
from sewave._mesh.entities import Indices, count
from sewave._mesh.selection import (
    PointSet,
    Selector,
    points_at,
    select_boundary,
    select_cells,
    select_points,
)

Key = str | int
_Value = TypeVar("_Value")


class Group(NamedTuple):
    """This rank's part of a group from a file. Unlike tags, groups may overlap."""

    number: int
    entities: Indices


class Domain(Summarised):
    """A DOLFINx mesh with its regions (of cells), boundaries (of facets) and named points.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> domain = sewave.Domain(mesh, boundaries={"top": lambda x: abs(x[1] - 1) < 1e-6})
        >>> len(domain.facets("top"))
        4

    A selector is a function such as `lambda x: abs(x[0] - 5) < 1e-6`, from coordinates of shape
    (3, n) to n booleans. One that finds nothing is refused. Groups may overlap. Avoid `np.isclose`,
    whose tolerance grows with the coordinates; a warning tells when it picks too much.

    All ranks of the mesh's communicator construct it, and all get any error.

    Args:
        mesh: The mesh.
        cell_tags: Integer tags on cells of `mesh`.
        facet_tags: Integer tags on facets of `mesh`, outer or interior.
        regions: `{name: tag number or selector}`. A cell goes by its midpoint.
        boundaries: `{name: tag number or selector}`. A selector takes the exterior facets whose
            vertices it all picks. If it picks vertices but no facet, they become named points.
        points: `{name: coordinates or selector}`, for one vertex or several.

    Attributes:
        mesh: The mesh.
        cell_tags: MeshTags of the regions for a `ufl.Measure`, or None. They hold one number a
            cell, that of its smallest region, so only `cells` gives overlapping regions whole.
        facet_tags: The same for boundaries.
        regions: `{name: number}` for all regions, the same on every rank. A region with no name
            has its number as its key.
        boundaries: The same for boundaries.
        points: The names of the points.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        *,
        regions: Mapping[str, int | Selector] | Mapping[Key, Group] | None = None,
        boundaries: Mapping[str, int | Selector] | Mapping[Key, Group] | None = None,
        points: Mapping[str, ArrayLike | Selector | PointSet] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a DOLFINx mesh, got {type(mesh).__name__}")
        dim = mesh.topology.dim
        with together(comm_of(mesh)):
            _check_tags("cell_tags", cell_tags, mesh, dim)
            _check_tags("facet_tags", facet_tags, mesh, dim - 1)
            _check_groups("regions", regions)
            _check_groups("boundaries", boundaries)
            _check_points(points, boundaries)
        mesh.topology.create_connectivity(dim - 1, dim)
        cells = _Groups(mesh, dim, cell_tags, "regions", regions or {}, select_cells)
        facets = _Groups(mesh, dim - 1, facet_tags, "boundaries", boundaries or {}, select_boundary)
        self._cells, self._facets = cells, facets
        self._points = facets.points | {
            name: _point_set(mesh, f"points[{name!r}]", value)
            for name, value in (points or {}).items()
        }
        self.mesh = mesh
        self.cell_tags, self.regions = cells.tags, cells.numbers
        self.facet_tags, self.boundaries = facets.tags, facets.numbers
        self.points = tuple(self._points)
        self._point_counts = [count(mesh, 0, found.vertices) for found in self._points.values()]

    def cells(self, key: str | int) -> Indices:
        """Return the sorted local cells of a region, ghosts included. Any rank may call.

        Raises:
            ValueError: If no rank has a region of this name or number.
        """
        return self._cells.find("region", key)

    def facets(self, key: str | int) -> Indices:
        """Return the sorted local facets of a boundary, ghosts included. Any rank may call.

        Raises:
            ValueError: If no rank has a boundary of this name or number.
        """
        if isinstance(key, str) and _named(self._points, key) is not None:
            raise ValueError(
                f"{key!r} names points, not a boundary: it is not made of whole facets, "
                "so it can only carry a support"
            )
        also = f", and the points {', '.join(map(repr, self.points))}" if self.points else ""
        return self._facets.find("boundary", key, also)

    def vertices(self, key: str) -> Indices:
        """Return the sorted local vertices of named points, ghosts included. Any rank may call.

        Raises:
            ValueError: If no points have this name.
        """
        return self._point_set(key).vertices.copy()

    def edges(self, key: str) -> Indices:
        """Return the sorted local edges along which named points run, as on a knife edge.

        Raises:
            ValueError: If no points have this name.
        """
        return self._point_set(key).edges.copy()

    def _summary(self) -> Summary:
        topology = self.mesh.topology
        cells = counted(topology.index_map(topology.dim).size_global, "cell")
        points = [(name, f"{n:,}") for name, n in zip(self.points, self._point_counts, strict=True)]
        tables = [
            Table(("region", "number", "cells"), self._cells.rows()),
            Table(("boundary", "number", "facets"), self._facets.rows()),
            Table(("points", "vertices"), points),
        ]
        return Summary(
            f"Domain in {self.mesh.geometry.dim}D: {cells} ({topology.cell_name()})", tables
        )

    def _point_set(self, key: str) -> PointSet:
        found = _named(self._points, key)
        if found is None:
            known = ", ".join(map(repr, self.points))
            raise ValueError(f"no points {key!r}: the mesh has {known or 'none'}")
        return found


class _Groups:
    """The regions or the boundaries of a mesh. Collective to make.

    Attributes:
        numbers: The number of each group, by its name or else by that number.
        tags: One number an entity.
        points: What selectors found that holds no facet.
    """

    def __init__(
        self,
        mesh: Mesh,
        dim: int,
        tags: MeshTags | None,
        argument: str,
        given: Mapping[str, int | Selector] | Mapping[Key, Group],
        select: Callable[[Mesh, str, Selector], Indices | PointSet],
    ) -> None:
        self._members = _split(tags)
        tagged = set().union(*comm_of(mesh).allgather(set(self._members)))
        self.numbers: dict[Key, int] = {}
        self.points: dict[str, PointSet] = {}
        for key, value in given.items():
            if isinstance(value, Group):
                self._add(key, value)
            elif callable(value):
                found = select(mesh, f"{argument}[{key!r}]", value)
                if isinstance(found, PointSet):
                    self.points[str(key)] = found
                else:
                    self._add(key, Group(max([0, *tagged, *self._members]) + 1, found))
            elif value in tagged:
                self.numbers[key] = int(value)
            else:
                raise ValueError(
                    f"{argument} gives {key!r} the number {value}, "
                    f"but the numbers in the tags are {sorted(tagged)}"
                )
        self.numbers |= {n: n for n in sorted(tagged - set(self.numbers.values()))}
        self._counts = {n: count(mesh, dim, self._local(n)) for n in sorted(self.numbers.values())}
        self.tags = tags if tagged == set(self.numbers.values()) else self._tags(mesh, dim)

    def find(self, kind: str, key: Key, also: str = "") -> Indices:
        """Return a copy of this rank's part of a group."""
        if not isinstance(key, str) and not _is_number(key):
            raise TypeError(f"a {kind} goes by a name or a tag number, got {key!r}")
        for name, number in self.numbers.items():
            if _spelling(key) in (_spelling(name), number):
                return self._local(number)
        known = ", ".join(str(n) if k == n else f"{k!r} ({n})" for k, n in self.numbers.items())
        raise ValueError(f"no {kind} {key!r}: the mesh has {known or 'none'}{also}")

    def rows(self) -> list[tuple[Key, int, str]]:
        """Return the key, the number and the size of each group."""
        return [(key, n, f"{self._counts[n]:,}") for key, n in self.numbers.items()]

    def _add(self, key: Key, group: Group) -> None:
        self.numbers[key] = group.number
        self._members[group.number] = group.entities

    def _local(self, number: int) -> Indices:
        return np.array(self._members.get(number, ()), dtype=np.int32)

    def _tags(self, mesh: Mesh, dim: int) -> MeshTags:
        """Tag each entity with the smallest group that holds it, then with the lowest number."""
        numbers = sorted(self._counts, key=lambda number: (self._counts[number], number))
        parts = [self._local(number) for number in numbers]
        values = np.repeat(np.array(numbers, dtype=np.int32), [len(part) for part in parts])
        entities, first = np.unique(np.concatenate(parts), return_index=True)
        return dolfinx.mesh.meshtags(mesh, dim, entities, values[first])


def _point_set(mesh: Mesh, label: str, value: ArrayLike | Selector | PointSet) -> PointSet:
    if isinstance(value, PointSet):
        return value
    return select_points(mesh, label, value) if callable(value) else points_at(mesh, label, value)


def _split(tags: MeshTags | None) -> dict[int, Indices]:
    """Return this rank's entities for each tag number that it holds."""
    if tags is None:
        return {}
    return {int(n): np.unique(tags.indices[tags.values == n]) for n in np.unique(tags.values)}


def _check_tags(name: str, tags: object, mesh: Mesh, dim: int) -> None:
    if tags is None:
        return
    if not isinstance(tags, MeshTags):
        raise TypeError(f"{name} must be DOLFINx MeshTags or None, got {type(tags).__name__}")
    if not tags_belong_to(tags, mesh):
        raise ValueError(f"{name} were made on another mesh")
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, got dimension {tags.dim}")
    if len(tags.values) and not np.issubdtype(tags.values.dtype, np.integer):
        raise TypeError(f"{name} must hold integers, got {tags.values.dtype}")


def _check_groups(argument: str, given: object) -> None:
    def fits(key: object, value: object) -> bool:
        stated = isinstance(key, str) and (_is_number(value) or callable(value))
        return stated or isinstance(value, Group)

    if given is not None and not (
        isinstance(given, Mapping) and all(map(fits, given, given.values()))
    ):
        raise TypeError(
            f"{argument} must be a dict of {{name: tag number or function of x}}, got {given!r}"
        )


def _check_points(
    points: object, boundaries: Mapping[str, object] | Mapping[Key, Group] | None
) -> None:
    if points is None:
        return
    if not isinstance(points, Mapping) or not all(isinstance(name, str) for name in points):
        raise TypeError(
            f"points must be a dict of {{name: coordinates or function of x}}, got {points!r}"
        )
    taken = {_spelling(key) for key in boundaries or {}}
    for name in points:
        if _spelling(name) in taken:
            raise ValueError(f"{name!r} is in both boundaries and points: rename one")


def _named(values: Mapping[str, _Value], key: str) -> _Value | None:
    return next((v for name, v in values.items() if _spelling(name) == _spelling(key)), None)


def _spelling(key: Key) -> Key:
    """Make an accent compare equal whether it is one character or two."""
    return unicodedata.normalize("NFC", key) if isinstance(key, str) else key


def _is_number(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
