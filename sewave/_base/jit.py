"""FFCx compilation through sewave's cache.

DOLFINx's own cache times out when ranks on COMM_SELF compile the same form, and stays locked
after a killed compile.
"""

import functools
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import dolfinx
import ffcx
import ffcx.naming
import numpy as np
import ufl
from ufl.core.expr import Expr

from sewave._base import native
from sewave._base.arithmetic import in_real_numbers
from sewave._base.cache import cached_folder
from sewave._base.checks import Array
from sewave._base.compat import jit_alone
from sewave._base.parallel import comm_of, together

_FFCX = {"scalar_type": np.float64}


def compile_form(form: ufl.Form) -> dolfinx.fem.Form:
    """Return `dolfinx.fem.form(form)`. Collective on the mesh's communicator."""
    form = _with_one_set_of_tags(in_real_numbers(form))
    mesh = form.ufl_domains()[0].ufl_cargo()
    with together(comm_of(mesh)), _compiling():  # one host of several may lack the compiler
        options = _warm(form)
    with _compiling():
        return dolfinx.fem.form(form, dtype=np.float64, jit_options=options, **jit_alone())


def _with_one_set_of_tags(form: ufl.Form) -> ufl.Form:
    """Renumber the sides of a form whose measures have different tags, which DOLFINx refuses."""
    sides = [each for each in form.integrals_by_type("exterior_facet") if each.subdomain_data()]
    if len({id(each.subdomain_data()) for each in sides}) < 2:
        return form
    integrals = [each for each in form.integrals() if not any(each is side for side in sides)]
    facets: list[tuple[int, np.ndarray]] = []  # as pairs of a cell and its facet; they may overlap
    for side in sides:
        if side.subdomain_id() == "everywhere":
            integrals.append(side.reconstruct(subdomain_data=facets))
            continue
        kind, tags = dolfinx.fem.IntegralType.exterior_facet, side.subdomain_data()
        numbers = np.atleast_1d(side.subdomain_id()).tolist()
        for _, found in dolfinx.fem.forms.get_integration_domains(kind, tags, numbers):
            integrals.append(side.reconstruct(subdomain_id=len(facets), subdomain_data=facets))
            facets.append((len(facets), found))
    return ufl.Form(integrals)


class Tabulator:
    """Values of a UFL expression at the same reference points of many cells."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, expression: Expr, points: Array) -> None:
        self._mesh = mesh
        self._shape = (len(points), *expression.ufl_shape)
        self._numbers = None
        expression = in_real_numbers(expression)
        if not ufl.domain.extract_domains(expression):  # DOLFINx cannot evaluate bare numbers
            parts = [expression[i] for i in np.ndindex(expression.ufl_shape)]
            self._numbers = np.reshape([float(part) for part in parts], expression.ufl_shape)
            return
        with _compiling():
            options = _warm((expression, points))
            self._expression = dolfinx.fem.Expression(
                expression, points, MPI.COMM_SELF, jit_options=options, dtype=np.float64
            )

    def __call__(self, cells: np.ndarray) -> Array:
        """Return an array of shape (cells, points, *value shape)."""
        if self._numbers is not None:
            return np.tile(self._numbers, (len(cells), self._shape[0]) + (1,) * self._numbers.ndim)
        values = self._expression.eval(self._mesh, np.asarray(cells, dtype=np.int32))
        return values.reshape(len(cells), *self._shape)


@contextmanager
def _compiling() -> Iterator[None]:
    """Keep the floating-point mode while FFCx compiles and loads, and name why it cannot."""
    try:
        with native.floating_point_mode_kept():
            yield
    except cffi.VerificationError as error:
        raise native.build_failure(error) from None
    except ImportError as error:
        if "libffcx_" not in (error.path or ""):
            raise
        raise native.load_failure(error) from None


def _warm(item: ufl.Form | tuple[Expr, Array]) -> dict[str, Any]:
    """Compile `item` if no one has, and return the JIT options that find it."""
    options, setting = _options()
    if isinstance(item, tuple):  # FFCx's signature has only some digits of some of the points
        expression, points = item
        setting += repr((points.shape, points.tobytes()))
        key = ffcx.naming.compute_signature([(expression, points[:0])], setting)
    else:
        key = ffcx.naming.compute_signature([item], setting)

    def build(draft: Path) -> None:
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, item, _FFCX, options | {"cache_dir": draft})

    return options | {"cache_dir": cached_folder(key, build)}


@functools.cache
def _options() -> tuple[dict[str, Any], str]:
    """Return the JIT options, and all that a compiled module depends on beside its UFL."""
    options = dolfinx.jit.get_options({"cache_dir": "."})
    options["cffi_extra_compile_args"] = [*options["cffi_extra_compile_args"], *native.STRICT_FLAGS]
    platform = (sys.version, sysconfig.get_platform(), sysconfig.get_config_var("CFLAGS"))
    # The CPU always counts: -march=native may also come from CFLAGS or a compiler's wrapper.
    return options, repr((platform, native.processor(), ffcx.get_options(_FFCX), options))
