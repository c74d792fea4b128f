"""What several test files share, on supports."""

from mpi4py import MPI

import numpy as np
import ufl

import sewave
from problems import box

SIDES = {
    "left": lambda x: x[0] < -0.999,
    "right": lambda x: x[0] > 0.999,
    "bottom": lambda x: x[1] < -0.999,
    "top": lambda x: x[1] > 0.999,
}


def square(n=2, comm=MPI.COMM_SELF):
    return sewave.Domain(box(n=n, comm=comm), boundaries=SIDES, points={"pin": (-1, -1)})


def manufactured(comm=MPI.COMM_SELF, diffusion=None):
    """A moving grip on the right and rollers on two sides, with a nonlinear drift and damping."""
    domain = square(comm=comm)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    alpha, n = 0.3, ufl.FacetNormal(domain.mesh)

    def exact(t):  # in the space, so that only the step errs
        return ufl.as_vector([(1 + x) ** 2 * ufl.sin(2 * t + 1), (1 + y) ** 2 * ufl.cos(t)]) / 4

    def stress(w):
        return ufl.div(w) * ufl.Identity(2) + ufl.sym(ufl.grad(w))

    def drift(u, t):
        v = ufl.diff(exact(t), t)
        inertia = 2.0 * (ufl.diff(v, t) + alpha * v)
        return inertia - ufl.div(stress(exact(t))) + ufl.sin(u[0] - exact(t)[0]) * u

    return sewave.Problem(
        domain,
        sewave.Material(1.0, 0.5, 2.0, rayleigh=(alpha, 0)),
        degree=2,
        drift=drift,
        diffusion=diffusion,
        supports={"left": (0, None), "bottom": (None, 0), "right": exact},
        tractions={"top": lambda t: stress(exact(t)) * n},
        u0=exact(0.0),
        v0=ufl.as_vector([(1 + x) ** 2 * np.cos(1) / 2, 0]),
    )
