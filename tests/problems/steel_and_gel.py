"""A rod whose moduli differ vastly, written with the first release's public names alone.

`python tests/problems/steel_and_gel.py FOLDER` writes its checkpoints there.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import sewave

GELS = {"gel": 1000.0, "foam": 1.0}  # the folders, and their shear moduli in Pa


def run(gel, samples=4, **options):
    """Return the variance of u at the gel's end, under white noise."""
    mesh = dmesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 0.25]], [4, 1])
    cells = np.arange(8, dtype=np.int32)
    soft = dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5
    tags = dmesh.meshtags(mesh, 2, cells, np.int32(1) + soft)
    problem = sewave.Problem(
        sewave.Domain(mesh, tags, regions={"steel": 1, "gel": 2}),
        {"steel": sewave.Material(0.0, 2e11, 7850.0), "gel": sewave.Material(0.0, gel, 1000.0)},
        diffusion=lambda u, t: ufl.as_vector([1.0, 0.0]),
        clamped=False,
    )
    estimate = sewave.monte_carlo(problem, 1.0, 16, samples, receivers=[[1.0, 0.1]], **options)
    return estimate.traces.variance[-1, 0, 0]


if __name__ == "__main__":
    for name, modulus in GELS.items():
        folder = Path(sys.argv[1], name)
        print(name, run(modulus, checkpoint=folder))
        min(folder.glob("part-*.npz")).unlink()  # one of the two copies
