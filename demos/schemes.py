"""Four schemes on Test 2 of arXiv 2504.04531: error against step and against CPU time.

Run it as `python demos/schemes.py`, or under `mpirun`. CPU times are summed over the ranks.
"""

import argparse
import json
import math
import time
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure

import sewave

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small run, whose times mean little")
parser.add_argument("--output", type=Path, default=Path("results/schemes"), metavar="DIR")
args = parser.parse_args()
comm, T, norms = MPI.COMM_WORLD, 1.0, ("u_h1", "v_l2")
cells, samples, finest, target = (4, 16, 128, 5e-2) if args.quick else (16, 64, 1024, 1e-3)
ladder = [8, 16, 32] if args.quick else [8, 16, 32, 64, 128]
timed_samples = 4 * samples  # 256, as in the paper's demos
if comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)


def say(text: str) -> None:
    if comm.rank == 0:
        print(text, flush=True)


# Every rank holds the whole mesh, and the ranks share the samples.
mesh = dmesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells, cells])
x, y = ufl.SpatialCoordinate(mesh)
bump = (ufl.cos(ufl.pi * x / 2) * ufl.cos(ufl.pi * y / 2)) ** 4
problem = sewave.Problem(
    mesh,
    sewave.Material(lam=0.1, shear=0.05),
    drift=lambda u, t: ufl.as_vector([ufl.cos(u[0]), 2 * ufl.cos(u[1])]),
    diffusion=lambda u, t: ufl.as_vector([ufl.sin(u[0]), 2 * ufl.sin(u[1])]),
    u0=ufl.as_vector([bump, bump * ufl.sin(ufl.pi * x)]),
    v0=ufl.as_vector([bump * ufl.sin(ufl.pi * y), -bump]),
    projection="l2",
)
schemes = [sewave.ImplicitEuler(), sewave.FengLiVo(), sewave.Trapezoid(), sewave.SecondOrder()]


# One reference serves all schemes, so their errors vanish only if they have one limit.
def reference_steps(steps: int) -> int:
    return steps * math.ceil(finest / steps)


def measure(scheme: sewave.Scheme, steps: list[int]) -> sewave.Convergence:
    return sewave.time_convergence(
        problem, T, steps, reference_steps(steps[-1]), samples,
        scheme=scheme, reference_scheme=sewave.SecondOrder(),
    )  # fmt: skip


# A time is that of a whole Monte Carlo run, set-up included. The errors of SecondOrder rest on dY
# from the reference's grid, so it also pays for drawing its paths there.
def cpu_time(scheme: sewave.Scheme, steps: int) -> float:
    sewave.monte_carlo(problem, T, 2, timed_samples, scheme=scheme)  # fills the compile cache
    start, fine = time.process_time(), reference_steps(steps)
    sewave.monte_carlo(problem, T, steps, timed_samples, scheme=scheme)
    if isinstance(scheme, sewave.SecondOrder):
        for index in range(comm.rank, timed_samples, comm.size):
            sewave.BrownianPath.draw(T, fine, index=index).coarsen(fine // steps)
    return comm.allreduce(time.process_time() - start)


results = {}
for scheme in schemes:
    study, name = measure(scheme, ladder), type(scheme).__name__
    results[name] = {norm: errors.tolist() for norm, errors in study.errors.items()}
    results[name] |= {"steps": ladder, "cpu": [cpu_time(scheme, n) for n in ladder]}
    orders = (f"{n} {study.fitted[n]:.2f} +- {study.fitted_stderr[n]:.2f}" for n in study.fitted)
    say(f"{name:14} fitted orders: {', '.join(orders)}")

# The race to the target. Guess a scheme's steps from its order and measure the error there, until
# that is just under the target. Then time those steps.
say(f"\nTo bring u_h1 and v_l2 under {target:g}, on {timed_samples} samples (all measured):")
for scheme in schemes[1:]:
    result = results[name := type(scheme).__name__]
    steps, error = ladder[-1], max(result[norm][-1] for norm in norms)
    for attempt in range(1, 10):
        steps = math.ceil(steps * (error / (0.98 * target)) ** (1 / scheme.orders["v_l2"]))
        errors = measure(scheme, [steps]).errors
        error = max(errors[norm][0] for norm in norms)
        if error < target and (error > 0.93 * target or attempt > 2):
            break
    result["race"] = {"steps": steps, "error": error, "cpu": cpu_time(scheme, steps)}
    gain = results["FengLiVo"]["race"]["cpu"] / result["race"]["cpu"]
    say(
        f"{name:14} {steps:5} steps, error {error:.2e}, {result['race']['cpu']:6.2f} s of CPU: "
        f"{gain:.1f}x as fast as the paper's scheme"
    )

if comm.rank == 0:
    figure = Figure(figsize=(8, 6), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", sharey="row")
    for (by_step, by_time), norm in zip(axes, norms, strict=True):
        for name, result in results.items():
            by_step.loglog([T / n for n in ladder], result[norm], "o-", label=name)
            by_time.loglog(result["cpu"], result[norm], "o-")
        by_step.set_ylabel(f"error {norm}")
        for panel in (by_step, by_time):
            panel.axhline(target, color="gray", linestyle=":")
            panel.grid(alpha=0.3)
            panel.tick_params(which="minor", labelrotation=45, labelsize=7)
    axes[0, 0].legend()
    axes[1, 0].set_xlabel("step")
    axes[1, 1].set_xlabel(f"CPU seconds for {timed_samples} samples")
    figure.savefig(args.output / "schemes.png", dpi=90)
    (args.output / "results.json").write_text(json.dumps(results, indent=1))
    say(f"\nWrote schemes.png and results.json in {args.output}")
