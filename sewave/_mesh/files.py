"""Reading a mesh file into a Domain."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from sewave._base.compat import coordinate_dofmap, create_mesh
from sewave._base.parallel import together
from sewave._mesh.arrays import Groups, mesh_arrays, row_labels
from sewave._mesh.domain import Domain, Group
from sewave._mesh.entities import Indices
from sewave._mesh.gmsh import read_gmsh
from sewave._mesh.xdmf import read_xdmf

_READERS = {".msh": read_gmsh, ".msh2": read_gmsh, ".msh4": read_gmsh}
_READERS |= {".xdmf": read_xdmf, ".xmf": read_xdmf}


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_SELF) -> Domain:
    """Read a gmsh (2.2 or 4.1) or XDMF mesh with its regions and boundaries.

    All ranks of `comm` call it. Rank 0 reads; each gets its part of the mesh, or the same error.
    `mesh.topology.original_cell_index` counts cells in the file's order, without repeats.

    Args:
        path: A `.msh` or `.xdmf` file.
        comm: The ranks to spread the mesh over. By default each caller gets all of it.

    Raises:
        OSError: If the file, or the HDF5 file that it refers to, cannot be opened.
        ValueError: If the file is damaged or its mesh is not supported.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an mpi4py communicator, got {comm!r}")
    shared = None
    with together(comm):
        path = Path(path)
        if comm.rank == 0:
            try:
                if path.suffix.lower() not in _READERS:
                    path.stat()
                    raise ValueError("its suffix must be .msh (gmsh) or .xdmf")
                cell_type, cells, x, groups = mesh_arrays(*_READERS[path.suffix.lower()](path))
            except (ValueError, OverflowError) as error:
                raise ValueError(f"cannot read {path}: {error}") from error
            shared = cell_type, cells[:0], x[:0], groups
    cell_type, no_cells, no_x, groups = comm.bcast(shared)
    if comm.rank > 0:
        cells, x = no_cells, no_x
    degree = 1 if cells.shape[1] == len(basix.geometry(basix.CellType[cell_type])) else 2
    element = basix.ufl.element("Lagrange", cell_type, degree, shape=(x.shape[1],))
    return _tagged(create_mesh(comm, cells, x, ufl.Mesh(element)), groups)


def _tagged(mesh: dolfinx.mesh.Mesh, groups: Groups) -> Domain:
    """Find each group's local entities, ghosts included. Collective."""
    original = mesh.topology.original_cell_index
    cells = {n: _where(original, members) for n, members in groups.cells.items()}
    facets = _local_facets(mesh, groups.facets) if groups.facets else {}
    return Domain(
        mesh, regions=_keyed(cells, groups.regions), boundaries=_keyed(facets, groups.boundaries)
    )


def _keyed(local: dict[int, Indices], names: dict[str, int]) -> dict[str | int, Group]:
    keys: dict[str | int, int] = {name: n for name, n in names.items()}
    keys |= {n: n for n in sorted(local) if n not in names.values()}
    return {key: Group(n, local[n]) for key, n in keys.items()}


def _local_facets(mesh: dolfinx.mesh.Mesh, groups: dict[int, np.ndarray]) -> dict[int, Indices]:
    """Find facets that are given by the sorted input numbers of their vertices."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, 0)
    corners = len(basix.geometry(mesh.basix_cell()))
    nodes = coordinate_dofmap(mesh)[:, :corners].ravel()
    vertices = topology.index_map(0)
    number = np.empty(vertices.size_local + vertices.num_ghosts, dtype=np.int64)
    number[topology.connectivity(dim, 0).array] = mesh.geometry.input_global_indices[nodes]
    wanted = np.concatenate(list(groups.values()))
    local = np.sort(number[topology.connectivity(dim - 1, 0).array].reshape(-1, wanted.shape[1]))
    labels = row_labels(np.concatenate([local, wanted]))[len(local) :]
    parts = np.split(labels, np.cumsum([len(rows) for rows in groups.values()])[:-1])
    return {
        n: np.sort(part[part < len(local)]).astype(np.int32)
        for n, part in zip(groups, parts, strict=True)
    }


def _where(values: np.ndarray, members: np.ndarray) -> Indices:
    return np.flatnonzero(np.isin(values, members)).astype(np.int32)
