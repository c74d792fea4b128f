"""python link.py VENV: give a new venv the MPI, compiler and packages of the Python that made it.

The system's own need nothing. Those of a conda environment or of another venv are not on PATH.
"""

import shlex
import site
import sys
import sysconfig
from pathlib import Path

TOOLS = ("mpirun", "mpiexec", "cc", "gcc")


def link_tools(venv: Path, outer: Path) -> None:
    """Write scripts, as a launcher that is called through a link does not find its helpers."""
    for name in TOOLS:
        tool, script = outer / "bin" / name, venv / "bin" / name
        if tool.exists():
            path = shlex.quote(str(script.parent))
            script.write_text(f'#!/bin/sh\nPATH={path}:$PATH exec {shlex.quote(str(tool))} "$@"\n')
            script.chmod(0o755)


def link_libraries(venv: Path, outer: Path) -> None:
    """The DOLFINx wheel looks for its MPI in the lib folder of the running environment."""
    for library in (outer / "lib").iterdir():
        if not (venv / "lib" / library.name).exists():
            (venv / "lib" / library.name).symlink_to(library)


def main(venv: Path) -> None:
    base, prefix = Path(sys.base_prefix), Path(sys.prefix)
    start_up = []  # lines that the venv's Python runs as it starts, activated or not
    if (base / "conda-meta").is_dir():
        link_tools(venv, base)
        # Compiled forms need conda's compiler, which its Python calls by the bare name.
        folder, path = str(venv / "bin"), "os.environ.get('PATH', os.defpath)"
        start_up.append(
            f"import os; {folder!a} in {path}.split(':') "
            f"or os.environ.update(PATH={folder + ':'!a} + {path})"
        )
        # As in environment.yml. conda-forge's MPICH has that transport if it came with libfabric.
        if all(any(base.glob(f"conda-meta/{name}-*.json")) for name in ("mpich", "libfabric")):
            start_up.append("import os; os.environ.setdefault('MPIR_CVAR_CH4_NETMOD', 'ofi')")
    if prefix != base:
        link_tools(venv, prefix)
        link_libraries(venv, prefix)
        start_up.append(f"import site; site.addsitedir({site.getsitepackages()[0]!a})")
    packages = sysconfig.get_path("purelib", "posix_prefix", {"base": str(venv)})
    Path(packages, "fenicsx.pth").write_text("".join(f"{line}\n" for line in start_up))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
