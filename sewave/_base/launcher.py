"""The launcher of this process: whether it is of the loaded MPI, and where its output goes."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

# How launchers tell a process the size of its job. Slurm's is last, as an mpirun may use srun.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# The sizes that srun sets, each with the variable that holds the rank.
_SRUN_RANKS = {"PMI_SIZE": "PMI_RANK", "SLURM_STEP_NUM_TASKS": "SLURM_PROCID"}
_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")


def mpi_library() -> str:
    """Return the name and version of the loaded MPI."""
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def check_launch() -> None:
    """Raise if this process is one of several that a launcher started and MPI left unconnected."""
    name = next((name for name in _SIZES if os.environ.get(name, "").isdigit()), None)
    if name and int(os.environ[name]) > 1 and MPI.COMM_WORLD.size == 1 and not _in_srun_shell(name):
        raise OSError(
            f"the launcher started {os.environ[name]} processes ({name}), but each is alone in "
            f"MPI.COMM_WORLD: the launcher is from another MPI. {_advice()}. If this "
            "process is meant to sample alone, pass comm=MPI.COMM_SELF"
        )


def _in_srun_shell(size: str) -> bool:
    """Tell whether the variable `size` only describes the shell that `srun --pty` opened.

    That shell is task 0. A job that is launched from it inherits SLURM_PTY_*, but there the other
    ranks still refuse.
    """
    terminal = any(name.startswith("SLURM_PTY_") for name in os.environ)
    return terminal and size in _SRUN_RANKS and os.environ.get(_SRUN_RANKS[size], "0") == "0"


def stderr_is_terminal() -> bool:
    """Tell whether standard error leads to a terminal, by itself or through the launcher."""
    isatty = getattr(sys.stderr, "isatty", None)
    return bool(isatty and isatty()) or (sys.stderr is sys.__stderr__ and _launched_from_terminal())


def _launched_from_terminal() -> bool:
    """Tell whether an mpirun on this node passes our standard error on to a terminal.

    A rank's own is a pipe wherever it leads, so this looks at the launcher's. False without /proc.
    """
    with suppress(OSError):
        if not os.readlink("/proc/self/fd/2").startswith(("pipe:", "socket:")):
            return False
        process = os.getppid()
        while process > 0:
            name, _, fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")
            if name.partition("(")[2].startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = int(fields.split()[1])
    return False


def check_mpirun() -> None:
    """Raise if the mpirun on PATH is of another family than the loaded MPI."""
    if not (mpirun := shutil.which("mpirun")):
        return
    try:
        banner = subprocess.run(
            [mpirun, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=20
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return
    open_mpi = b"Open MPI" in banner or b"OpenRTE" in banner
    known = open_mpi or b"HYDRA" in banner or b"Intel(R) MPI" in banner
    if known and open_mpi != (MPI.get_vendor()[0] == "Open MPI"):
        raise OSError(f"{mpirun} is from another MPI. {_advice()}")


def _advice() -> str:
    beside = Path(sys.executable).with_name("mpirun")
    hint = f", probably {beside}" if beside.exists() else ""
    return f"Use the mpirun of {mpi_library()}, which mpi4py has loaded{hint}"
