"""The versions of all that a result depends on."""

import importlib
import platform

from petsc4py import PETSc

from sewave._base.launcher import mpi_library

_PACKAGES = ("sewave", "dolfinx", "basix", "ffcx", "ufl", "numpy", "scipy")


def versions() -> dict[str, str]:
    """Return them by name."""
    return {name: importlib.import_module(name).__version__ for name in _PACKAGES} | {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi4py": importlib.import_module("mpi4py").__version__,
        "mpi": mpi_library(),
        "python": platform.python_version(),
    }
