"""Initial data brought into the finite element space."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sewave._backends.plain import PlainBackend
from sewave._base.checks import Array, finite_array
from sewave._base.compat import interpolation_points
from sewave._base.jit import Tabulator, compile_form
from sewave._base.parallel import together
from sewave._model.expressions import is_zero
from sewave._model.path import INITIAL_U, INITIAL_V, BrownianPath, random_stream
from sewave._model.sources import RandomData

_CELLS_AT_ONCE = 20_000


class InitialData:
    """u0 or v0 of a problem, for any batch of samples."""

    def __init__(self, name: str, backend: PlainBackend) -> None:
        self._name, self._backend = name, backend
        self._problem = problem = backend.operators.problem
        self._data = problem._initial[name]
        self._layout = backend.layout
        topology = problem.mesh.topology
        self._cells = np.arange(len(problem.space.dofmap.list), dtype=np.int32)
        self._method = problem._projection
        if name == "v0" and self._method == "ritz":
            self._method = "l2"

        self._field = self._data
        if self._data is None or is_zero(self._data):
            self._fixed = np.zeros((self._layout.rows, backend.lanes))
            return
        if not isinstance(self._data, ufl.core.expr.Expr):
            # A callable is projected by way of a richer space, whose own error is of higher order.
            degree = problem._degree + (0 if self._method == "interpolate" else 2)
            richer = fem.functionspace(problem.mesh, ("Lagrange", degree, (topology.dim,)))
            self._field = fem.Function(richer)
        self._prepare()
        if not isinstance(self._data, RandomData):
            self._fixed = self._project([self._data])
            del self._field, self._right

    def __call__(self, paths: Sequence[BrownianPath]) -> Array:
        """Return the data of these samples."""
        if not isinstance(self._data, RandomData):
            return self._fixed
        if any(path.seed is None for path in paths):
            raise ValueError(f"{self._name} is random: give the BrownianPath a seed")
        return self._project([functools.partial(self._draw, path) for path in paths])

    def _draw(self, path: Any, x: Array) -> Any:
        stream = INITIAL_U if self._name == "u0" else INITIAL_V
        return self._data.function(x, random_stream(path.seed, path.index, stream))

    def _prepare(self) -> None:
        problem, backend = self._problem, self._backend
        self._right: Any
        if self._method == "interpolate":
            self._right = Tabulator(problem.mesh, self._field, interpolation_points(problem.space))
            return
        self._weights = {"mass": 1.0}
        psi = ufl.TestFunction(problem.space)
        integrand = problem._inertia(self._field, psi)
        if self._method == "ritz":
            self._weights = {"stiffness": 1.0}
            shift = 0.0
            if not problem.bcs:  # K is singular; add M times a squared frequency of the whole body
                x = np.repeat(backend.operators.centred_coordinates(), backend.lanes, axis=1)
                K, M = (backend.dots(x, backend.multiply(m, x))[0] for m in ("stiffness", "mass"))
                shift = self._weights["mass"] = K / M
            integrand = fem.Constant(problem.mesh, shift) * integrand
            if ufl.domain.extract_domains(self._field):  # UFL has no gradient of bare numbers
                integrand += problem._elasticity(self._field, psi)
        self._right = compile_form(integrand * problem._dx)

    def _project(self, sources: Sequence[Any]) -> Array:
        """Return a batch from a source for each lane, or from one for all."""
        layout, backend = self._layout, self._backend
        columns = np.zeros((len(sources), layout.local_rows))
        with together(layout.comm):
            for source, column in zip(sources, columns, strict=True):
                if source is not self._field:
                    for cells in np.array_split(
                        self._cells, 1 + len(self._cells) // _CELLS_AT_ONCE
                    ):
                        self._field.interpolate(functools.partial(self._checked, source), cells)
                if self._method == "interpolate":
                    nodal = column.reshape(-1, layout.dim)
                    nodal[self._problem.space.dofmap.list] = self._right(self._cells)
                else:
                    fem.assemble_vector(column, self._right)
            finite_array(self._name, columns)
        batch = np.zeros((layout.local_rows, backend.lanes))
        batch[:, : len(sources)] = columns.T
        if self._method == "interpolate":
            batch = batch[: layout.rows]
            batch[backend.operators.clamped] = 0.0
        else:
            keep = self._method == "l2" or isinstance(self._data, RandomData)
            batch = backend.solver(self._weights, keep)(layout.summed(batch))
        return batch if len(sources) > 1 else np.repeat(batch[:, :1], backend.lanes, axis=1)

    def _checked(self, function: Callable[[Array], Any], x: Array) -> Array:
        values = finite_array(self._name, function(x))
        if values.shape != (shape := (self._layout.dim, x.shape[1])):
            raise ValueError(
                f"{self._name} must return shape (d, points) = {shape}, got shape {values.shape}"
            )
        return values
