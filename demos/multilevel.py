"""Multilevel against plain Monte Carlo, on Test 2 of arXiv 2504.04531.

Run it as `python demos/multilevel.py`, or under `mpirun`. CPU times are summed over the ranks.
"""

import argparse
import functools
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure

import sewave

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small run, whose times mean little")
parser.add_argument("--output", type=Path, default=Path("results/multilevel"), metavar="DIR")
args = parser.parse_args()
comm, T, steps = MPI.COMM_WORLD, 1.0, 4
tolerances = [0.6, 0.3] if args.quick else [0.08, 0.04, 0.02, 0.01]
if comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)


def say(text: str) -> None:
    if comm.rank == 0:
        print(text, flush=True)


# Each level halves the cell size, and `multilevel` halves the step.
@functools.cache
def problem_of_level(level: int) -> sewave.Problem:
    cells = 4 * 2**level
    mesh = dmesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells, cells])
    x, y = ufl.SpatialCoordinate(mesh)
    bump = (ufl.cos(ufl.pi * x / 2) * ufl.cos(ufl.pi * y / 2)) ** 4
    return sewave.Problem(
        mesh,
        sewave.Material(lam=0.1, shear=0.05),
        drift=lambda u, t: ufl.as_vector([ufl.cos(u[0]), 2 * ufl.cos(u[1])]),
        diffusion=lambda u, t: ufl.as_vector([ufl.sin(u[0]), 2 * ufl.sin(u[1])]),
        u0=ufl.as_vector([bump, bump * ufl.sin(ufl.pi * x)]),
        v0=ufl.as_vector([bump * ufl.sin(ufl.pi * y), -bump]),
        projection="l2",
    )


def size(u: Any, v: Any) -> ufl.Form:
    return ufl.inner(u, u) * ufl.dx


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    result = function(*arguments, **options)
    return result, comm.allreduce(time.process_time() - start)


# The coarse levels take most of the samples, and the fine ones correct their bias.
sewave.multilevel(problem_of_level, size, T, steps, tolerances[0])  # fills the compile cache
runs = [timed(sewave.multilevel, problem_of_level, size, T, steps, tol) for tol in tolerances]
best = runs[-1][0]
say(f"The mean of the integral of |u|^2 at T, to the tolerance {tolerances[-1]}:\n{best}\n")


# Plain Monte Carlo is told each level's bias and variance for free. It takes the level that is
# cheapest for the tolerance, with just enough samples.
def plain_plan(tolerance: float) -> tuple[int, int, int]:
    plans = []
    for k, level in enumerate(best.levels):
        bias = abs(sum(finer.mean for finer in best.levels[k + 1 :])) + best.bias
        if bias < tolerance:
            samples = math.ceil(level.plain_variance / (tolerance**2 - bias**2))
            plans.append((samples * level.unknowns * level.steps, k, samples))
    return min(plans)


def plain_time(level: int, steps: int, samples: int) -> float:
    problem = problem_of_level(level)
    return timed(sewave.monte_carlo, problem, T, steps, samples, observables={"size": size})[1]


say("tolerance      multilevel               plain Monte Carlo            plain / multilevel")
say("              mean   CPU s   level  samples   of them run    CPU s   cost model  CPU time")
rows = []
for tolerance, (estimate, cpu) in zip(tolerances, runs, strict=True):
    # A long plain run is cut short, and its time is scaled up.
    cost, level, samples = plain_plan(tolerance)
    run = samples if cost < 1e8 else 16 * comm.size * math.ceil(samples * 5e6 / cost / comm.size)
    set_up = min(plain_time(level, 1, min(run, 64)) for _ in range(2))
    plain = set_up + (plain_time(level, steps * 2**level, run) - set_up) * samples / run
    rows.append({
        "tolerance": tolerance, "mean": estimate.mean, "cost": estimate.cost, "cpu": cpu,
        "plain_cost": cost, "plain_cpu": plain, "extrapolated": run < samples,
    })  # fmt: skip
    say(
        f"{tolerance:9} {estimate.mean:8.4f} {cpu:7.1f} {level:7} {samples:8} {run:13} "
        f"{plain:8.1f} {cost / estimate.cost:11.1f}x {plain / cpu:8.1f}x "
        + ("extrapolated" if run < samples else "measured")
    )

if comm.rank == 0:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    by_model, by_time = figure.subplots(1, 2)
    for panel, key, label in (
        (by_model, "cost", "unknowns x steps"),
        (by_time, "cpu", "CPU seconds"),
    ):
        panel.loglog(tolerances, [row[key] for row in rows], "o-", label="multilevel")
        panel.loglog(tolerances, [row[f"plain_{key}"] for row in rows], "s-", label="plain")
        panel.set(xlabel="tolerance", ylabel=label)
        panel.set_xticks(tolerances, map(str, tolerances))
        panel.set_xticks([], minor=True)
        panel.grid(alpha=0.3)
    if scaled := [(row["tolerance"], row["plain_cpu"]) for row in rows if row["extrapolated"]]:
        by_time.plot(*zip(*scaled, strict=True), "sC1", mfc="white", label="plain, extrapolated")
    by_time.legend()
    figure.savefig(args.output / "multilevel.png", dpi=90)
    (args.output / "results.json").write_text(json.dumps(rows, indent=1))
    say(f"\nWrote multilevel.png and results.json in {args.output}")
