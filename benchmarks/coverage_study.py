"""How often error bars cover the truth, and how often sewave warns that they may not.

    python benchmarks/coverage_study.py [--seeds 200] [--samples 256]

One free cell with constant data is the oscillator x'' = -2 x + G(x) W'. Its moments of each order
solve a closed linear system, which gives the exact answers. mpirun shares out the seeds.
"""

import argparse
import math
import warnings
from collections import defaultdict

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import mesh as dmesh

import sewave

SPRING, X0, V0, STEPS_PER_TIME = 2.0, 1.0, 0.5, 32
# G = a + c x, and T
CASES = {
    "G = 1, T = 1": (1.0, 0.0, 1.0),
    "G = u, T = 1": (0.0, 1.0, 1.0),
    "G = 3u, T = 1": (0.0, 3.0, 1.0),
    "G = u, T = 3": (0.0, 1.0, 3.0),
    "G = 3u, T = 3": (0.0, 3.0, 3.0),
}


def exact_moments(a: float, c: float, T: float) -> dict[tuple[int, int], float]:
    """Return E x^i v^j at T for i + j <= 8, by Itô's formula."""
    powers = [(i, j) for i in range(9) for j in range(9 - i)]
    rates = np.zeros((len(powers), len(powers)))
    for row, (i, j) in enumerate(powers):
        terms = {(i - 1, j + 1): i, (i + 1, j - 1): -SPRING * j}
        for k, factor in enumerate([a * a, 2 * a * c, c * c]):
            terms[i + k, j - 2] = math.comb(j, 2) * factor
        for power, factor in terms.items():
            if factor:
                rates[row, powers.index(power)] += factor
    start = [X0**i * V0**j for i, j in powers]
    return dict(zip(powers, scipy.linalg.expm(T * rates) @ start, strict=True))


def trial(problem: sewave.Problem, T: float, samples: int, seed: int, exact: dict) -> dict:
    """Return, for each estimate at T, whether it covered the truth and whether it was warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = sewave.monte_carlo(
            problem,
            T,
            round(STEPS_PER_TIME * T),
            samples,
            seed,
            comm=MPI.COMM_SELF,
            scheme=sewave.Trapezoid(),
            moments=[2, 4],
            receivers=[[0.5, 0.5]],
        )
    said = " ".join(str(warning.message) for warning in caught)
    truths = {"energy": exact[0, 2] / 2, "J^2": exact[0, 4], "J^4": exact[0, 8]}
    found = {
        name: (estimate.mean[name][-1], estimate.stderr[name][-1], truth, repr(name) in said)
        for name, truth in truths.items()
    }
    x, at, warned = estimate.traces, (-1, 0, 0), "'u' at the receivers" in said
    spread = exact[2, 0] - exact[1, 0] ** 2
    found["mean of u"] = x.mean[at], x.stderr[at], exact[1, 0], False
    found["variance of u"] = x.variance[at], x.variance_stderr[at], spread, warned
    found["RMS of u"] = x.rms[at], x.rms_stderr[at], exact[2, 0] ** 0.5, warned
    return {
        name: (abs(value - truth) <= 2 * stderr, warned)
        for name, (value, stderr, truth, warned) in found.items()
    }


def oscillator(a: float, c: float) -> sewave.Problem:
    return sewave.Problem(
        dmesh.create_unit_square(MPI.COMM_SELF, 1, 1),
        sewave.Material(lam=0.1, shear=0.05),
        drift=lambda u, t: -SPRING * u,
        diffusion=lambda u, t: ufl.as_vector([a + c * u[0], 0]),
        u0=[X0, 0.0],
        v0=[V0, 0.0],
        clamped=False,
        projection="interpolate",
    )


def shares(case: str, seeds: int, samples: int) -> dict[str, np.ndarray]:
    """Return, for each estimate, the shares of the seeds that covered and that were warned of."""
    (a, c, T), comm, outcomes = CASES[case], MPI.COMM_WORLD, defaultdict(list)
    problem, exact = oscillator(a, c), exact_moments(a, c, T)
    own = [trial(problem, T, samples, seed, exact) for seed in range(comm.rank, seeds, comm.size)]
    for each in comm.allreduce(own):
        for name, outcome in each.items():
            outcomes[name].append(outcome)
    return {name: np.mean(values, axis=0) for name, values in outcomes.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--samples", type=int, default=256)
    args = parser.parse_args()
    table = {case: shares(case, args.seeds, args.samples) for case in CASES}
    if MPI.COMM_WORLD.rank == 0:
        names = list(table[next(iter(CASES))])
        print(f"| Covered / warned of, in % | {' | '.join(names)} |\n{'|---' * (len(names) + 1)}|")
        for case, row in table.items():
            cells = (f"{100 * covered:g} / {100 * warned:g}" for covered, warned in row.values())
            print(f"| {case} | {' | '.join(cells)} |")
