"""The schemes' orders in time on a coarse and a fine mesh, for data that suit the wall or do not.

Run it as `python benchmarks/orders.py`, or under `mpirun`. It prints the table of docs/schemes.md.
"""

from mpi4py import MPI

from dolfinx.mesh import create_rectangle
from ufl import SpatialCoordinate, as_vector, cos, pi, sin

import sewave

CASES = {
    "Test 1": {
        "drift": lambda u, t: as_vector([-u[0], -3 * u[1]]),
        "diffusion": lambda u, t: as_vector([u[0], 3 * u[1]]),
    },
    "Test 2": {
        "drift": lambda u, t: as_vector([cos(u[0]), 2 * cos(u[1])]),
        "diffusion": lambda u, t: as_vector([sin(u[0]), 2 * sin(u[1])]),
    },
    "G = (1, 2)": {"diffusion": lambda u, t: as_vector([1.0, 2.0])},
}
SCHEMES = [sewave.FengLiVo(), sewave.Trapezoid(), sewave.SecondOrder(), sewave.KickedTrapezoid()]


def problem(case: str, cells: int) -> sewave.Problem:
    """Return the case on a clamped square, with the time study's data and lam = mu = 1."""
    mesh = create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells, cells])
    x, y = SpatialCoordinate(mesh)
    bump = (cos(pi * x / 2) * cos(pi * y / 2)) ** 4
    return sewave.Problem(
        mesh,
        sewave.Material(lam=1.0, shear=0.5),
        u0=as_vector([bump, bump * sin(pi * x)]),
        v0=as_vector([bump * sin(pi * y), -bump]),
        **CASES[case],
    )


def orders(case: str, cells: int, scheme: sewave.Scheme) -> str:
    """Return the orders of the three norms, fitted from tau = 1/16 to 1/64."""
    study = sewave.time_convergence(
        problem(case, cells),
        T=1.0,
        steps=[16, 32, 64],
        reference_steps=512,
        samples=8,
        scheme=scheme,
        reference_scheme=sewave.SecondOrder(),
    )
    fitted = ", ".join(f"{order:.2f}" for order in study.fitted.values())
    return f"{fitted} ± {max(study.fitted_stderr.values()):.2f}"


if __name__ == "__main__":
    for case in CASES:
        for cells in (8, 64):
            row = [case, str(cells), *(orders(case, cells, scheme) for scheme in SCHEMES)]
            if MPI.COMM_WORLD.rank == 0:
                print("|", " | ".join(row), "|", flush=True)
