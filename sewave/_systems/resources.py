"""The batch width that suits a problem's size and the memory at hand."""

import math
import os
import re
import resource
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from sewave._base.parallel import comm_of, together
from sewave._linalg.costs import Costs, Sparsity
from sewave._linalg.mumps import MEMORY_ADVICE
from sewave._model.equation import Equation

_BATCH_ENTRIES = 80_000  # doubles: enough that Python's share of a step is small
_WIDEST, _WIDEST_SMALL = 256, 4096  # lanes; the second for a model of a few unknowns
_HISTORY = 2**21  # steps times lanes, beyond which a batch is no wider than the first
_ON_MESH = 2**22  # doubles in a modal batch's field on the mesh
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
    share = min(_free_memory() / comm.allgather(node).count(node), _address_space())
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


def _address_space() -> float:
    """Return what `ulimit -v` and `ulimit -d` still allow this process."""
    left = [math.inf]
    for limit, used in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
        allowed = resource.getrlimit(limit)[0]
        if allowed != resource.RLIM_INFINITY:
            with suppress(OSError, IndexError):
                kilobytes = Path("/proc/self/status").read_text().split(used)[1].split()[0]
                left.append(allowed - 1024 * float(kilobytes))
    return min(left)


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
    single: bool = False,
) -> tuple[int, Costs]:
    """Return the lanes of a batch, unless they are given, and what to pick solvers by."""
    mesh, dim, size = equation.mesh, equation.dim, equation.components
    sparsity = Sparsity.of(equation)
    rows, fill = size * sparsity.nodes, size**2 * sparsity.fill
    cells = mesh.topology.index_map(dim).size_global / mesh.comm.size
    points = cells * (equation.quadrature_degree / 2 + 1) ** dim
    matrices = 70 * size**2 * sparsity.entries + 16 * points * (dim**2 + equation.modes)
    alive = _BATCHES_ALIVE if equation.basis is None else _BATCHES_ALIVE // 4
    if matrix_free:
        points, fill = cells * (equation.degree + 1) ** dim, 0.0
        matrices = 16 * points * (dim**2 + equation.modes)
        alive = _EXPLICIT_ALIVE + _MEDIUM_ALIVE * equation.random_medium
    if equation.medium.solids:
        alive += 2 * len(equation.medium.solids.rates)
    histories = 6 * equation.modes + 3 * len(equation.clock.signals)

    def need(lanes: int) -> float:
        return matrices + 8 * lanes * (alive * rows + steps * histories)

    if need(lanes or 1) > resources.memory:
        raise MemoryError(
            f"this run needs about {need(lanes or 1) / 1e9:.2g} GB on each rank for "
            f"{round(rows * mesh.comm.size):,} unknowns, but has {resources.memory / 1e9:.2g} GB. "
            f"{MEMORY_ADVICE}. SEWAVE_MEMORY=8GB, say, overrides the memory found"
        )
    if lanes is None:
        widest = max(_batch_entries(comm_of(mesh)) / rows, 32)
        if equation.basis is not None:  # whose fields reach the mesh only now and then
            widest = max(_ON_MESH / rows, 16)
        widest = 16 * int(min(widest, max(_WIDEST, min(_WIDEST_SMALL, _HISTORY / steps))) / 16)
        if matrix_free and 16 * rows > _BATCH_ENTRIES:  # no matrix is shared, and caches are small
            widest = 16 if single else 8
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
