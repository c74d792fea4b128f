"""A building on stiffening bearings, under random ground motion.

    python demos/earthquake.py [--quick] [--output DIR]
    mpirun -n 4 python demos/earthquake.py

Units are SI. Rubber bearings stiffen at large strain. That limits their travel, but passes more
of the shaking to the floors. The building is nonlinear and the shaking is not stationary, so no
spectral method applies. Linear bearings run on the same ground motions, for comparison.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure

import sewave

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("results/earthquake"), metavar="DIR")
args = parser.parse_args()
cells, T, samples = ([1, 4], 4, 16) if args.quick else ([2, 8], 16, 256)

# The frame is smeared into a light solid, whose lowest storey slides on the bearings.
width, height, storey, density, g = 16.0, 24.0, 24.0 / cells[1], 300.0, 9.80665
mesh = dmesh.create_rectangle(
    MPI.COMM_SELF, [[0, 0], [width, height]], cells, dmesh.CellType.quadrilateral
)
domain = sewave.Domain(mesh, boundaries={"base": lambda x: abs(x[1]) < 1e-9})
frame = sewave.Material.from_young(
    E=1e8, nu=0.2, density=density, rayleigh=sewave.rayleigh(0.08, 0.5, 8.0)
)


def kanai_tajimi(f: np.ndarray) -> np.ndarray:
    """Return the one-sided PSD of firm ground's acceleration, in (m/s^2)^2 / Hz."""
    r, damping = f / 2.5, 0.6
    return 0.4 * (1 + (2 * damping * r) ** 2) / ((1 - r**2) ** 2 + (2 * damping * r) ** 2)


ground = sewave.RandomSignal(kanai_tajimi, band=(0.1, 15))


def shaken(stiffening: float) -> sewave.Estimate:
    """Sample the building on bearings with the force k x (1 + stiffening x^2)."""
    k = density * height / storey * np.pi**2  # for a period of 2 s
    bearings = ufl.conditional(ufl.SpatialCoordinate(mesh)[1] < storey, k, 0.0)
    problem = sewave.Problem(
        domain,
        frame,
        degree=2,
        supports={"base": (None, 0)},
        drift=lambda u, t: [-bearings * u[0] * (1 + stiffening * u[0] ** 2), 0],
        base_acceleration=lambda t: [4 * (ufl.exp(-t / 4) - ufl.exp(-t / 2)) * ground(t), 0],
    )
    return sewave.monte_carlo(
        problem,
        T,
        100 * T,
        samples,
        scheme=sewave.Trapezoid(),
        receivers=[[width / 2, 0], [width / 2, height]],
        quantities={"acceleration": lambda u, v, a: a[0] / g},
    )


estimates = {"linear": shaken(0.0), "stiffening": shaken(1 / 0.08**2)}

# All ranks have the results, and one reports them.
if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(12, 4), layout="constrained")
    sample, spread, risk = figure.subplots(1, 3)
    levels = np.linspace(0.05, 1.5, 30)
    for name, estimate in estimates.items():
        travel, floors = estimate.traces, estimate.quantities["acceleration"]
        far, hard = travel.exceedance(0.15), floors.exceedance(0.4)
        print(
            f"{name} bearings: P(travel > 0.15 m) = {far.probability[0]:.2f} +- "
            f"{far.stderr[0]:.2f}, P(roof > 0.4 g) = {hard.probability[1]:.2f} +- "
            f"{hard.stderr[1]:.2f}"
        )
        sample.plot(estimate.times, floors.kept[0, :, 1], label=name, linewidth=1)
        spread.plot(estimate.times, travel.rms[:, 0, 0])
        curve = floors.exceedance(levels=levels)
        risk.plot(levels, curve.probability[:, 1])
        risk.fill_between(levels, curve.low[:, 1], curve.high[:, 1], alpha=0.3)
    sample.set(xlabel="time (s)", ylabel="roof acceleration in one sample (g)")
    sample.legend(title="bearings")
    spread.set(xlabel="time (s)", ylabel="RMS travel of the bearings (m)")
    risk.set(xlabel="peak roof acceleration (g)", ylabel="probability of exceeding it")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "earthquake.png", dpi=90)
    print(f"wrote earthquake.png to {args.output}")
