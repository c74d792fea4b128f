"""Leaving out the ranks that would only repeat a costly set-up."""

import math
import os
from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from sewave._base.parallel import together

Result = TypeVar("Result")

_FULL_BATCH = 8  # samples; a narrower batch takes almost as long


def on_useful_ranks(comm: MPI.Comm, samples: int, job: Callable[[MPI.Comm], Result]) -> Result:
    """Run `job` on the ranks that speed it up, and give all its result. Collective.

    A rank helps if it gets a sample and a core of its own, or else a full batch. Rank 0 always
    takes part. The others sleep.
    """
    order, cores = _own_cores_first(comm)
    count = min(samples, max(cores, math.ceil(samples / _FULL_BATCH)))
    if count >= comm.size:
        return job(comm)
    crew = comm.Split(0 if comm.rank in order[:count] else MPI.UNDEFINED, comm.rank)
    with together(comm):
        result = job(crew) if crew else None
    if crew:  # not while an error unwinds, which can hang: see `comm_of`
        crew.Free()
    return comm.bcast(result)


def _own_cores_first(comm: MPI.Comm) -> tuple[list[int], int]:
    """Return the ranks, led by as many as have a core to themselves, and the number of those."""
    affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    taken: set[tuple[str, int]] = set()
    alone: list[int] = []
    sharing: list[int] = []
    for rank, (node, cores) in enumerate(comm.allgather((MPI.Get_processor_name(), affinity(0)))):
        free = [(node, core) for core in sorted(cores) if (node, core) not in taken]
        taken.update(free[:1])
        (alone if free else sharing).append(rank)
    return alone + sharing, len(alone)
