"""The energy and its higher moments, at steps far above the limit of an explicit scheme.

Run it as `python demos/stability.py`, or under `mpirun`.
"""

import argparse
import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure
from scipy.sparse.linalg import eigsh

import sewave

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small run")
parser.add_argument("--output", type=Path, default=Path("results/stability"), metavar="DIR")
args = parser.parse_args()
first_rank, T = MPI.COMM_WORLD.rank == 0, 2.0
cells, samples, ladder = (8, 16, [4, 32]) if args.quick else (32, 128, [4, 16, 128])
if first_rank:
    args.output.mkdir(parents=True, exist_ok=True)

# Test 2 of arXiv 2504.04531, in a material ten times as stiff as in the other demos.
mesh = dmesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells, cells])
x, y = ufl.SpatialCoordinate(mesh)
bump = (ufl.cos(ufl.pi * x / 2) * ufl.cos(ufl.pi * y / 2)) ** 4
problem = sewave.Problem(
    mesh,
    sewave.Material(lam=1.0, shear=0.5),
    drift=lambda u, t: ufl.as_vector([ufl.cos(u[0]), 2 * ufl.cos(u[1])]),
    diffusion=lambda u, t: ufl.as_vector([ufl.sin(u[0]), 2 * ufl.sin(u[1])]),
    u0=ufl.as_vector([bump, bump * ufl.sin(ufl.pi * x)]),
    v0=ufl.as_vector([bump * ufl.sin(ufl.pi * y), -bump]),
    projection="l2",
)

# Central differences blow up at steps above 2 / omega, with omega the mesh's highest frequency.
K, M = (
    fem.assemble_matrix(fem.form(form), bcs=problem.bcs).to_scipy().tocsc()
    for form in (problem.stiffness, problem.mass)
)
limit = 2 / eigsh(K, 1, M, v0=np.cos(np.arange(K.shape[0])), tol=1e-6)[0][0] ** 0.5

# The paper bounds the moments of J, which is twice the kinetic plus the elastic energy.
schemes = [sewave.FengLiVo(), sewave.Trapezoid(), sewave.SecondOrder(), sewave.ImplicitEuler()]
moments = {"energy": "mean energy", "J^2": "mean of $J^2$", "J^4": "mean of $J^4$"}
figure = Figure(figsize=(10, 6), layout="constrained")
axes = figure.subplots(len(moments), len(schemes), sharex=True, sharey="row")
results = []
for scheme, column in zip(schemes, axes.T, strict=True):
    column[0].set_title(name := type(scheme).__name__)
    column[-1].set_xlabel("t")
    for steps in ladder:
        estimate = sewave.monte_carlo(problem, T, steps, samples, scheme=scheme, moments=[2, 4])
        ratio = T / steps / limit
        peaks = {key: estimate.mean[key].max() / estimate.mean[key][0] for key in moments}
        results.append({"scheme": name, "step / limit": ratio, **peaks})
        if first_rank:
            growth = ", ".join(f"{key} {peak:.3g}" for key, peak in peaks.items())
            print(f"{name:14} step {ratio:4.1f} x limit; largest / initial: {growth}", flush=True)
        for panel, key in zip(column, moments, strict=True):
            panel.semilogy(estimate.times, estimate.mean[key], label=f"{ratio:.2g} x limit")

if first_rank:
    for panel, label in zip(axes[:, 0], moments.values(), strict=True):
        panel.set_ylabel(label)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(args.output / "stability.png", dpi=80)
    (args.output / "results.json").write_text(json.dumps(results, indent=1))
    print(f"The explicit limit is {limit:.3g}. Wrote stability.png, results.json in {args.output}")
