"""Reading a mesh file into a Domain."""

import os
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from sewave._base.checks import Array
from sewave._base.compat import create_mesh
from sewave._base.errors import warn_of_input
from sewave._base.parallel import together
from sewave._io.meshes.cells import Cells, distinct, find_rows
from sewave._io.meshes.contents import Integers
from sewave._io.meshes.formats import read_contents
from sewave._io.meshes.groups import Groups, groups_of
from sewave._io.meshes.validity import check_geometry
from sewave._mesh.domain import Domain, Group
from sewave._mesh.entities import Indices, vertex_nodes, vertices_of
from sewave._mesh.selection import PointSet


class _Loaded(NamedTuple):
    """A file's mesh. Only rank 0 has rows in `nodes` and `x`."""

    cell_type: str
    degree: int
    nodes: Integers
    x: Array
    groups: Groups
    notes: list[str]


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_SELF,
    *,
    facets: str | os.PathLike[str] | None = None,
) -> Domain:
    """Read a mesh with its regions, boundaries and named points, and check its cells.

    Example:
        >>> nodes = "*NODE\\n1, 0, 0\\n2, 1, 0\\n3, 0, 1\\n"
        >>> cells = "*ELEMENT, TYPE=CPS3, ELSET=PLATE\\n1, 1, 2, 3\\n"
        >>> with open("part.inp", "w") as file:
        ...     _ = file.write(nodes + cells)
        >>> list(sewave.read_mesh("part.inp").regions)
        ['PLATE']

    All ranks of `comm` call it. Rank 0 reads; each gets its part of the mesh, and the same
    warnings or error. `mesh.topology.original_cell_index` counts cells in the file's order,
    without repeats.

    Args:
        path: A gmsh, XDMF, Abaqus, Nastran, Salome MED, Exodus, VTK, Medit or DOLFIN XML file.
        comm: The ranks to spread the mesh over. By default each caller gets all of it.
        facets: A second file with the tagged facets, as in an XDMF pair. Its groups take the
            place of any groups of facets in `path`.

    Raises:
        OSError: If a file, or one that it refers to, cannot be opened.
        ValueError: If a file is damaged or its mesh is not supported.
        ImportError: If an Exodus file is given and netCDF4 is not installed.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an mpi4py communicator, got {comm!r}")
    without_rows = None
    with together(comm):
        path, facets = Path(path), None if facets is None else Path(facets)
        if comm.rank == 0:
            whole = _load(path, facets)
            without_rows = whole._replace(nodes=whole.nodes[:0], x=whole.x[:0])
    shared = comm.bcast(without_rows)
    loaded = whole if comm.rank == 0 else shared
    for note in loaded.notes:
        warn_of_input(f"{path}: {note}")
    element = basix.ufl.element(
        "Lagrange", loaded.cell_type, loaded.degree, shape=(loaded.x.shape[1],)
    )
    return _domain(create_mesh(comm, loaded.nodes, loaded.x, ufl.Mesh(element)), loaded.groups)


def _load(path: Path, facets: Path | None) -> _Loaded:
    try:
        contents = read_contents(path, facets)
        cells = Cells(contents)
        doubts = check_geometry(cells)
        groups = groups_of(contents, cells)
    except (ValueError, OverflowError) as error:
        files = path if facets is None else f"{path} with {facets}"
        raise ValueError(f"cannot read {files}: {error}") from error
    notes = contents.notes + doubts
    return _Loaded(cells.shape.name, cells.element.degree, cells.nodes, cells.x, groups, notes)


def _domain(mesh: Mesh, groups: Groups) -> Domain:
    """Find each group's local entities, ghosts included. Collective."""
    original = np.asarray(mesh.topology.original_cell_index)
    cells = _find_all(original[:, None], [g.members[:, None] for g in groups.regions.values()])
    facets = _entities(mesh, mesh.topology.dim - 1, [g.members for g in groups.boundaries.values()])
    vertices = _entities(mesh, 0, [p.vertices[:, None] for p in groups.points.values()])
    edges = _entities(mesh, 1, [p.edges for p in groups.points.values()])
    regions, boundaries = (
        {key: Group(given[key].number, own) for key, own in zip(given, found, strict=True)}
        for given, found in [(groups.regions, cells), (groups.boundaries, facets)]
    )
    points = dict(zip(groups.points, map(PointSet, vertices, edges), strict=True))
    return Domain(mesh, regions=regions, boundaries=boundaries, points=points)


def _entities(mesh: Mesh, dim: int, groups: list[Integers]) -> list[Indices]:
    """Find entities that are given by the sorted input numbers of their vertices. Collective."""
    if not any(map(len, groups)):
        return [np.empty(0, dtype=np.int32) for _ in groups]
    number = np.asarray(mesh.geometry.input_global_indices)[vertex_nodes(mesh)]
    return _find_all(np.sort(number[vertices_of(mesh, dim)]), groups)


def _find_all(local: Integers, groups: list[Integers]) -> list[Indices]:
    """Return for each group of rows the sorted indices of those that are in `local`."""
    if not groups:
        return []
    found = find_rows(local, np.concatenate(groups))
    parts = np.split(found, np.cumsum([len(rows) for rows in groups])[:-1])
    return [distinct(part[part >= 0]).astype(np.int32) for part in parts]
