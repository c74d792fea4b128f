"""What several test files share, on cells."""

import itertools

from mpi4py import MPI  # noqa: F401  (before dolfinx)

import basix.ufl
import dolfinx
import numpy as np

from sewave._io.meshes.contents import SHAPES


def box(shape, n=2, degree=1):
    """Return the nodes of each cell of a unit box, (cells, nodes, dim), in VTK's order."""
    name, dim = SHAPES[shape].name, SHAPES[shape].dim
    X = basix.ufl.element("P", name, degree).basix_element.points
    X = X[np.argsort(dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(name), len(X)))]
    frames = [np.eye(dim)]
    if shape in ("triangle", "tetra"):
        frames = [np.eye(dim)[list(axes)].cumsum(0) for axes in itertools.permutations(range(dim))]
    corners = itertools.product(range(n), repeat=dim)
    return np.array([(corner + X @ frame) / n for corner in corners for frame in frames])


def joined(x):
    """Return the distinct points of these cells, and the cells' nodes."""
    points, nodes = np.unique(x.reshape(-1, x.shape[2]).round(12), axis=0, return_inverse=True)
    return points, nodes.reshape(x.shape[:2])
