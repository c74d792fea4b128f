"""A steel cantilever whose base is shaken by a burst of random motion.

    python demos/cantilever.py [--quick] [--output DIR]
    mpirun -n 4 python demos/cantilever.py

Units are SI. The displacement u is measured from the moving base. A burst is not stationary, so
it is sampled; demos/shaker.py has the steady case.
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
parser.add_argument("--output", type=Path, default=Path("results/cantilever"), metavar="DIR")
args = parser.parse_args()
cells, steps, samples = ([5, 1, 1], 200, 16) if args.quick else ([16, 2, 1], 1000, 512)

# Every rank holds the whole mesh, and the ranks share out the samples.
length, width, height = 1.0, 0.1, 0.05
mesh = dmesh.create_box(
    MPI.COMM_SELF, [[0, 0, 0], [length, width, height]], cells, dmesh.CellType.hexahedron
)
domain = sewave.Domain(mesh, boundaries={"base": lambda x: abs(x[0]) < 1e-9})
damping = sewave.rayleigh(0.05, 42, 260)  # 5 % in the first two modes that bend along z
steel = sewave.Material.from_young(E=210e9, nu=0.3, density=7850, rayleigh=damping)
shaking = sewave.RandomSignal([(5, 2.0), (200, 2.0)])  # Hz, (m/s^2)^2 per Hz


def burst(t: ufl.classes.Variable) -> list:
    """Return the base's acceleration, under an envelope that peaks at 0.05 s."""
    return [0, 0, t / 0.05 * ufl.exp(1 - t / 0.05) * shaking(t)]


problem = sewave.Problem(domain, steel, degree=2, clamped="base", base_acceleration=burst)
T, snapshot, tip = 0.4, 0.1, [length, width / 2, height / 2]
estimate = sewave.monte_carlo(
    problem,
    T,
    steps,
    samples,
    scheme=sewave.Trapezoid(),
    receivers=[tip],
    quantities={"von Mises": lambda u, v, a: problem.von_mises(u) / 1e6},
    field_times=[snapshot],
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
    stress = estimate.field("von Mises", snapshot).rms
    sewave.plot.field(stress, axes["beam"], label=f"RMS von Mises stress at {snapshot} s (MPa)")
    sewave.plot.traces(estimate, axes["tip"], component=2)
    sewave.plot.energy(estimate, axes["energy"])
    axes["tip"].set(xlabel="time (s)", ylabel="u_z at the tip (m)")
    axes["energy"].set(xlabel="time (s)", ylabel="energy (J)")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "cantilever.png", dpi=90)
    print(f"wrote cantilever.png to {args.output}")
