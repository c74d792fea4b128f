"""A thin clamped strip under random pressure, whose resonance rises and widens with the level.

    python demos/strip.py [--quick] [--output DIR]
    mpirun -n 4 python demos/strip.py

Units are SI. Once the strip deflects by about its thickness it must stretch, which stiffens it.
St Venant and Kirchhoff's material describes that, and enters as an extra stress.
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
parser.add_argument("--quick", action="store_true", help="a short run on a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("results/strip"), metavar="DIR")
args = parser.parse_args()
cells, T, samples = (3, 0.05, 2) if args.quick else (8, 0.5, 8)

# By symmetry, half of the strip will do.
E, half, thickness = 204.8e9, 0.1143, 0.7874e-3
mesh = dmesh.create_rectangle(
    MPI.COMM_SELF, [[0, 0], [half, thickness]], [cells, 1], dmesh.CellType.quadrilateral
)
sides = {
    "wall": lambda x: x[0] < 1e-9,
    "middle": lambda x: x[0] > half - 1e-9,
    "top": lambda x: x[1] > thickness - 1e-9,
}


def stretching(u: ufl.core.expr.Expr, t: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the first Piola-Kirchhoff stress less its linear part, for Poisson's ratio 0."""
    H = ufl.grad(u)
    green = ufl.sym(H) + H.T * H / 2
    return (ufl.Identity(2) + H) * (E * green) - E * ufl.sym(H)


def loaded(rms: float) -> sewave.Traces:
    """Return the middle's motion under a pressure that is white from 10 to 300 Hz."""
    pressure = sewave.RandomSignal([(10, 1 / 290), (300, 1 / 290)])
    problem = sewave.Problem(
        sewave.Domain(mesh, boundaries=sides),
        sewave.Material.from_young(E, 0.0, 7860, rayleigh=(30.0, 2e-6)),
        degree=3,
        supports={"wall": (0, 0), "middle": (0, None)},
        tractions={"top": lambda t: [0, -rms * pressure(t)]},
        extra_stress=stretching,
    )
    steps, middle = round(5000 * T), [half, thickness / 2]
    scheme = sewave.CrankNicolson()
    return sewave.monte_carlo(problem, T, steps, samples, scheme=scheme, receivers=[middle]).traces


results = {rms: loaded(rms) for rms in (20.0, 300.0, 1000.0)}

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    for rms, traces in results.items():
        spectrum = traces.spectrum(start=T / 5)
        f, psd = spectrum.frequencies, spectrum.psd[:, 0, 1]
        deflection = np.sqrt(psd.sum() * (f[1] - f[0])) / thickness
        print(
            f"{rms:g} Pa RMS: the middle moves by {deflection:.2f} thicknesses RMS, "
            f"at a mean frequency of {np.average(f, weights=psd):.0f} Hz"
        )
        sewave.plot.psd(spectrum, ax, component=1, label=f"{rms:g} Pa RMS")
    ax.set(xscale="linear", xlim=(10, 300), ylim=(1e-15, 1e-7), ylabel="deflection (m²/Hz)")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "strip.png", dpi=90)
    print(f"wrote strip.png to {args.output}")
