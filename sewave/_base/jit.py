"""FFCx compilation through sewave's cache.

DOLFINx's own cache times out when ranks on COMM_SELF compile the same form, and stays locked
after a killed compile.
"""

import sys
import sysconfig
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx
import ffcx.naming
import numpy as np
import ufl
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from sewave._base.cache import cached_folder
from sewave._base.checks import Array
from sewave._base.compat import jit_alone


def compile_form(form: ufl.Form) -> dolfinx.fem.Form:
    """Return `dolfinx.fem.form(form)`. Collective on the mesh's communicator."""
    form = map_integrand_dags(_RealBranches(), form)
    return dolfinx.fem.form(form, dtype=np.float64, jit_options=_warm(form), **jit_alone())


class _RealBranches(MultiFunction):
    """FFCx gives a choice between two integers the C type int, which overflows and truncates."""

    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Any, *operands: Any) -> Any:
        real = (
            ufl.as_ufl(float(o)) if isinstance(o, ufl.classes.IntValue) else o for o in operands
        )
        return type(node)(*real)

    min_value = max_value = conditional


class Tabulator:
    """Values of a UFL expression at the same reference points of many cells."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, expression: Any, points: Array) -> None:
        self._mesh = mesh
        self._shape = (len(points), *expression.ufl_shape)
        self._numbers = None
        if not ufl.domain.extract_domains(expression):  # DOLFINx cannot evaluate bare numbers
            parts = [expression[i] for i in np.ndindex(expression.ufl_shape)]
            self._numbers = np.reshape([float(part) for part in parts], expression.ufl_shape)
            return
        self._expression = dolfinx.fem.Expression(
            expression, points, MPI.COMM_SELF, jit_options=_warm((expression, points)),
            dtype=np.float64,
        )  # fmt: skip

    def __call__(self, cells: np.ndarray) -> Array:
        """Return an array of shape (cells, points, *value shape)."""
        if self._numbers is not None:
            return np.tile(self._numbers, (len(cells), self._shape[0]) + (1,) * self._numbers.ndim)
        values = self._expression.eval(self._mesh, np.asarray(cells, dtype=np.int32))
        return values.reshape(len(cells), *self._shape)


def _warm(item: Any) -> dict[str, Path]:
    """Compile `item` if no one has, and return the JIT options that find it."""
    options = {"scalar_type": np.float64}
    setting = (
        sys.version, sysconfig.get_platform(), sysconfig.get_config_var("CFLAGS"),
        ffcx.get_options(options), dolfinx.jit.get_options({"cache_dir": "."}),
    )  # fmt: skip
    folder = cached_folder(
        ffcx.naming.compute_signature([item], repr(setting)),
        lambda draft: dolfinx.jit.ffcx_jit(MPI.COMM_SELF, item, options, {"cache_dir": draft}),
    )
    return {"cache_dir": folder}
