"""The benchmarks' problem, Test 2 of the paper, and their clock."""

import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from threadpoolctl import threadpool_limits

import sewave
from sewave._base.native import toolchain

threadpool_limits(1)  # one core for every contender


def drift(u: Any, t: Any = None) -> Any:
    return ufl.as_vector([(i + 1) * ufl.cos(u[i]) for i in range(len(u))])


def diffusion(u: Any, t: Any = None) -> Any:
    return ufl.as_vector([(i + 1) * ufl.sin(u[i]) for i in range(len(u))])


def test_2(cells: int, dim: int = 2, degree: int = 1, stiffness: float = 1.0) -> sewave.Problem:
    """Return Test 2 on `cells` cells a side; in 3D with a third component like the others."""
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    domain = create(MPI.COMM_SELF, [[-1] * dim, [1] * dim], [cells] * dim)
    x = ufl.SpatialCoordinate(domain)
    b = np.prod([ufl.cos(ufl.pi * x[i] / 2) for i in range(dim)]) ** 4
    return sewave.Problem(
        domain,
        sewave.Material(lam=0.1 * stiffness, shear=0.05 * stiffness),
        drift=drift,
        diffusion=diffusion,
        u0=ufl.as_vector([b, b * ufl.sin(ufl.pi * x[0]), -b][:dim]),
        v0=ufl.as_vector([b * ufl.sin(ufl.pi * x[1]), -b, b][:dim]),
        projection="l2",
        degree=degree,
        quadrature_degree=4,
    )


def timed(
    run: Callable[[], Any], clock: Callable[[], float] = time.process_time
) -> tuple[Any, float]:
    """Return the result of `run` and the seconds that it took."""
    start = clock()
    return run(), clock() - start


def least(run: Callable[[], Any], rounds: int = 3) -> float:
    """Return the least CPU time of a few runs, so that compiled code comes from the cache."""
    return min(timed(run)[1] for _ in range(rounds))


def vectors() -> str:
    return f"{64 * toolchain().width}-bit vectors"
