"""A bracket that carries a sensor, on a shaker: its fatigue life and its risk of yielding.

    python demos/bracket.py [--quick] [--output DIR]
    mpirun -n 4 python demos/bracket.py

Units are SI, with stresses reported in MPa. The base follows the NAVMAT P-9492 profile along x.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

import sewave
import sewave.plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a shorter burst")
parser.add_argument("--output", type=Path, default=Path("results/bracket"), metavar="DIR")
args = parser.parse_args()
T, steps = (0.03, 300) if args.quick else (0.2, 2000)

# The part, its load and its damping.
table = sewave.RandomSignal([(20, 0.01), (80, 0.04), (350, 0.04), (2000, 0.007)])  # Hz, g^2/Hz
problem = sewave.Problem(
    sewave.read_mesh(Path(__file__).with_name("bracket.msh")),
    sewave.Material.from_young(70e9, 0.33, 2700),
    degree=2,
    clamped="foot",
    attachments=[sewave.Mass("top", 0.4)],
    base_acceleration=lambda t: [9.80665 * table(t), 0, 0],
    basis=sewave.Modal(up_to=3000.0, damping=0.02),
)

# How long does it last, and where does it crack?
mises = {"MPa": lambda u, v, a: problem.von_mises(u) / 1e6}
response = sewave.stationary_response(problem, quantities=mises)
life = response.life("MPa", sewave.SN(slope=6, amplitude=100.0, cycles=1e6))

# How likely is the bending stress there to pass 150 MPa in a burst?
bending = {"MPa": lambda u, v, a: problem.stress(u)[2, 2] / 1e6}
risk = sewave.failure_probability(
    problem, T, steps, {"MPa": 150.0}, receivers=[life.where], quantities=bending
)

if MPI.COMM_WORLD.rank == 0:
    print(life)
    print(risk)
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    colours = {"norm": "log", "clim": (life.shortest, 1e6 * life.shortest), "cmap": "RdYlBu"}
    ax = figure.add_subplot(1, 2, 1, projection="3d")
    sewave.plot.field(life.field, ax, label="life (s)", **colours)
    ax.set_axis_off()
    sewave.plot.risk(risk, figure.add_subplot(1, 2, 2))
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "bracket.png", dpi=90)
    with sewave.TimeSeries(args.output / "life.pvd") as series:
        series.write(0, seconds=life.field)
    print(f"wrote bracket.png and life.pvd to {args.output}")
