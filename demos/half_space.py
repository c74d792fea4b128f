"""A buried source under a soft layer, recorded at the surface through ambient noise.

    python demos/half_space.py [--quick] [--output DIR]
    mpirun -n 4 python demos/half_space.py

Units are SI, and the ground is in plane strain.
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
parser.add_argument("--output", type=Path, default=Path("results/half_space"), metavar="DIR")
args = parser.parse_args()
cells, steps, samples = ([12, 6], 60, 8) if args.quick else ([60, 30], 400, 128)

# Every rank holds the whole mesh, and the ranks share out the samples. Tags name its parts.
mesh = dmesh.create_rectangle(
    MPI.COMM_SELF, [[-600, -600], [600, 0]], cells, dmesh.CellType.quadrilateral
)
every_cell = np.arange(np.prod(cells), dtype=np.int32)
shallow = dmesh.compute_midpoints(mesh, 2, every_cell)[:, 1] > -100
surface = dmesh.locate_entities_boundary(mesh, 1, lambda x: abs(x[1]) < 1e-9)
domain = sewave.Domain(
    mesh,
    dmesh.meshtags(mesh, 2, every_cell, shallow.astype(np.int32)),
    dmesh.meshtags(mesh, 1, surface, 1),
    regions={"rock": 0, "soil": 1},
    boundaries={"surface": 1},
)
materials = {
    "rock": sewave.Material.from_speeds(vp=3300, vs=1900, density=2500),
    "soil": sewave.Material.from_speeds(vp=1600, vs=800, density=1900, rayleigh=(1.0, 0.0)),
}

# The noise is a vertical force, white in time and correlated over 150 m, that fades with depth.
noise = sewave.KarhunenLoeve(domain, sewave.Matern(length=150.0), modes=60)
depth = -ufl.SpatialCoordinate(mesh)[1]
problem = sewave.Problem(
    domain,
    materials,
    degree=2,
    free="surface",
    absorbing=True,
    forces=[sewave.PointForce([-200, -300], [0, 1], sewave.Ricker(8.0, amplitude=1e6))],
    diffusion=lambda u, t: noise.times([0, 0.4 * ufl.exp(-depth / 100)]),
)

T, snapshot, receivers = 1.0, 0.35, [[-200, 0], [300, 0]]
estimate = sewave.monte_carlo(
    problem, T, steps, samples, scheme=sewave.Trapezoid(), receivers=receivers,
    field_times=[snapshot],
)  # fmt: skip

# All ranks have the result, and one reports it.
if MPI.COMM_WORLD.rank == 0:
    print(f"{len(noise.eigenvalues)} modes carry {noise.captured:.1%} of the noise's variance")
    for point, peaks in zip(receivers, estimate.traces.peaks.T, strict=True):
        stderr = peaks.std(ddof=1) / np.sqrt(samples)
        print(f"mean peak |u| at {point}: {peaks.mean():.3g} +- {stderr:.1g} m")

    figure = Figure(figsize=(11, 5.6), layout="constrained")
    fields, traces = figure.subplots(2, 2)
    wave, spread = estimate.field("u", snapshot), estimate.field("u")
    sewave.plot.field(wave.mean, fields[0], label=f"|mean u| at {snapshot} s (m)")
    deviation = ufl.sqrt(abs(spread.variance[1]))
    sewave.plot.field(deviation, fields[1], label=f"deviation of u_y at {T:g} s (m)", cmap="magma")
    for k, point in enumerate(receivers):
        sewave.plot.traces(estimate, traces[k], receiver=k, component=1)
        traces[k].set(title=f"surface, x = {point[0]} m", xlabel="time (s)", ylabel="u_y (m)")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "half_space.png", dpi=90)

    with sewave.TimeSeries(args.output / "first_sample.pvd", every=20) as series:
        path = sewave.BrownianPath.draw(T, steps, seed=0, modes=problem.modes)
        sewave.solve(problem, path, sewave.Trapezoid(), callback=series)
    print(f"wrote half_space.png and first_sample.pvd to {args.output}")
