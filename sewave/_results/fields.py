"""Functions as plain arrays that no partition changes, with their meshes, and back."""

import hashlib
import weakref
from dataclasses import dataclass

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from sewave._base.checks import Array
from sewave._base.compat import coordinate_dofmap, create_mesh
from sewave._base.parallel import comm_of, large
from sewave._mesh.parts import cell_numbers, owned_cells
from sewave._mesh.spaces import function_space, new_function

# Results that were saved on one mesh load onto one mesh, so UFL can compare them.
_MESHES: weakref.WeakValueDictionary[tuple[str, int], Mesh] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Element:
    """A Lagrange element."""

    cell: str
    degree: int
    variant: str
    discontinuous: bool
    shape: tuple[int, ...]

    @classmethod
    def of(cls, element: ufl.AbstractFiniteElement) -> "Element":
        core = element.basix_element
        if core.family != basix.ElementFamily.P or element.is_symmetric:
            raise TypeError(f"only Lagrange fields can be saved, got {element}")
        shape = tuple(element.reference_value_shape)
        return cls(
            core.cell_type.name, core.degree, core.lagrange_variant.name, core.discontinuous, shape
        )

    def make(self) -> ufl.AbstractFiniteElement:
        return basix.ufl.element(
            "Lagrange",
            self.cell,
            self.degree,
            basix.LagrangeVariant[self.variant],
            discontinuous=self.discontinuous,
            shape=self.shape or None,
        )


@dataclass(frozen=True)
class Nodes:
    """An element, with the nodes of each cell in Basix's order and the cells as they were input."""

    element: Element
    cells: NDArray[np.int64]


@dataclass(frozen=True)
class Geometry:
    """A mesh."""

    nodes: Nodes
    x: Array


def geometry_of(mesh: Mesh) -> Geometry:
    """Return the mesh, whole on its first rank and empty on the others. Collective.

    Its nodes are in the order of the input too, since DOLFINx derives its own order from that.
    """
    geometry, index_map = mesh.geometry, mesh.geometry.index_map()
    owned = slice(index_map.size_local)
    order = np.argsort(_gathered(mesh, np.asarray(geometry.input_global_indices)[owned]))
    cells = np.argsort(order)[_by_cell(mesh, index_map, coordinate_dofmap(mesh))]
    element = Element.of(mesh.ufl_domain().ufl_coordinate_element())
    return Geometry(
        Nodes(element, cells), _gathered(mesh, geometry.x[owned, : geometry.dim])[order]
    )


def nodes_of(space: fem.FunctionSpace) -> Nodes:
    """Return a space, likewise."""
    cells = _by_cell(space.mesh, space.dofmap.index_map, space.dofmap.list)
    return Nodes(Element.of(space.ufl_element()), cells)


def values_of(function: fem.Function) -> Array:
    """Return a row for each node, likewise."""
    dofmap = function.function_space.dofmap
    owned = function.x.array.reshape(-1, dofmap.index_map_bs)[: dofmap.index_map.size_local]
    return _gathered(function.function_space.mesh, owned)


def mesh_from(geometry: Geometry, comm: MPI.Comm) -> Mesh:
    """Return a mesh on the ranks of `comm`, which all give the whole geometry."""
    cells, x = geometry.nodes.cells, geometry.x
    digest = hashlib.sha256(repr(geometry.nodes.element).encode() + cells.tobytes() + x.tobytes())
    key = digest.hexdigest(), comm.py2f()
    mesh = _MESHES.get(key)
    known = mesh is not None and comm.Compare(mesh.comm) in (MPI.IDENT, MPI.CONGRUENT)
    if known and mesh is not None:  # a user may have moved it since
        stored = x[np.asarray(mesh.geometry.input_global_indices)]
        known = np.array_equal(mesh.geometry.x[:, : x.shape[1]], stored)
    if not all(comm.allgather(known)):
        share = slice(None if comm.rank == 0 else 0)
        domain = ufl.Mesh(geometry.nodes.element.make())
        mesh = _MESHES[key] = create_mesh(comm, cells[share], x[share], domain)
    return mesh


def function_from(mesh: Mesh, nodes: Nodes, values: Array, name: str) -> fem.Function:
    """Return a Function on a mesh from `mesh_from`. Collective."""
    function = new_function(function_space(mesh, nodes.element.make()), name)
    local = function.function_space.dofmap.list
    stored = nodes.cells[np.asarray(mesh.topology.original_cell_index)]
    function.x.array.reshape(-1, values.shape[1])[local] = values[stored]
    return function


def _gathered(mesh: Mesh, rows: np.ndarray) -> np.ndarray:
    parts = large(comm_of(mesh)).gather(np.ascontiguousarray(rows))
    return np.concatenate(parts) if parts else rows[:0]


def _by_cell(mesh: Mesh, index_map: IndexMap, local: NDArray[np.int32]) -> NDArray[np.int64]:
    owned = local[: owned_cells(mesh)]
    numbers = index_map.local_to_global(owned.ravel()).reshape(owned.shape)
    return _gathered(mesh, numbers)[np.argsort(_gathered(mesh, cell_numbers(mesh)))]
