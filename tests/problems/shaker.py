"""What several test files share, on shaker."""

from mpi4py import MPI

import numpy as np

import sewave
from problems.materials import block

G = 9.80665

NAVMAT = [(20, 0.01), (80, 0.04), (350, 0.04), (2000, 0.007)]


def shaker(cells=(60, 4), degree=3, comm=MPI.COMM_SELF):
    mesh = block([0.15, 0.006], cells, comm)
    domain = sewave.Domain(mesh, boundaries={"root": lambda x: np.isclose(x[0], 0)})
    metal = sewave.Material.from_young(70e9, 0.33, 2700, plane_stress=True, rayleigh=(47.5, 4e-6))
    table = sewave.RandomSignal(NAVMAT)
    problem = sewave.Problem(
        domain, metal, degree=degree, clamped="root", base_acceleration=lambda t: [0, G * table(t)]
    )
    quantities = {"g": lambda u, v, a: a[1] / G, "mises": lambda u, v, a: problem.von_mises(u)}
    return problem, dict(receivers=[[0.15, 0.003], [0.015, 0.006]], quantities=quantities)
