"""The batch width that suits a problem's size and the memory at hand."""

import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from sewave._base.parallel import comm_of, together
from sewave._linalg.costs import Costs, Sparsity
from sewave._model.equation import Equation

_BATCH_ENTRIES = 80_000  # doubles: enough that Python's share of a step is small
_BATCHES_ALIVE = 32  # at the peak of a step
_EXPLICIT_ALIVE = 24  # of an explicit one
_MEDIUM_ALIVE = 16  # more, for a medium in each lane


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


def _batch_entries(comm: MPI.Comm) -> int:
    """Return the doubles in a batch: twice the least if every rank's L2 cache has 1 MB or more."""
    kilobytes = 0
    with suppress(OSError, ValueError):
        size = Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text()
        kilobytes = int(size.strip().removesuffix("K"))
    return _BATCH_ENTRIES * (2 if comm.allreduce(kilobytes, op=MPI.MIN) >= 1024 else 1)


def choose(
    equation: Equation,
    resources: Resources,
    steps: int,
    lanes: int | None,
    matrix_free: bool = False,
) -> tuple[int, Costs]:
    """Return the lanes of a batch, unless they are given, and what to pick solvers by."""
    mesh, dim, size = equation.mesh, equation.dim, equation.components
    sparsity = Sparsity.of(equation)
    rows, fill = size * sparsity.nodes, size**2 * sparsity.fill
    cells = mesh.topology.index_map(dim).size_global / mesh.comm.size
    points = cells * (equation.quadrature_degree / 2 + 1) ** dim
    matrices = 70 * size**2 * sparsity.entries + 16 * points * (dim**2 + equation.modes)
    alive = _BATCHES_ALIVE
    if matrix_free:
        points, fill = cells * (equation.degree + 1) ** dim, 0.0
        matrices = 16 * points * (dim**2 + equation.modes)
        alive = _EXPLICIT_ALIVE + _MEDIUM_ALIVE * equation.random_medium
    histories = 6 * equation.modes + 3 * len(equation.clock.signals)

    def need(lanes: int) -> float:
        return matrices + 8 * lanes * (alive * rows + steps * histories)

    if need(lanes or 1) > resources.memory:
        raise MemoryError(
            f"this run needs about {need(lanes or 1) / 1e9:.2g} GB on each rank for "
            f"{round(rows * mesh.comm.size):,} unknowns, but has {resources.memory / 1e9:.2g} GB. "
            "Spread the mesh over more ranks (ranks_per_sample), start fewer ranks on each node, "
            "or coarsen the mesh. SEWAVE_MEMORY=8GB, say, overrides the memory found"
        )
    if lanes is None:
        widest = 16 * min(max(int(_batch_entries(comm_of(mesh)) / (16 * rows)), 2), 16)
        if matrix_free and 16 * rows > _BATCH_ENTRIES:  # no matrix is shared, and caches are small
            widest = 8
        lanes = _width(math.ceil(resources.samples / math.ceil(resources.samples / widest)))
        # Leave room for factors, if a narrower batch would.
        factors = 16 * fill if need(1) + 16 * fill < 0.8 * resources.memory else 0
        while lanes > 1 and need(lanes) + factors > 0.8 * resources.memory:
            lanes = _width(lanes // 2)
    batches = 1 if equation.random_medium else math.ceil(resources.samples / lanes)
    costs = Costs(
        sparsity=sparsity,
        components=size,
        serial=mesh.comm.size == 1,
        spare=resources.memory - need(lanes),
        solves=steps * batches,
        # The error of a scheme of order 2 is at least of the order of 1 / steps^2.
        tolerance=min(max(1e-3 / steps**2, 1e-12), 1e-10),
    )
    return lanes, costs


def _width(samples: int) -> int:
    """Round up to a width that fills whole vector registers: 1, 2, 4, 8 or a multiple of 16."""
    return 1 << (samples - 1).bit_length() if samples <= 16 else -(-samples // 16) * 16
