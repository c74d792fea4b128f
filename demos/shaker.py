"""An aluminium cantilever on a shaker: its modes, spectra and RMS stress, with no sampling.

    python demos/shaker.py [--quick] [--output DIR]

Units are SI. The base follows the NAVMAT P-9492 profile, 6.06 g RMS.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

from dolfinx import mesh as dmesh
from matplotlib.figure import Figure

import sewave
import sewave.plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("results/shaker"), metavar="DIR")
args = parser.parse_args()

G, cells = 9.80665, [12, 1] if args.quick else [60, 4]
mesh = dmesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [0.15, 0.006]], cells, dmesh.CellType.quadrilateral
)
domain = sewave.Domain(mesh, boundaries={"root": lambda x: abs(x[0]) < 1e-9})
metal = sewave.Material.from_young(70e9, 0.33, 2700, plane_stress=True)
table = sewave.RandomSignal([(20, 0.01), (80, 0.04), (350, 0.04), (2000, 0.007)])  # Hz, g^2/Hz
problem = sewave.Problem(
    domain,
    metal,
    degree=3,
    clamped="root",
    base_acceleration=lambda t: [0, G * table(t)],
    basis=sewave.Modal(up_to=3000.0, damping=0.02),
)

modes = sewave.natural_modes(problem, 3)
response = sewave.stationary_response(
    problem,
    receivers=[[0.15, 0.003], [0.015, 0.006]],
    quantities={"g": lambda u, v, a: a[1] / G, "MPa": lambda u, v, a: problem.von_mises(u) / 1e6},
)

# All ranks that hold the mesh draw, and one reports.
figure = Figure(figsize=(11, 5), layout="constrained")
axes = figure.subplot_mosaic([["stress", "psd"], ["mode", "psd"]])
sewave.plot.field(response.fields["MPa"], axes["stress"], label="MPa")
axes["stress"].set_title("RMS von Mises stress")
sewave.plot.mode(modes, 1, axes["mode"])
axes["psd"].loglog(response.frequencies, table.psd(response.frequencies), "k--", label="base")
sewave.plot.psd(response, axes["psd"], name="g", label="tip")
axes["psd"].set_ylabel("acceleration (g²/Hz)")
if MPI.COMM_WORLD.rank == 0:
    rms = response.rms
    print(modes)
    print(f"RMS at the tip: {1e3 * rms['u'][0, 1]:.5f} mm relative, {rms['g'][0]:.2f} g absolute")
    print(f"RMS von Mises stress near the root: {rms['MPa'][1]:.3f} MPa")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "shaker.png", dpi=90)
    print(f"wrote shaker.png to {args.output}")
