"""Tractions and point sources, which load few rows."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.jit import compile_form
from sewave._mesh.layout import Layout
from sewave._mesh.points import gradient_matrices, point_matrix
from sewave._model.equation import PointSource, Wavelet
from sewave._model.evaluation import Evaluator
from sewave._model.expressions import depends_on, is_zero, scalars_of, vector_of
from sewave._model.products import separate
from sewave._systems.operators import Operators

# A load as a sum of (scalar in the clock's symbols) * (vector of owned rows).
Separated = list[tuple[Expr, Array]]


def separated_load(operators: Operators, value: Expr, measure: ufl.Measure) -> Separated | None:
    """Return (value, psi) as a sum of products, or None if it is not one. Collective."""
    equation, layout = operators.equation, operators.layout
    kinds = dict.fromkeys([equation.u, *operators.inputs.symbols], "field")
    products = separate(scalars_of(value), kinds | dict.fromkeys(equation.clock.symbols, "time"))
    if products is None:
        return None
    psi, load = vector_of(ufl.TestFunction(equation.space)), []
    for key in dict.fromkeys(key for terms in products for key in terms):
        in_space = ufl.as_vector([terms.get(key, 0) for terms in products])
        if not is_zero(key[0]) and not is_zero(in_space):
            form = compile_form(ufl.inner(in_space, psi) * measure)
            load.append((key[0], layout.assembled(form)[:, 0]))
    return load


def point_load(layout: Layout, source: PointSource) -> Array:
    """Return the owned rows of a point source of amplitude 1. Collective."""
    if source.strength.ndim == 1:
        matrices = [point_matrix(layout.space, [source.point], "the source")]
    else:
        matrices = gradient_matrices(layout.space, [source.point], "the source")
    strengths = source.strength.reshape(layout.components, -1).T
    local = np.zeros((layout.local_rows // layout.components, layout.components))
    for matrix, strength in zip(matrices, strengths, strict=True):
        local[matrix.indices] += np.outer(matrix.data, strength)
    return layout.summed(local.reshape(-1, 1))[:, 0]


class Sources:
    """All tractions and point sources of an equation. Collective.

    Attributes:
        rows: The owned rows that they load.
    """

    def __init__(self, operators: Operators) -> None:
        self._layout = layout = operators.layout
        self._inputs, equation = operators.inputs, operators.equation
        self._wavelets: list[Wavelet] = []
        self._mixed: list[fem.Form] = []  # tractions that mix space with time or with chance
        self._by_lane = False
        loaded, factors = np.zeros(layout.local_rows, dtype=bool), []
        of_wavelets: list[scipy.sparse.csr_matrix] = []
        of_factors: list[scipy.sparse.csr_matrix] = []

        def keep(vector: Array, among: list[scipy.sparse.csr_matrix]) -> None:
            loaded[: layout.rows] |= vector != 0
            among.append(scipy.sparse.csr_matrix(vector))

        for source in equation.forces:
            if isinstance(source.amplitude, Wavelet):
                self._wavelets.append(source.amplitude)
                keep(point_load(layout, source), of_wavelets)
            else:
                factors += scalars_of(source.amplitude)
                keep(point_load(layout, source), of_factors)
        psi = vector_of(ufl.TestFunction(equation.space))
        for traction in equation.tractions:
            ds = equation.ds(traction.where)
            if (load := separated_load(operators, traction.value, ds)) is None:
                self._mixed.append(compile_form(ufl.inner(traction.value, psi) * ds))
                self._by_lane |= depends_on(traction.value, self._inputs.symbols)
                loaded.reshape(-1, layout.components)[traction.where.nodes(layout.space)] = True
            for factor, vector in load or []:
                factors.append(factor)
                keep(vector, of_factors)

        self.rows = np.flatnonzero(loaded[: layout.rows])
        self._symbols = [
            s for s in equation.clock.symbols if any(depends_on(f, [s]) for f in factors)
        ]
        self._factors = Evaluator(factors, self._symbols)
        vectors = [scipy.sparse.csr_matrix((0, layout.rows)), *of_wavelets, *of_factors]
        self._vectors = scipy.sparse.vstack(vectors, format="csr")[:, self.rows].T.tocsr()

    def on_grid(self, times: Array, lanes: int) -> Callable[[Mapping[Expr, Array], int], Array]:
        """Return a function of the present inputs and step that gives the loaded rows' batch."""
        wavelets = np.reshape([wavelet(times) for wavelet in self._wavelets], (-1, len(times)))

        def load(inputs: Mapping[Expr, Array], step: int) -> Array:
            factors = [*wavelets[:, step], *self._factors([inputs[s] for s in self._symbols])]
            amplitudes = np.empty((len(factors), lanes))
            for row, factor in zip(amplitudes, factors, strict=True):
                row[:] = factor
            total = self._vectors @ amplitudes
            if self._mixed:
                total += np.stack(
                    [self._mixed_load(k) for k in range(lanes if self._by_lane else 1)], 1
                )
            return total

        return load

    def _mixed_load(self, lane: int) -> Array:
        if self._by_lane:
            self._inputs.assign(lane)
        return np.sum([self._layout.assembled(form)[self.rows, 0] for form in self._mixed], axis=0)
