"""`sewave info`: what this installation runs on."""

import shlex
import shutil
from collections.abc import Sequence

from mpi4py import MPI

import numpy
from petsc4py import PETSc

from sewave._base.cache import cache_root
from sewave._base.launcher import check_launch, check_mpirun
from sewave._base.native import CompileError, toolchain
from sewave._base.versions import versions
from sewave._cli.flags import Parser


def main(arguments: Sequence[str] | None = None, program: str | None = None) -> None:
    """Print the report on the first rank. Exit with 1 if mpirun is from another MPI."""
    parser = Parser(program, "Print the versions, MPI library, compiler and vector width.")
    parser.parse_args(arguments)
    if MPI.COMM_WORLD.rank == 0:
        report = versions() | {
            "scalars": numpy.dtype(PETSc.ScalarType).name,
            "mpirun": shutil.which("mpirun") or "not on PATH",
            "ranks": str(MPI.COMM_WORLD.size),
            **_compiler(),
            "cache": str(cache_root()),
        }
        print("\n".join(f"{name:14}{value}" for name, value in report.items()), flush=True)
    try:
        if MPI.COMM_WORLD.size == 1:  # more ranks than that prove the launcher right
            check_launch()
            check_mpirun()
    except OSError as error:
        parser.exit(1, f"{parser.prog}: error: {error}\n")


def _compiler() -> dict[str, str]:
    try:
        tools = toolchain()
    except CompileError as error:
        return {"compiler": f"none that works: {error}"}
    version = tools.macros.partition("#define __VERSION__ ")[2].partition("\n")[0].strip('"')
    return {
        "compiler": f"{shlex.join(tools.command)} ({version})",
        "vector width": f"{tools.width} doubles",
        "vector maths": "glibc" if tools.vector_math else "none",
    }
