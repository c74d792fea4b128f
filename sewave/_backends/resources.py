"""The solver and the batch width that suit a problem's size and the memory at hand."""

import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from sewave._base.parallel import together
from sewave._mesh.points import is_simplex
from sewave._model.problem import Problem

_MOST_DIRECT = {2: 600_000, 3: 25_000}  # unknowns, by dimension
_BATCH_ENTRIES = 80_000  # doubles: enough that Python's share of a step is small
_BATCHES_ALIVE = 32  # at the peak of a step


@dataclass(frozen=True)
class Resources:
    """What a run may use on each rank, and how many samples each copy of the mesh gets."""

    memory: float
    samples: int


def memory_per_rank(comm: MPI.Comm) -> float:
    """Return the bytes that each rank may take: SEWAVE_MEMORY, or its share of what is free.

    Collective, and the same on all ranks.
    """
    node = MPI.Get_processor_name()
    share = _free_memory() / comm.allgather(node).count(node)
    with together(comm):
        if setting := os.environ.get("SEWAVE_MEMORY"):
            if not (match := re.fullmatch(r"(\d+\.?\d*)\s*([MG])B?", setting.strip().upper())):
                raise ValueError(f"SEWAVE_MEMORY must be like 500MB or 4GB, got {setting!r}")
            share = float(match[1]) * {"M": 1e6, "G": 1e9}[match[2]]
    return comm.allreduce(share, op=MPI.MIN)


def _free_memory() -> float:
    """Return the least of the system's free memory and what its control groups still allow."""
    limits = [math.inf]
    with suppress(OSError, IndexError):
        available = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        limits.append(1024 * float(available))
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller not in ("", "memory"):
                continue
            limit, used = (
                ("memory.limit_in_bytes", "total_rss") if controller else ("memory.max", "anon")
            )
            for level in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError, KeyError):
                    folder = Path("/sys/fs/cgroup", controller, *level.parts[1:])
                    stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    limits.append(float((folder / limit).read_text()) - float(stat[used]))
    return min(limits)


def choose(
    problem: Problem, resources: Resources, steps: int, lanes: int | None
) -> tuple[int, bool]:
    """Return the lanes of a batch, unless they are given, and whether to factor the matrices."""
    mesh, dim, p = problem.mesh, problem._dim, problem._degree
    ranks = mesh.comm.size
    nodes = problem.space.dofmap.index_map.size_global
    cells, per_cell = mesh.topology.index_map(dim).size_global, problem.space.dofmap.list.shape[1]
    rows = dim * nodes / ranks
    # The share of the cells' node pairs that are distinct, and the fill of nested dissection.
    distinct = 1.4 * (p / (p + 1)) ** dim if is_simplex(mesh) else (1 - (p + 1) ** -2) ** dim
    entries = dim**2 * cells * per_cell**2 * min(distinct, 1.0) / ranks
    fill = entries + rows * (10 * math.log2(nodes) if dim == 2 else 30 * nodes ** (1 / 3))
    points = cells / ranks * (problem._quadrature / 2 + 1) ** dim
    matrices = 70 * entries + 16 * points * (dim**2 + problem.modes)

    def need(lanes: int, direct: bool) -> float:
        batches = 8 * lanes * (_BATCHES_ALIVE * rows + 6 * steps * problem.modes)
        return matrices + batches + (60 * fill if direct else 0)

    if need(lanes or 1, False) > resources.memory:
        raise MemoryError(
            f"this run needs about {need(lanes or 1, False) / 1e9:.2g} GB on each rank for "
            f"{dim * nodes:,} unknowns, but has {resources.memory / 1e9:.2g} GB. Spread the mesh "
            "over more ranks (ranks_per_sample), start fewer ranks on each node, or coarsen the "
            "mesh. SEWAVE_MEMORY=8GB, say, overrides the memory found"
        )
    direct = dim * nodes <= _MOST_DIRECT[dim] and need(lanes or 1, True) <= resources.memory
    if lanes is None:
        widest = 16 * min(max(int(_BATCH_ENTRIES / (16 * rows)), 2), 16) if direct else 8
        lanes = _width(math.ceil(resources.samples / math.ceil(resources.samples / widest)))
        while lanes > 1 and need(lanes, direct) > 0.8 * resources.memory:
            lanes = _width(lanes // 2)
    return lanes, direct


def _width(samples: int) -> int:
    """Round up to a width that fills whole vector registers: 1, 2, 4, 8 or a multiple of 16."""
    return 1 << (samples - 1).bit_length() if samples <= 16 else -(-samples // 16) * 16
