"""What several test files share, on beams."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

import sewave


def steel(**options):
    return sewave.Material.from_young(200e9, 0.3, 8000, plane_stress=True, **options)


def deep_beam(cells=(10, 4), comm=MPI.COMM_SELF, **loads):
    """Half of the beam of NAFEMS test 5."""
    mesh = dmesh.create_rectangle(comm, [[0, -1], [5, 1]], cells, dmesh.CellType.quadrilateral)
    ends = {"end": lambda x: np.isclose(x[0], 0), "middle": lambda x: np.isclose(x[0], 5)}
    supports = {"end": (None, 0), "middle": (0, None)}
    material = steel(rayleigh=(5.36, 7.46e-5))
    domain = sewave.Domain(mesh, boundaries=ends)
    return sewave.Problem(domain, material, degree=2, supports=supports, **loads)


def bar(cells=40, comm=MPI.COMM_SELF, rayleigh=(0.2, 0), **options):
    """A unit bar, fixed on the left unless `options` say otherwise."""
    ends = {"left": lambda x: np.isclose(x[0], 0), "right": lambda x: np.isclose(x[0], 1)}
    domain = sewave.Domain(dmesh.create_unit_interval(comm, cells), boundaries=ends)
    if "supports" not in options:
        options.setdefault("clamped", "left")
    material = sewave.Material(0, 1, rayleigh=rayleigh)
    return sewave.Problem(domain, material, scalar=True, degree=2, **options)
