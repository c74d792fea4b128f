"""Keep ranks out of each other's way on a node's cores."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

from threadpoolctl import threadpool_limits

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MPICH_SETTINGS = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": 1,
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": 16,
}


@contextmanager
def sharing_cores() -> Iterator[None]:
    """In the block, hold BLAS to one thread and let waiting ranks yield, unless the user chose."""
    with ExitStack() as undo:
        if not any(os.environ.get(name) for name in _THREAD_SETTINGS):
            undo.enter_context(threadpool_limits(limits=1, user_api="blas"))
        if MPI.COMM_WORLD.size > 1 and MPI.get_vendor()[0] == "MPICH":
            _stop_spinning(undo)
        yield


def _stop_spinning(undo: ExitStack) -> None:
    """Make MPICH yield the core while it waits, through MPI's control variables.

    Ranks that share a mesh wait for one another inside DOLFINx and PETSc, where sewave cannot poll.
    With more ranks than cores, each such wait would last a time slice. Open MPI yields unasked.
    """
    mpi = ctypes.CDLL(MPI.__file__)
    index, unused = ctypes.c_int(), ctypes.byref(ctypes.c_int())
    if not hasattr(mpi, "MPI_T_init_thread") or mpi.MPI_T_init_thread(MPI.Query_thread(), unused):
        return
    for name, value in _MPICH_SETTINGS.items():
        if name in os.environ or mpi.MPI_T_cvar_get_index(name.encode(), ctypes.byref(index)):
            continue  # the user's choice, or unknown to this version
        handle, before = ctypes.c_void_p(), ctypes.byref(ctypes.c_int())
        mpi.MPI_T_cvar_handle_alloc(index, None, ctypes.byref(handle), unused)
        undo.callback(mpi.MPI_T_cvar_handle_free, ctypes.byref(handle))
        mpi.MPI_T_cvar_read(handle, before)
        undo.callback(mpi.MPI_T_cvar_write, handle, before)
        mpi.MPI_T_cvar_write(handle, ctypes.byref(ctypes.c_int(value)))
