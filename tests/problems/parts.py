"""Rods, oscillators and plates with known answers."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import sewave

G = 9.80665
W, ZETA = 2 * np.pi, 0.05  # of the oscillator of `first_passage`


def line(length=1.0, cells=10, comm=MPI.COMM_SELF):
    ends = {"left": lambda x: x[0] < 1e-9 * length, "right": lambda x: x[0] > (1 - 1e-9) * length}
    return sewave.Domain(dmesh.create_interval(comm, cells, [0, length]), boundaries=ends)


def brick(size, cells, cell=None, comm=MPI.COMM_SELF, turn=0.0, shift=0.0):
    """A box with named sides, which may then be turned about z and moved."""
    kind = dmesh.CellType[cell or ("quadrilateral" if len(size) == 2 else "hexahedron")]
    create = dmesh.create_rectangle if len(size) == 2 else dmesh.create_box
    mesh = create(comm, [[0] * len(size), size], cells, kind)
    sides = {}
    for axis, (low, high) in enumerate([("left", "right"), ("bottom", "top"), ("back", "front")]):
        if axis < len(size):
            sides[low] = lambda x, i=axis: x[i] < 1e-9 * size[i]
            sides[high] = lambda x, i=axis: x[i] > (1 - 1e-9) * size[i]
    domain = sewave.Domain(mesh, boundaries=sides)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ rotation(turn).T + shift
    return domain


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def one_mass(**terms):
    """x'' = F + G W', as one free cell of unit mass."""
    material, mesh = sewave.Material(0, 1), dmesh.create_unit_interval(MPI.COMM_SELF, 1)
    return sewave.Problem(
        mesh, material, scalar=True, clamped=False, projection="interpolate", **terms
    )


def first_passage(eps, **terms):
    """An oscillator of 1 Hz whose stationary deviation is 1 if it is linear."""
    return one_mass(
        drift=lambda u, v, t: -2 * ZETA * W * v - W**2 * (u + eps * u**3),
        diffusion=lambda u, t: np.sqrt(4 * ZETA * W**3),
        **terms,
    )


def shaken_rod(cells=40, beta=0.0, comm=MPI.COMM_SELF, **options):
    """An aluminium rod of 5 m on a shaker, and the shaker's signal in g."""
    table = sewave.RandomSignal([(20, 0.04), (2000, 0.04)])
    material = sewave.Material(0, 70e9, 2700, rayleigh=(0, beta))
    problem = sewave.Problem(
        line(5.0, cells, comm),
        material,
        scalar=True,
        degree=2,
        clamped="left",
        base_acceleration=lambda t: G * table(t),
        **options,
    )
    return problem, table


ROD_OUTPUTS = {
    "receivers": [[5.0]],
    "quantities": {"g": lambda u, v, a: a / G, "root": sewave.Reaction("left")},
}


def strip(cells=40, **terms):
    """A thin steel strip of St Venant-Kirchhoff material, clamped at both ends."""
    E, domain = 204.8e9, brick([0.2286, 0.7874e-3], [cells, 1])

    def extra_stress(u, t):
        H = ufl.grad(u)
        green = ufl.sym(H) + H.T * H / 2
        return (ufl.Identity(2) + H) * (E * green) - E * ufl.sym(H)

    material = sewave.Material.from_young(E, 0.0, 7860)
    return sewave.Problem(
        domain, material, degree=2, clamped=["left", "right"], extra_stress=extra_stress, **terms
    )


def cubic_plate(cells=(16, 8, 1), comm=MPI.COMM_SELF, **options):
    """A shaken steel plate on a foundation that hardens, enough to halve its motion."""
    table = sewave.RandomSignal([(20, 2.0), (400, 2.0)])
    return sewave.Problem(
        brick([0.3, 0.15, 0.004], cells, comm=comm),
        sewave.Material.from_young(210e9, 0.3, 7850, rayleigh=(10.0, 1e-5)),
        degree=2,
        clamped="left",
        drift=lambda u, t: -5e15 * ufl.dot(u, u) * u,
        base_acceleration=lambda t: [0, 0, G * table(t)],
        **options,
    )
