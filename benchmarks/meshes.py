"""What the checks of the cells add to the time of reading a million tetrahedra.

python benchmarks/meshes.py [--bodies 2]

The file is binary gmsh 4.1, which is quick to read, so that the checks weigh the most.
"""

import argparse
import tempfile
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
from common import timed

import sewave
from sewave._base.compat import coordinate_dofmap

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--bodies", type=int, default=1, help="how many cubes, side by side")
parser.add_argument("--cells", type=int, default=10**6)
args = parser.parse_args()


def write_cubes(path: Path) -> int:
    """Write the cubes with a region and a boundary, and return the number of cells."""
    side = int(np.ceil((args.cells / 6 / args.bodies) ** (1 / 3)))
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, side, side, side)
    x, cells = cube.geometry.x, coordinate_dofmap(cube)
    on_base = x[cells, 2] < 1e-9
    base = cells[on_base & (on_base.sum(axis=1, keepdims=True) == 3)].reshape(-1, 3)
    points = np.concatenate([x + np.array([2 * k, 0, 0]) for k in range(args.bodies)])
    cells = np.concatenate([cells + k * len(x) for k in range(args.bodies)])
    tags = [np.ones(len(base), dtype=int), np.ones(len(cells), dtype=int)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    entities = np.c_[np.where(points[:, 2] < 1e-9, 2, 3), np.ones(len(points), dtype=int)]
    blocks = [("triangle", base), ("tetra", cells)]
    mesh = meshio.Mesh(points, blocks, {"gmsh:dim_tags": entities}, data)
    meshio.gmsh.write(path, mesh, fmt_version="4.1", binary=True)
    return len(cells)


with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "cubes.msh")
    count = write_cubes(path)
    with mock.patch("sewave._io.meshes.files.check_geometry", return_value=[]):
        _, unchecked = timed(lambda: sewave.read_mesh(path))
    _, checked = timed(lambda: sewave.read_mesh(path))
print(f"{count:,} tetrahedra: {checked:.2f} s of CPU, and {unchecked:.2f} s with no checks")
print(f"the checks add {checked / unchecked - 1:.0%}")
