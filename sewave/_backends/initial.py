"""Initial data brought into the finite element space."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type

from sewave._backends.plain import PlainBackend
from sewave._base.checks import Array, finite_array
from sewave._base.compat import interpolation_points
from sewave._base.jit import Tabulator, compile_form
from sewave._base.parallel import together
from sewave._model.expressions import is_zero
from sewave._model.sources import RandomData
from sewave._noise.path import INITIAL_U, INITIAL_V, BrownianPath, random_stream

_CELLS_AT_ONCE = 20_000


class InitialData:
    """u0 or v0 of a problem, for any batch of samples.

    Attributes:
        method: "ritz", "l2" or "interpolate".
        source: For data that are not random, the nodal values or the projection's right side.
    """

    def __init__(self, name: str, backend: PlainBackend) -> None:
        self._name, self._backend = name, backend
        self._problem = problem = backend.operators.problem
        self._data = self._field = problem._initial[name]
        self._layout = backend.layout
        self._cells = np.arange(len(problem.space.dofmap.list), dtype=np.int32)
        self.method = "l2" if (name, problem._projection) == ("v0", "ritz") else problem._projection
        self.random = isinstance(self._data, RandomData)
        self.source = np.zeros(self._layout.rows)
        if self._data is None or is_zero(self._data):
            self._fixed = np.zeros((self._layout.rows, backend.lanes))
            return
        if not isinstance(self._data, ufl.core.expr.Expr) or self._may_jump():
            # These are projected by way of a richer space, whose own error is of higher order.
            degree = problem._degree + (0 if self.method == "interpolate" else 2)
            richer = fem.functionspace(problem.mesh, ("Lagrange", degree, (problem._dim,)))
            self._field = fem.Function(richer)
        self._prepare()
        if not self.random:
            self.source = self._sources([self._data])[:, 0]
            batch = np.zeros((self._layout.rows, backend.lanes))
            batch[:, 0] = self.source
            self._fixed = np.repeat(self._solve(batch)[:, :1], backend.lanes, axis=1)
            del self._field, self._right

    def __call__(self, paths: Sequence[BrownianPath]) -> Array:
        """Return the data of these samples."""
        if not self.random:
            return self._fixed
        if any(path.seed is None for path in paths):
            raise ValueError(f"{self._name} is random: give the BrownianPath a seed")
        draws = [functools.partial(self.draw, path.seed, path.index) for path in paths]
        return self._solve(self._sources(draws))

    def draw(self, seed: Any, index: int, x: Array) -> Any:
        """Return one sample's random data at the points x."""
        stream = INITIAL_U if self._name == "u0" else INITIAL_V
        return self._data.function(x, random_stream(seed, index, stream))

    def _may_jump(self) -> bool:
        """Tell whether a Ritz projection would miss something: UFL's gradient sees no jumps."""
        if self.method != "ritz":
            return False
        if any(f.ufl_element() not in ufl.H1 for f in extract_coefficients(self._data)):
            raise ValueError(
                f"{self._name} holds a discontinuous Function, which has no Ritz projection: "
                'pass projection="l2"'
            )
        return bool(extract_type(self._data, ufl.classes.Condition))

    def _prepare(self) -> None:
        problem, backend = self._problem, self._backend
        self._right: Any
        if self.method == "interpolate":
            self._right = Tabulator(problem.mesh, self._field, interpolation_points(problem.space))
            return
        self._weights = {"mass": 1.0}
        psi = ufl.TestFunction(problem.space)
        integrand = problem._inertia(self._field, psi)
        if self.method == "ritz":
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

    def _sources(self, data: Sequence[Any]) -> Array:
        """Return a lane of nodal values or of right sides for each of `data`."""
        layout = self._layout
        columns = np.zeros((len(data), layout.local_rows))
        with together(layout.comm):
            for given, column in zip(data, columns, strict=True):
                if given is not self._field:
                    self._interpolate(given)
                if self.method == "interpolate":
                    nodal = column.reshape(-1, layout.components)
                    nodal[self._problem.space.dofmap.list] = self._right(self._cells)
                else:
                    fem.assemble_vector(column, self._right)
            finite_array(self._name, columns)
        local = columns.T.copy()
        batch = local[: layout.rows] if self.method == "interpolate" else layout.summed(local)
        batch[self._backend.operators.clamped] = 0.0
        return batch

    def _interpolate(self, given: Any) -> None:
        space, tabulate = self._field.function_space, None
        if isinstance(given, ufl.core.expr.Expr):
            tabulate = Tabulator(space.mesh, given, interpolation_points(space))
        nodal = self._field.x.array.reshape(-1, self._layout.components)
        for cells in np.array_split(self._cells, 1 + len(self._cells) // _CELLS_AT_ONCE):
            if tabulate:
                nodal[space.dofmap.list[cells]] = tabulate(cells)
            else:
                self._field.interpolate(functools.partial(self._checked, given), cells)

    def _solve(self, sources: Array) -> Array:
        if self.method == "interpolate":
            return sources
        return self._backend.solver(self._weights, self.method == "l2" or self.random)(sources)

    def _checked(self, function: Callable[[Array], Any], x: Array) -> Array:
        values = finite_array(self._name, function(x))
        if values.shape != (shape := (self._layout.components, x.shape[1])):
            raise ValueError(
                f"{self._name} must return shape (d, points) = {shape}, got shape {values.shape}"
            )
        return values
