"""A string under noise, damped by the cube of its velocity.

    python demos/nonlinear_damping.py [--quick] [--output DIR]
    mpirun -n 4 python demos/nonlinear_damping.py

The equation is u_tt = u_xx - 10 u_t^3 + g sin(pi x) dW/dt, clamped at 0 and 1. The noise feeds in
the power g^2 / 4, and in the end the damping must take out as much. Linear damping would settle
at an energy in proportion to g^2. Cubic damping holds it in proportion to g.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure

import sewave
import sewave.plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("results/nonlinear_damping"), metavar="DIR")
args = parser.parse_args()
cells, steps, samples = (8, 300, 64) if args.quick else (32, 1200, 512)

mesh = dmesh.create_unit_interval(MPI.COMM_SELF, cells)
shape = ufl.sin(ufl.pi * ufl.SpatialCoordinate(mesh)[0])


def shaken(g: float) -> sewave.Estimate:
    """Sample the string from rest, and record the power that the damping takes."""
    problem = sewave.Problem(
        mesh,
        sewave.Material(lam=0.0, shear=1.0),
        scalar=True,
        drift=lambda u, v, t: -10 * v**3,
        diffusion=lambda u, t: g * shape,
    )
    lost = {"lost": lambda u, v: 10 * ufl.inner(v, v) ** 2 * ufl.dx}
    return sewave.monte_carlo(
        problem, 6.0, steps, samples, scheme=sewave.Trapezoid(), observables=lost
    )


estimates = {g: shaken(g) for g in (0.25, 0.5, 1.0)}

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    energy, power = figure.subplots(1, 2)
    for g, estimate in estimates.items():
        mean, stderr = estimate.mean, estimate.stderr
        print(
            f"g = {g:g}: energy {mean['energy'][-1]:.4f} +- {stderr['energy'][-1]:.4f}, "
            f"power in {g**2 / 4:.4f}, out {mean['lost'][-1]:.4f} +- {stderr['lost'][-1]:.4f}"
        )
        sewave.plot.energy(estimate, energy, label=f"g = {g:g}")
        sewave.plot.energy(estimate, power, name="lost", label=f"g = {g:g}")
        power.axhline(g**2 / 4, color="black", linestyle="--", linewidth=1)
    power.set(ylabel="power taken by the damping", title="dashed: the power of the noise")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "nonlinear_damping.png", dpi=90)
    print(f"wrote nonlinear_damping.png to {args.output}")
