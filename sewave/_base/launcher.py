"""Telling whether an mpirun belongs to the MPI library that this process has loaded."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

# How launchers tell a process the size of its job. Slurm's is last, as an mpirun may use srun.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def mpi_library() -> str:
    """Return the name and version of the loaded MPI."""
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def check_launch() -> None:
    """Raise if this process is one of several that a launcher started and MPI left unconnected."""
    name = next((name for name in _SIZES if os.environ.get(name, "").isdigit()), None)
    if name and int(os.environ[name]) > 1 and MPI.COMM_WORLD.size == 1:
        raise OSError(
            f"the launcher started {os.environ[name]} processes ({name}), but each is alone in "
            f"MPI.COMM_WORLD: the launcher is from another MPI. {_advice()}"
        )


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
