"""Problems that several test files use."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import sewave

SLOW_WAVES = sewave.Material(lam=0.1, shear=0.05)
SCHEMES = [sewave.FengLiVo(), sewave.ImplicitEuler(), sewave.Trapezoid(), sewave.SecondOrder()]
BACKENDS = ["ensemble", "dolfinx"]


def box(cell="triangle", n=4, comm=MPI.COMM_SELF):
    """A mesh of [-1, 1]^d."""
    kind = dmesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        return dmesh.create_rectangle(comm, [[-1, -1], [1, 1]], [n, n], kind)
    return dmesh.create_box(comm, [[-1, -1, -1], [1, 1, 1]], [n, n, n], kind)


def each(function, u):
    """(f(u_1), 2 f(u_2), ...)."""
    return ufl.as_vector([(i + 1) * function(u[i]) for i in range(len(u))])


def wave(mesh=None, material=SLOW_WAVES, **options):
    """The paper's nonlinear test in any dimension, with data that a coarse mesh resolves."""
    mesh = mesh or box()
    x = ufl.SpatialCoordinate(getattr(mesh, "mesh", mesh))
    b = np.prod([ufl.cos(ufl.pi * x[i] / 2) ** 2 for i in range(len(x))])
    defaults = dict(
        drift=lambda u, t: each(ufl.cos, u),
        diffusion=lambda u, t: each(ufl.sin, u),
        u0=ufl.as_vector([b, b * ufl.sin(ufl.pi * x[0]), -b][: len(x)]),
        v0=ufl.as_vector([b * ufl.sin(ufl.pi * x[1]), -b, b][: len(x)]),
        projection="l2",
    )
    return sewave.Problem(mesh, material, **defaults | options)


def oscillator(k=2.0, c=1.0, **options):
    """x'' = -k x + c x W' with x(0) = 1 and x'(0) = 1/2, in the first component, on area 4."""
    defaults = dict(
        drift=lambda u, t: -k * u,
        diffusion=lambda u, t: c * u,
        u0=[1.0, 0.0],
        v0=[0.5, 0.0],
        clamped=False,
        projection="interpolate",
    )
    return sewave.Problem(box(n=1), SLOW_WAVES, **defaults | options)


def distance(a, b):
    """The largest difference of two arrays or Functions, relative to the second."""
    a, b = (np.asarray(f.x.array if hasattr(f, "x") else f) for f in (a, b))
    return abs(a - b).max() / abs(b).max()
