"""Waiting without spinning, and failing on all ranks at once."""

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

_LASTING: list[MPI.Comm] = [MPI.COMM_SELF]


def comm_of(mesh: Any) -> MPI.Comm:
    """Return a communicator of the mesh's ranks that is never freed. Collective on first use.

    The mesh's own is avoided: once mpi4py has pickled over a communicator, freeing it while an
    exception unwinds leaves a lock held, and the process hangs.
    """
    for comm in _LASTING:
        if comm.Compare(mesh.comm) in (MPI.IDENT, MPI.CONGRUENT):
            return comm
    _LASTING.append(mesh.comm.Dup())
    return _LASTING[-1]


def wait_until(ready: Callable[[], object]) -> None:
    """Poll with short sleeps: a blocking MPI call spins, and starves ranks that share a core."""
    pause = 1e-5
    while not ready():
        time.sleep(pause)
        pause = min(1.5 * pause, 2e-3)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises on any rank of `comm`, raise on all. Collective.

    Every rank gets the error of the lowest rank that failed. The block must not fail on only some
    ranks ahead of a collective call of its own.
    """
    if comm.size == 1:
        yield
        return
    own = None
    try:
        yield
    except Exception as error:
        own = error
    wait_until(comm.Ibarrier().Test)
    first = comm.allreduce(comm.size if own is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(own and _portable(own), root=first)
        raise own if own is not None and comm.rank == first else shared


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
