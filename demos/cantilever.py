"""A steel cantilever whose base is shaken by a burst of white noise.

    python demos/cantilever.py [--quick] [--output DIR]
    mpirun -n 4 python demos/cantilever.py

Units are SI. The displacement u is measured from the moving base, so the base is clamped and its
acceleration a(t) acts on the beam as the body force -density a(t).
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure

import sewave
import sewave.plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("results/cantilever"), metavar="DIR")
args = parser.parse_args()
cells, steps, samples = ([5, 1, 1], 200, 16) if args.quick else ([16, 2, 1], 1000, 512)

# Every rank holds the whole mesh, and the ranks share out the samples.
length, width, height, density = 1.0, 0.1, 0.05, 7850.0
mesh = dmesh.create_box(
    MPI.COMM_SELF, [[0, 0, 0], [length, width, height]], cells, dmesh.CellType.hexahedron
)
base = dmesh.locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[0], 0))
domain = sewave.Domain(mesh, facet_tags=dmesh.meshtags(mesh, 2, base, 1), boundaries={"base": 1})

# Rayleigh damping of about 5 % of critical in the first mode, which is at 42 Hz.
steel = sewave.Material.from_young(E=210e9, nu=0.3, density=density, rayleigh=(23.0, 5e-5))


# The base moves along z with a dt = envelope(t) dW. The envelope peaks at 0.05 s, at 1 m / s^1.5.
def shaking(u: ufl.Coefficient, t: ufl.classes.Variable) -> list:
    envelope = t / 0.05 * ufl.exp(1 - t / 0.05)
    return [0, 0, -density * envelope]


problem = sewave.Problem(domain, steel, degree=2, clamped="base", diffusion=shaking)
T, snapshot, tip = 0.4, 0.1, [length, width / 2, height / 2]
estimate = sewave.monte_carlo(
    problem, T, steps, samples, scheme=sewave.Trapezoid(), receivers=[tip], field_times=[snapshot]
)

# All ranks have the result, and one reports it.
if MPI.COMM_WORLD.rank == 0:
    risk = estimate.traces.exceedance(2e-3)
    print(
        f"the tip moves over 2 mm with probability {risk.probability[0]:.3f} "
        f"(95 % interval {risk.low[0]:.3f} to {risk.high[0]:.3f})"
    )

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplot_mosaic(
        [["beam", "tip"], ["beam", "energy"]], per_subplot_kw={"beam": {"projection": "3d"}}
    )
    deviation = ufl.sqrt(abs(estimate.field("u", snapshot).variance[2]))
    sewave.plot.field(deviation, axes["beam"], label=f"deviation of u_z at {snapshot} s (m)")
    sewave.plot.traces(estimate, axes["tip"], component=2)
    sewave.plot.energy(estimate, axes["energy"])
    axes["tip"].set(xlabel="time (s)", ylabel="u_z at the tip (m)")
    axes["energy"].set(xlabel="time (s)", ylabel="energy (J)")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "cantilever.png", dpi=90)
    print(f"wrote cantilever.png to {args.output}")
