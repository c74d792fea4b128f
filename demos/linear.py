"""Test 1 of Feng, Li and Vo (arXiv 2504.04531): errors and orders in time and space.

    du = v dt,    dv = (div sigma(u) + F(u)) dt + G(u) dW    on [-1, 1]^2
    F = -(u_1, 3 u_2),    G = (u_1, 3 u_2)

Run it with: mpirun -n 8 python demos/linear.py
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
from ufl import SpatialCoordinate, as_vector, cos, pi, sin

import sewave
from sewave.demo import command_line

# The orders in the paper's Tables 1 and 2.
PAPER_TIME = {
    "u_l2": [1.892, 1.812, 1.776],
    "u_h1": [1.884, 1.766, 1.555],
    "v_l2": [1.004, 1.085, 0.962],
}
PAPER_SPACE = {
    "u_l2": [2.246, 2.067, 2.017],
    "u_h1": [1.026, 1.009, 1.002],
    "v_l2": [2.166, 2.049, 2.012],
}
# The errors in its Table 2.
PAPER_ERRORS = {
    "u_l2": [6.821e-2, 1.438e-2, 3.433e-3, 8.481e-4],
    "u_h1": [1.433, 7.035e-1, 3.496e-1, 1.745e-1],
    "v_l2": [5.121e-1, 1.141e-1, 2.757e-2, 6.834e-3],
}


def problem(cells: int, displaced: bool = True) -> sewave.Problem:
    """Return the equation on `cells` x `cells` squares, each cut into two triangles."""
    # Each rank holds the whole mesh and takes a share of the samples.
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells, cells])
    # The paper gives no material or data. Slow waves keep the error of the noise in view.
    x, y = SpatialCoordinate(mesh)
    bump = (cos(pi * x / 2) * cos(pi * y / 2)) ** 4
    return sewave.Problem(
        mesh,
        sewave.Material(lam=0.1, shear=0.05),  # the paper's mu is 2 shear
        drift=lambda u, t: as_vector([-u[0], -3 * u[1]]),
        diffusion=lambda u, t: as_vector([u[0], 3 * u[1]]),
        u0=as_vector([bump, bump * sin(pi * x)]) if displaced else None,
        v0=as_vector([bump * sin(pi * y), -bump]),
        projection="l2" if displaced else "ritz",
        clamped=True,
    )


def string(cells: int) -> sewave.Problem:
    """Return the scalar wave on (0, 1) that has the errors of the paper's Table 2."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, cells)
    (x,) = SpatialCoordinate(mesh)
    return sewave.Problem(
        mesh,
        sewave.Material(lam=0.0, shear=1.0),
        scalar=True,
        drift=lambda u, t: -u,
        diffusion=lambda u, t: u,
        u0=sin(2 * pi * x),
        clamped=True,
        projection="l2",
    )


def main(arguments: Sequence[str] | None = None, program: str | None = None) -> None:
    """Run the studies that the command line asks for."""
    with command_line("linear", __doc__, arguments, program) as demo:
        # Time: one mesh, and each step size against a much finer one on the same paths.
        if demo.wants("time"):
            cells, reference = (8, 256) if demo.quick else (16, 512)
            grid: dict[str, Any] = dict(T=1.0, steps=[8, 16, 32, 64], reference_steps=reference)
            options = demo.begin("time", "Test 1 in time", samples=256)
            result = sewave.time_convergence(problem(cells), **grid, **options)
            demo.report(result, PAPER_TIME, cells=cells, **grid)

        # Space: one step size, and each mesh against the next on the same paths. u0 is 0, or the
        # largest error of u would be that of projecting u0, which no solver affects.
        if demo.wants("space"):
            meshes = [8, 16, 32, 64] if demo.quick else [8, 16, 32, 64, 128]
            grid = dict(T=1.0, steps=20 if demo.quick else 100)
            options = demo.begin("space", "Test 1 in space, clamped", samples=16, folder="space_T1")
            problems = [problem(cells, displaced=False) for cells in meshes]
            result = sewave.space_convergence(problems, **grid, **options)
            demo.report(result, PAPER_SPACE, cells=meshes, boundary="clamped", **grid)

            # The paper's own meshes, step and T. The data are our inference from its table.
            meshes, grid = [4, 8, 16, 32, 64], dict(T=0.1, steps=100, at="end")
            options = demo.begin("space_1d", "Test 1 in space, in 1D, at T", samples=128)
            result = sewave.space_convergence([string(n) for n in meshes], **grid, **options)
            demo.report(result, PAPER_SPACE, PAPER_ERRORS, cells=meshes, **grid)


if __name__ == "__main__":
    main()
