"""Every difference between DOLFINx 0.9, 0.10 and 0.11 that sewave meets."""

import ctypes
import inspect
import logging
import warnings
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from sewave._base.checks import Array


def create_mesh(comm: MPI.Comm, cells: np.ndarray, x: Array, element: Any) -> dolfinx.mesh.Mesh:
    """Create a mesh with ghost cells across shared facets, as DOLFINx's own generators do."""
    partitioner = None
    if comm.size > 1:
        ghosts = dolfinx.mesh.GhostMode.shared_facet
        try:
            partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, 2)
        except TypeError:  # older versions do not ask how many cells may share a facet
            partitioner = dolfinx.mesh.create_cell_partitioner(ghosts)
    return dolfinx.mesh.create_mesh(comm, cells, x=x, e=element, partitioner=partitioner)


def interpolation_points(space: dolfinx.fem.FunctionSpace) -> Array:
    """Return the reference points at which `space` interpolates."""
    points = space.element.interpolation_points
    return points() if callable(points) else points


def coordinate_dofmap(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return the geometry nodes of each cell, of shape (cells, nodes)."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def tags_belong_to(tags: dolfinx.mesh.MeshTags, mesh: dolfinx.mesh.Mesh) -> bool:
    """Tell whether `tags` were made on `mesh`; their topology is wrapped in some versions."""
    theirs, ours = (getattr(t, "_cpp_object", t) for t in (tags.topology, mesh.topology))
    return theirs is ours


def copy_of(vector: dolfinx.la.Vector) -> dolfinx.la.Vector:
    """Return a copy that shares the original's communicators, as `Function.copy` makes."""
    wrapped = vector._cpp_object  # noqa: SLF001
    return dolfinx.la.Vector(type(wrapped)(wrapped))


def jit_alone() -> dict[str, Any]:
    """Return the keyword, where there is one, that keeps `fem.form` off the mesh's communicator."""
    known = "jit_comm" in inspect.signature(dolfinx.fem.form).parameters
    return {"jit_comm": MPI.COMM_SELF} if known else {}


def option_was_read(name: str) -> bool:
    """Tell whether PETSc has read an option; older petsc4py has no `Options.used`."""
    used = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def show_warnings() -> None:
    """Undo FFCx 0.9's diversion of all warnings into a log, if nothing reads that log."""
    handlers = logging.getLogger("py.warnings").handlers + logging.getLogger().handlers
    unread = all(isinstance(handler, logging.NullHandler) for handler in handlers)
    if unread and warnings.showwarning.__module__ == "logging":
        logging.captureWarnings(False)
