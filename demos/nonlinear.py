"""Test 2 of Feng, Li and Vo (arXiv 2504.04531): errors and orders in time and space.

    du = v dt,    dv = (div sigma(u) + F(u)) dt + G(u) dW    on [-1, 1]^2
    F = (cos u_1, 2 cos u_2),    G = (sin u_1, 2 sin u_2)

Run it with: mpirun -n 8 python demos/nonlinear.py
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
from ufl import SpatialCoordinate, as_vector, cos, pi, sin

import sewave
from sewave.demo import command_line

# The orders in the paper's Tables 3 and 4.
PAPER_TIME = {
    "u_l2": [1.872, 1.577, 1.560],
    "u_h1": [1.826, 1.587, 1.537],
    "v_l2": [1.185, 1.022, 1.058],
}
PAPER_SPACE = {
    "u_l2": [2.079, 2.020, 2.005],
    "u_h1": [1.018, 1.004, 1.001],
    "v_l2": [2.062, 2.019, 2.005],
}


def problem(cells: int, clamped: bool = True) -> sewave.Problem:
    """Return the equation on `cells` x `cells` squares, each cut into two triangles."""
    # Each rank holds the whole mesh and takes a share of the samples.
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells, cells])
    # The paper gives no material or data. Slow waves keep the error of the noise in view.
    x, y = SpatialCoordinate(mesh)
    bump = (cos(pi * x / 2) * cos(pi * y / 2)) ** 4
    return sewave.Problem(
        mesh,
        sewave.Material(lam=0.1, shear=0.05),  # the paper's mu is 2 shear
        drift=lambda u, t: as_vector([cos(u[0]), 2 * cos(u[1])]),
        diffusion=lambda u, t: as_vector([sin(u[0]), 2 * sin(u[1])]),
        u0=as_vector([bump, bump * sin(pi * x)]),
        v0=as_vector([bump * sin(pi * y), -bump]),
        projection="l2",
        clamped=clamped,
    )


def main(arguments: Sequence[str] | None = None, program: str | None = None) -> None:
    """Run the studies that the command line asks for."""
    with command_line("nonlinear", __doc__, arguments, program) as demo:
        # Time: one mesh, and each step size against a much finer one on the same paths.
        if demo.wants("time"):
            cells, reference = (8, 128) if demo.quick else (16, 512)
            grid: dict[str, Any] = dict(T=1.0, steps=[2, 4, 8, 16], reference_steps=reference)
            options = demo.begin("time", "Test 2 in time", samples=256)
            result = sewave.time_convergence(problem(cells), **grid, **options)
            demo.report(result, PAPER_TIME, cells=cells, **grid)

        # Space: one step size, and each mesh against the next on the same paths. F(0) is not 0,
        # so a clamped wall starts a thin boundary layer, which lowers the orders on these meshes.
        # With a traction-free boundary there is none.
        if demo.wants("space"):
            meshes = [8, 16, 32, 64] if demo.quick else [8, 16, 32, 64, 128]
            grid = dict(T=0.1, steps=20 if demo.quick else 100)
            for study, boundary in {"space": "clamped", "space_free": "traction-free"}.items():
                options = demo.begin(study, f"Test 2 in space, {boundary}", samples=16)
                problems = [problem(cells, clamped=boundary == "clamped") for cells in meshes]
                result = sewave.space_convergence(problems, **grid, **options)
                demo.report(result, PAPER_SPACE, cells=meshes, boundary=boundary, **grid)


if __name__ == "__main__":
    main()
