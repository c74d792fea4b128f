"""Noise that is rough in space lowers the order of P1 elements from 2 to as little as 1/3.

    du = v dt,    dv = u_xx dt + dW    on (0, 1), clamped, from rest
    W = sum over j of (j pi)^-s sqrt(2) sin(j pi x) W_j

s = 0 is white in space. The order of u in L2 is (2 s + 1) / 3 (Kovács, Larsson and Saedpanah,
doi 10.1137/090772241). Run it as `python demos/rough_noise.py`, or under `mpirun`.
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

import sewave

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a small run")
parser.add_argument("--output", type=Path, default=Path("results/rough_noise"), metavar="DIR")
args = parser.parse_args()
first_rank = MPI.COMM_WORLD.rank == 0
# The modes and the steps must resolve more than the meshes do, or the noise would look smooth.
meshes, modes, steps = ([32, 64, 128], 64, 256) if args.quick else ([32, 64, 128, 256], 128, 512)
if first_rank:
    args.output.mkdir(parents=True, exist_ok=True)


def problem(cells: int, s: float) -> sewave.Problem:
    """Return the equation on `cells` equal cells."""
    mesh = dmesh.create_unit_interval(MPI.COMM_SELF, cells)
    (x,) = ufl.SpatialCoordinate(mesh)
    waves = np.pi * np.arange(1, modes + 1)
    amplitudes = fem.Constant(mesh, 2**0.5 * waves**-s)
    G = ufl.as_matrix([[amplitudes[j] * ufl.sin(k * x) for j, k in enumerate(waves.tolist())]])
    return sewave.Problem(
        mesh,
        sewave.Material(lam=0.0, shear=1.0),
        scalar=True,
        diffusion=lambda u, t: G,
        quadrature_degree=4 * modes // meshes[0],  # for the last mode on the coarsest mesh
    )


figure = Figure(figsize=(5.6, 4.4), layout="constrained")
ax, results = figure.subplots(), []
for s in (0.0, 0.5, 1.0):
    # This scheme gives the modes that the step does not resolve their whole energy.
    study = sewave.space_convergence(
        [problem(cells, s) for cells in meshes], 1.0, steps, 64, scheme=sewave.KickedTrapezoid()
    )
    errors, theory = study.errors["u_l2"], (2 * s + 1) / 3
    order, stderr = study.fitted["u_l2"], study.fitted_stderr["u_l2"]
    results.append(
        {
            "s": s,
            "h": study.sizes.tolist(),
            "u_l2": errors.tolist(),
            "order": order,
            "stderr": stderr,
            "theory": theory,
        }
    )
    label = f"s = {s:g}: order {order:.2f} ± {stderr:.2f}, in theory {theory:.2f}"
    ax.errorbar(study.sizes, errors, study.stderr["u_l2"], marker="o", capsize=4, label=label)
    ax.loglog(study.sizes, errors[0] * (study.sizes / study.sizes[0]) ** theory, ":", color="0.4")
    if first_rank:
        print(label.replace("±", "+-"), flush=True)

if first_rank:
    ax.set(xlabel="$h$", ylabel="root-mean-square error of $u$ in $L^2$")
    ax.set_xticks(study.sizes, [f"1/{cells}" for cells in meshes[:-1]])
    ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    figure.savefig(args.output / "rough_noise.png", dpi=100)
    (args.output / "results.json").write_text(json.dumps(results, indent=1))
    print(f"Wrote rough_noise.png and results.json in {args.output}")
