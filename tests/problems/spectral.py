"""What several test files share, on spectral."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh


def box(cells, shape="straight", comm=MPI.COMM_SELF):
    """The unit box, as it is, "slanted" or with "twisted" cells."""
    if len(cells) == 1:
        mesh = dmesh.create_unit_interval(comm, *cells)
    elif len(cells) == 2:
        mesh = dmesh.create_unit_square(comm, *cells, dmesh.CellType.quadrilateral)
    else:
        mesh = dmesh.create_unit_cube(comm, *cells, dmesh.CellType.hexahedron)
    x = mesh.geometry.x[:, : len(cells)]
    if shape != "straight":
        x += 0.3 * np.roll(x, 1, axis=1) * (x if shape == "twisted" else 1)
    return mesh
