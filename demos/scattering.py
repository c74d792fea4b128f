"""An explosion in rock with von Karman heterogeneity: one sample, the mean wave and the coda.

    python demos/scattering.py [--quick] [--output DIR]
    mpirun -n 4 python demos/scattering.py

Units are SI, and the rock is in plane strain.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure
from scipy.signal import hilbert

import sewave
import sewave.plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("results/scattering"), metavar="DIR")
args = parser.parse_args()
cells, frequency, samples = (13, 3.0, 8) if args.quick else (55, 16.0, 48)
half, layer, T, snapshot = 1100.0, 240.0, 0.9, 0.315

# Every rank holds the whole mesh, and the ranks share out the samples.
mesh = dmesh.create_rectangle(
    MPI.COMM_SELF, [[-half, -half], [half, half]], [cells, cells], dmesh.CellType.quadrilateral
)
# Von Karman's medium has Matern's kernel, with nu as its Hurst exponent. Both speeds vary by 8 %.
# The coarse mesh would alias much of that, so there the field has no wave under three nodes.
shortest = 130.0 if args.quick else None
field = sewave.RandomField(mesh, sewave.Matern(length=80.0, nu=0.3), shortest=shortest)
vp = 3200 * ufl.exp(0.08 * field)
problem = sewave.Problem(
    mesh,
    sewave.Material.from_speeds(vp, vp / math.sqrt(3), density=2600),
    degree=4,
    spectral=True,
    absorbing=True,
    layer=None if args.quick else layer,  # it would be thin for the coarse run's long waves
    forces=[sewave.MomentTensor([0, 0], 1e11 * np.eye(2), sewave.Ricker(frequency))],
)

# The stable step is that of the median medium, so leave a margin for faster samples.
scheme = sewave.LaxWendroff()
steps = 20 * math.ceil(1.35 * T / sewave.stable_step(problem, scheme) / 20)
distance = 700.0
receivers = [[distance * math.cos(angle), distance * math.sin(angle)] for angle in range(6)]
options = {"scheme": scheme, "field_times": [snapshot]}
estimate = sewave.monte_carlo(problem, T, steps, samples, receivers=receivers, **options)
first = sewave.monte_carlo(problem, T, steps, 1, quantities={"vp": lambda u, v, a: vp}, **options)

# All ranks have the result, and one reports it.
if MPI.COMM_WORLD.rank == 0:
    # The medium is isotropic on average, so all the receivers sample one envelope.
    envelopes = np.linalg.norm(hilbert(estimate.traces.kept, 4 * steps, axis=1), axis=3)
    envelopes = 1e3 * envelopes[:, : steps + 1]
    rms = np.sqrt((envelopes**2).mean(axis=(0, 2)))
    low, high = np.quantile(envelopes, [0.1, 0.9], axis=(0, 2))
    outward = np.einsum("tpi,pi->t", estimate.traces.mean, receivers) / (distance * len(receivers))
    coherent = 1e3 * abs(hilbert(outward, 4 * steps))[: steps + 1]
    share = (coherent**2).sum() / (rms**2).sum()
    print(f"{samples} samples of {steps} steps")
    print(f"at {distance:g} m the mean wave carries {share:.0%} of the mean square")

    figure = Figure(figsize=(11, 6.2), layout="constrained")
    axes = figure.subplot_mosaic("abc;ddd", height_ratios=[1.75, 1])
    x, inner = ufl.SpatialCoordinate(mesh), half - layer
    speed = first.field("vp").mean / 1e3
    sewave.plot.field(speed, axes["a"], label="P speed (km/s)", cmap="cividis", clim=(2.6, 3.8))
    scale = 1.1 * coherent.max()
    for key, result in (("b", first), ("c", estimate)):
        radial = 1e3 * ufl.dot(result.field("u", snapshot).mean, x) / ufl.sqrt(ufl.dot(x, x) + 1)
        style = {"cmap": "RdBu_r", "clim": (-scale, scale), "colorbar": key == "c"}
        sewave.plot.field(radial, axes[key], label="radial displacement (mm)", **style)
    titles = "One sample's medium", f"Its wave at {snapshot} s", f"The mean of {samples} samples"
    for key, title in zip("abc", titles, strict=True):
        axes[key].set(title=title, xlim=(-inner, inner), ylim=(-inner, inner), xlabel="", ylabel="")
        axes[key].set(xticks=[], yticks=[])
    axes["a"].plot(*np.transpose(receivers), "v", color="white", markeredgecolor="black")
    axes["a"].plot(0, 0, "*", color="red", markeredgecolor="white", markersize=13)

    coda, times = axes["d"], estimate.times
    coda.fill_between(times, low, high, color="C0", alpha=0.25, linewidth=0, label="10 % to 90 %")
    coda.plot(times, rms, color="C0", linewidth=2, label="root mean square")
    coda.plot(times, envelopes[0, :, 0], color="0.3", linewidth=0.7, label="one sample")
    coda.plot(times, coherent, "--", color="C3", label="the mean wave")
    coda.set(yscale="log", xlim=(0.15, T), ylim=(rms.max() / 150, 2 * rms.max()), xlabel="time (s)")
    coda.set(ylabel="envelope (mm)", title=f"The direct wave and its coda, {distance:g} m away")
    coda.legend(ncols=4, frameon=False, loc="upper right")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "scattering.png", dpi=100)
    print(f"wrote scattering.png to {args.output}")
