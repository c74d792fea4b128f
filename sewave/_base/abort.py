"""Ending the whole job when one rank dies, since the others would wait for it for ever."""

import os
import sys
import time
import traceback
from contextlib import suppress
from types import TracebackType

from mpi4py import MPI

from sewave._base.parallel import is_relayed

_GRACE = 1.0  # seconds for the launcher to pass output on, and for other failing ranks to unwind
_STOCK_HOOKS = ("apport_python_hook", "exceptiongroup")  # Ubuntu's, and a backport's: not a user's


def end_job_on_error() -> None:
    """Make an uncaught exception on one of several ranks end them all. Not collective.

    This does nothing if the user has set `sys.excepthook`, or SEWAVE_ABORT=0.
    """
    hook = sys.excepthook
    module = getattr(getattr(hook, "func", hook), "__module__", None) or ""
    stock = hook is sys.__excepthook__ or module.startswith(_STOCK_HOOKS)
    if stock and os.environ.get("SEWAVE_ABORT") != "0" and _has_company():
        sys.excepthook = _abort


def _has_company() -> bool:
    return MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1


def _abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    if not _has_company() or sys.flags.inspect or hasattr(sys, "ps1"):
        sys.__excepthook__(kind, error, trace)
        return
    end_job(error)


def end_job(error: BaseException) -> None:
    """Print this rank's error whole, then end every rank. Not collective."""
    world = MPI.COMM_WORLD
    try:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        if is_relayed(error):  # the rank that it came from prints it and ends the job, if uncaught
            time.sleep(3 * _GRACE)
        # One write, so that the lines of several ranks do not mix.
        text = "".join(traceback.format_exception(error))
        sys.stderr.write(f"sewave: ending the job, as rank {world.rank} has failed:\n{text}")
        sys.stderr.flush()
        time.sleep(_GRACE)
    finally:
        world.Abort(130 if isinstance(error, KeyboardInterrupt) else 1)
