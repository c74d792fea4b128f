"""What several test files share, on materials."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

import sewave


def block(size, cells, comm=MPI.COMM_SELF):
    corners = [[0.0] * len(size), size]
    if len(size) == 2:
        return dmesh.create_rectangle(comm, corners, cells, dmesh.CellType.quadrilateral)
    return dmesh.create_box(comm, corners, cells, dmesh.CellType.hexahedron)


def quiet(T, steps):
    return sewave.BrownianPath(T, np.zeros((steps, 1)), np.zeros((steps, 1)))
