"""Function spaces and Functions that take no new MPI communicators.

On a mesh each live space holds some, as does each Function if the mesh is spread, and MPICH has
about 2,048 in all. So a sweep that keeps its results must share them.
"""

import weakref
from collections.abc import Hashable

from dolfinx import fem, la
from dolfinx.mesh import Mesh

from sewave._base.compat import copy_of
from sewave._base.parallel import comm_of

# A space keeps its mesh alive, so an id stays valid as long as its entry.
_SPACES: weakref.WeakValueDictionary[tuple[int, Hashable], fem.FunctionSpace]
_SPACES = weakref.WeakValueDictionary()
_VECTORS: dict[int, la.Vector] = {}


def function_space(mesh: Mesh, element: Hashable) -> fem.FunctionSpace:
    """Return `fem.functionspace(mesh, element)`, or an equal one that is alive. Collective."""
    space = _SPACES.get((id(mesh), element))
    # Each rank collects its garbage in its own time.
    if not all(comm_of(mesh).allgather(space is not None)):
        space = None
    if space is None:
        space = _SPACES[id(mesh), element] = fem.functionspace(mesh, element)
        _VECTORS[id(space)] = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        weakref.finalize(space, _VECTORS.pop, id(space))
    return space


def new_function(space: fem.FunctionSpace, name: str = "f") -> fem.Function:
    """Return a Function of zeros. Not collective if `space` is from `function_space`."""
    if (template := _VECTORS.get(id(space))) is None:
        return fem.Function(space, name=name)
    return fem.Function(space, copy_of(template), name=name)
