"""Test 2 of Feng, Li and Vo (arXiv 2504.04531): errors and orders in time and space.

    du = v dt,    dv = (div sigma(u) + F(u)) dt + G(u) dW    on [-1, 1]^2
    F = (cos u_1, 2 cos u_2),    G = (sin u_1, 2 sin u_2)

Run it with: mpirun -n 8 python demos/nonlinear.py
Add --study small-steps to see the order 3/2, and the term that it rests on.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
from ufl import Form, SpatialCoordinate, as_vector, cos, pi, sin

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
# The errors in its Table 4.
PAPER_ERRORS = {
    "u_l2": [1.540e-2, 3.645e-3, 8.985e-4, 2.238e-4],
    "u_h1": [4.013e-1, 1.982e-1, 9.881e-2, 4.937e-2],
    "v_l2": [3.695e-2, 8.847e-3, 2.183e-3, 5.440e-4],
}


def problem(cells: int, clamped: bool = True, displaced: bool = True) -> sewave.Problem:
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
        u0=as_vector([bump, bump * sin(pi * x)]) if displaced else None,
        v0=as_vector([bump * sin(pi * y), -bump]),
        projection="l2" if displaced else "ritz",
        clamped=clamped,
    )


def string(cells: int) -> sewave.Problem:
    """Return the scalar wave on (0, 1) that has the orders of the paper's Table 4."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, cells)
    (x,) = SpatialCoordinate(mesh)
    return sewave.Problem(
        mesh,
        sewave.Material(lam=0.0, shear=1.0),
        scalar=True,
        drift=lambda u, t: cos(u),
        diffusion=lambda u, t: sin(u),
        u0=cos(pi * x),
        clamped=False,
        projection="l2",
    )


class WithoutDG(sewave.Scheme):
    """The paper's scheme without the term (D_uG[v^n] dZ, psi) in its second equation."""

    def step(self, s: sewave.Step) -> tuple[Form, Form]:
        u, v, tau = s.u, s.v, s.tau
        return (
            s.mass(u[1] - u[0]) - tau * s.mass(v[1]) + s.load(s.G * s.dZ),
            s.mass(v[1] - v[0]) - tau / 2 * (s.force(1) + s.force(-1)) - s.load(s.G * s.dW),
        )

    def first_step(self, s: sewave.Step) -> tuple[Form, Form]:
        u, v, tau = s.u, s.v, s.tau
        return (
            s.mass(u[1] - u[0]) - tau * s.mass(v[1]) + s.load(s.G * s.dZ),
            s.mass(v[1] - v[0]) - tau / 2 * s.force(1) - s.load(s.G * s.dW),
        )


def main(arguments: Sequence[str] | None = None, program: str | None = None) -> None:
    """Run the studies that the command line asks for."""
    with command_line("nonlinear", __doc__, arguments, program, ["small-steps"]) as demo:
        # Time: one mesh, and each step size against a much finer one on the same paths.
        if demo.wants("time"):
            cells, reference = (8, 128) if demo.quick else (16, 512)
            grid: dict[str, Any] = dict(T=1.0, steps=[2, 4, 8, 16], reference_steps=reference)
            options = demo.begin("time", "Test 2 in time", samples=256)
            result = sewave.time_convergence(problem(cells), **grid, **options)
            demo.report(result, PAPER_TIME, cells=cells, **grid)

        # Space: one step size, and each mesh against the next on the same paths. u0 is 0, or the
        # largest error of u would be that of projecting u0, which no solver affects. F(0) is not 0,
        # so a clamped wall sends a kink in v into the body, which lowers the orders. With a
        # traction-free boundary there is none.
        if demo.wants("space"):
            meshes = [8, 16, 32, 64] if demo.quick else [8, 16, 32, 64, 128]
            grid = dict(T=1.0, steps=20 if demo.quick else 100)
            for study, boundary in {"space": "clamped", "space_free": "traction-free"}.items():
                title, clamped = f"Test 2 in space, {boundary}", boundary == "clamped"
                options = demo.begin(study, title, samples=16, folder=f"{study}_T1")
                problems = [problem(cells, clamped, displaced=False) for cells in meshes]
                result = sewave.space_convergence(problems, **grid, **options)
                demo.report(result, PAPER_SPACE, cells=meshes, boundary=boundary, **grid)

            # The paper's own meshes, step and T. The data are our inference from its table.
            meshes, grid = [4, 8, 16, 32, 64], dict(T=0.1, steps=100, at="end")
            options = demo.begin("space_1d", "Test 2 in space, in 1D, at T", samples=128)
            result = sewave.space_convergence([string(n) for n in meshes], **grid, **options)
            demo.report(result, PAPER_SPACE, PAPER_ERRORS, cells=meshes, **grid)

        # Small steps, at which the noise's error outweighs the deterministic one of size tau^2.
        if demo.wants("small-steps"):
            cells, steps = (4, [64, 128, 256]) if demo.quick else (8, [256, 512, 1024, 2048])
            grid = dict(T=1.0, steps=steps, reference_steps=4 * steps[-1])
            title, second_order, results = "Test 2 at small steps", sewave.SecondOrder(), {}
            for study, label, scheme in [
                ("small_steps_without_dg", r"without $D_uG\cdot v$", WithoutDG()),
                ("small_steps_paper", "the paper's scheme", sewave.FengLiVo()),
                ("small_steps_second_order", "SecondOrder", second_order),
            ]:
                options = demo.begin(study, title, samples=128, scheme=scheme)
                results[label] = sewave.time_convergence(
                    problem(cells), **grid, **options, reference_scheme=second_order
                )
                demo.report(results[label], {}, cells=cells, reference="SecondOrder", **grid)
            demo.compare("small_steps", title, results)


if __name__ == "__main__":
    main()
