"""The paper's stability quantities, at steps far above the limit of an explicit scheme.

Run it as `python demos/stability.py`, or under `mpirun`.
"""

import argparse
import json
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure
from scipy.sparse.linalg import eigsh, factorized

import sewave

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small run")
parser.add_argument("--output", type=Path, default=Path("results/stability"), metavar="DIR")
args = parser.parse_args()
comm, T = MPI.COMM_WORLD, 2.0
first_rank = comm.rank == 0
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
        # High moments have heavy tails. Note that in the row, in place of a warning each time.
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "a few samples carry")
            estimate = sewave.monte_carlo(problem, T, steps, samples, scheme=scheme, moments=[2, 4])
        notes = [str(warning.message).partition(". ")[0] for warning in caught]
        ratio = T / steps / limit
        peaks = {key: estimate.mean[key].max() / estimate.mean[key][0] for key in moments}
        results.append({"scheme": name, "step / limit": ratio, **peaks})
        if first_rank:
            growth = ", ".join(f"{key} {peak:.3g}" for key, peak in peaks.items())
            growth += "".join(f" ({note})" for note in notes)
            print(f"{name:14} step {ratio:4.1f} x limit; largest / initial: {growth}", flush=True)
        for panel, key in zip(column, moments, strict=True):
            panel.semilogy(estimate.times, estimate.mean[key], label=f"{ratio:.2g} x limit")

if first_rank:
    for panel, label in zip(axes[:, 0], moments.values(), strict=True):
        panel.set_ylabel(label)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(args.output / "stability.png", dpi=80)

# Section 3 of the paper bounds three more quantities for its own scheme. They hold the running sum
# of u, or L u = div sigma(u), which on the mesh is -M^-1 K u. Neither is a form in (u, v), so a
# callback of `solve` works them out, one sample at a time.
functionals = {"J tilde": r"\tilde J", "Q": "Q", "Q tilde": r"\tilde Q"}
solve_mass = factorized(M)


def elastic(w: np.ndarray) -> float:
    """Return lam |div w|^2 + mu |eps(w)|^2."""
    return w @ (K @ w)


def curvature(w: np.ndarray) -> float:
    """Return |L w|^2."""
    return (K @ w) @ solve_mass(K @ w)


def histories(path: sewave.BrownianPath) -> list[list[float]]:
    """Return J tilde, Q and Q tilde at each time of one sample."""
    rows, u_bar, weight = [], np.zeros(M.shape[0]), path.tau**2 / 4

    def record(step: int, t: float, displacement: fem.Function, velocity: fem.Function) -> None:
        u, v = displacement.x.array, velocity.x.array
        if step > 0:
            u_bar[:] += u
        J_tilde = curvature(u) + elastic(v)
        Q = u @ (M @ u) / 2 + weight * elastic(u_bar)  # mu too has tau^2 / 4, as in the proof
        Q_tilde = elastic(u) / 2 + weight * curvature(u_bar)
        rows.append([J_tilde, Q, Q_tilde])

    sewave.solve(problem, path, sewave.FengLiVo(), callback=record)
    return rows


figure = Figure(figsize=(10, 3.2), layout="constrained")
axes, count = figure.subplots(1, len(functionals)), samples // 4
for steps, result in zip(ladder, results[: len(ladder)], strict=True):
    indices = range(comm.rank, count, comm.size)
    own = [histories(sewave.BrownianPath.draw(T, steps, index=i)) for i in indices]
    values = np.array([sample for part in comm.allgather(own) for sample in part])
    means, errors = values.mean(axis=0).T, values.std(axis=0, ddof=1).T / count**0.5
    times, label = np.linspace(0, T, steps + 1), f"{result['step / limit']:.2g} x limit"
    for panel, key, mean, stderr in zip(axes, functionals, means, errors, strict=True):
        result[key] = mean.max() / mean[0]
        panel.plot(times, mean, label=label)
        panel.fill_between(times, mean - stderr, mean + stderr, alpha=0.25)
        panel.set(xlabel="t", ylabel=f"mean of ${functionals[key]}$")
    if first_rank:
        growth = ", ".join(f"{key} {result[key]:.3g}" for key in functionals)
        ratio = result["step / limit"]
        print(f"{'FengLiVo':14} step {ratio:4.1f} x limit; largest / initial: {growth}", flush=True)

if first_rank:
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(args.output / "functionals.png", dpi=80)
    (args.output / "results.json").write_text(json.dumps(results, indent=1))
    print(f"The explicit limit is {limit:.3g}.")
    print(f"Wrote stability.png, functionals.png and results.json in {args.output}")
