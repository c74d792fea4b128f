"""Waiting without spinning, large messages, and failing on all ranks at once."""

import io
import math
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stderr
from typing import Any, TypeVar

from mpi4py import MPI
from mpi4py.util import pkl5

Value = TypeVar("Value")

_LASTING: list[MPI.Comm] = [MPI.COMM_SELF]
_PATIENCE = 10.0  # seconds that an interrupted rank waits for the others
_RELAYED = "_sewave_relayed"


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


def large(comm: MPI.Comm) -> pkl5.Comm:
    """Return `comm` with a send, recv, bcast, gather and allgather that take objects over 2 GiB.

    Both ends of a message must use it.
    """
    return pkl5.Intracomm(comm)


def merged(comm: MPI.Comm, value: Value, merge: Callable[[Value, Value], Value]) -> Value:
    """Reduce objects of any size in rank order. Collective; only rank 0 gets the whole.

    `comm` must have no other messages under way.
    """
    channel, distance = large(comm), 1
    while distance < comm.size:
        if comm.rank & distance:
            channel.send(value, comm.rank - distance)
            break
        if comm.rank + distance < comm.size:
            value = merge(value, channel.recv(source=comm.rank + distance))
        distance *= 2
    return value


def printing_once(comm: MPI.Comm) -> AbstractContextManager[object]:
    """Hide standard error on all ranks but the first. Filters of warnings still act on each."""
    return redirect_stderr(io.StringIO()) if comm.rank else nullcontext()


def wait_until(ready: Callable[[], object]) -> None:
    """Poll with short sleeps: a blocking MPI call spins, and starves ranks that share a core."""
    pause = 1e-5
    while not ready():
        time.sleep(pause)
        pause = min(1.5 * pause, 2e-3)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises on any rank of `comm`, raise on all. Collective.

    Every rank gets the error of the lowest rank that failed, be it a SystemExit. The block must not
    fail on only some ranks ahead of a collective call of its own. Ctrl-C can strike there all the
    same, so an interrupted rank waits only for a while, and then raises alone.
    """
    if comm.size == 1:
        yield
        return
    own = None
    try:
        yield
    except GeneratorExit:
        raise
    except BaseException as error:
        own = error
    arrived = comm.Ibarrier()
    deadline = time.monotonic() + (_PATIENCE if isinstance(own, KeyboardInterrupt) else math.inf)
    wait_until(lambda: arrived.Test() or time.monotonic() > deadline)
    if own is not None and not arrived.Test():
        raise own
    first = comm.allreduce(comm.size if own is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(None if own is None else _portable(own), root=first)
        if own is not None and comm.rank == first:
            raise own
        vars(shared)[_RELAYED] = True
        raise shared


def is_relayed(error: BaseException) -> bool:
    """Tell whether `together` brought this error from another rank."""
    return _RELAYED in vars(error)


def _portable(error: BaseException) -> BaseException:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
