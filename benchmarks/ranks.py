"""Wall time on all ranks against one rank, with fixed shares and with batches on request.

mpirun -n 2 python benchmarks/ranks.py

Rank r is pinned to core r modulo the cores, so more ranks than cores make uneven ranks.
"""

import os
import time

from mpi4py import MPI

import numpy as np
from common import test_2, timed

import sewave

SAMPLES, ROUNDS = 1536, 3
world, problem = MPI.COMM_WORLD, test_2(32)
os.sched_setaffinity(0, {world.rank % (os.cpu_count() or 1)})


def wall(samples: int, comm: MPI.Comm) -> float:
    """Return the time until the last rank is done. Ranks that wait sleep."""

    def run() -> None:
        if samples:
            sewave.monte_carlo(problem, 1.0, 64, samples, comm=comm)
        everyone = world.Ibarrier()
        while not everyone.Test():
            time.sleep(0.002)

    return timed(run, time.perf_counter)[1]


wall(32 * world.size, world)  # fills the compile cache
ways = {
    "one rank": (SAMPLES if world.rank == 0 else 0, MPI.COMM_SELF),
    "fixed shares": (SAMPLES // world.size, MPI.COMM_SELF),
    "on request (sewave)": (SAMPLES, world),
}
seconds = np.array([[wall(*way) for way in ways.values()] for _ in range(ROUNDS)])
if world.rank == 0:
    print(f"{world.size} ranks, {SAMPLES} samples, median of {ROUNDS} rounds")
    for name, column in zip(ways, seconds.T, strict=True):
        print(f"{name:20}{np.median(column):7.2f} s {np.median(seconds[:, 0] / column):6.2f}x")
