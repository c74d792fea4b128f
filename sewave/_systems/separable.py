"""Loads that do not depend on the solution, assembled once."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.jit import Tabulator
from sewave._kernels.integrands import Integrands, Quadrature
from sewave._mesh.layout import Layout, empty, zeros
from sewave._model.evaluation import Evaluator
from sewave._model.expressions import component
from sewave._model.products import Products
from sewave._systems.plain import PlainBackend

_MOST_PROJECTED = 16


class SeparableLoads:
    """An assembler that only forms a weighted sum of stored vectors.

    Factors in time may hold the scalar Constants among `inputs`, which are signals.
    """

    def __init__(
        self,
        layout: Layout,
        integrands: Integrands,
        rule: Quadrature,
        inputs: Sequence[Expr],
        products: list[Products],
    ) -> None:
        self._layout, size = layout, layout.components
        times: dict[Expr, int] = {}
        spaces: dict[Expr, int] = {}
        increments: dict[Expr | None, int] = {None: 0}
        places, self._time, self._increment = [], [], []
        for entry, terms in enumerate(products):
            for (time, increment), space in terms.items():
                places.append((entry // size, spaces.setdefault(space, len(spaces)), entry % size))
                self._time.append(times.setdefault(time, len(times)))
                self._increment.append(increments.setdefault(increment, len(increments)))
        self._shape = (len(integrands.scalars) // size, len(spaces), size)
        rows, count = np.ravel_multi_index(tuple(np.transpose(places)), self._shape), len(places)
        self._sum = scipy.sparse.csr_matrix(
            (np.ones(count), (rows, np.arange(count))), shape=(np.prod(self._shape), count)
        )
        self._sources = [(inputs.index(w), i) for w, (i,) in map(component, list(increments)[1:])]
        self._signals = [k for k, symbol in enumerate(inputs) if is_signal(symbol)]
        self._times = Evaluator(list(times), [inputs[k] for k in self._signals])
        self._vectors = _assemble(layout, rule, ufl.as_vector(list(spaces)))
        self._fields: dict[int, tuple[np.ndarray, Array]] = {}

    def __call__(self, batches: Sequence[Array]) -> list[Array]:
        """Assemble, given a batch for each input."""
        layout, lanes, results = self._layout, batches[0].shape[1], []
        for weight in self._weights(batches).reshape(*self._shape[:2], -1):
            local = empty(layout.local_rows, lanes)
            np.matmul(self._vectors, weight, out=local.reshape(-1, layout.components * lanes))
            results.append(layout.summed(local))
        return results

    def projected(
        self, form: int, backend: PlainBackend
    ) -> Callable[[Sequence[Array]], Array] | None:
        """Return M^-1 times one form's load, as a function of the inputs that solves nothing.

        Returns None if the load has so many parts that a solve is quicker. Collective.
        """
        if form not in self._fields:
            used = np.diff(self._sum.indptr).reshape(self._shape[0], -1)[form].nonzero()[0]
            if not 0 < len(used) <= _MOST_PROJECTED:
                return None
            self._fields[form] = used, self._solved(used, backend)
        used, fields = self._fields[form]

        def project(batches: Sequence[Array]) -> Array:
            weights = self._weights(batches).reshape(self._shape[0], -1, backend.lanes)
            return np.matmul(fields, weights[form, used], out=empty(len(fields), backend.lanes))

        return project

    def _solved(self, used: np.ndarray, backend: PlainBackend) -> Array:
        """Return M^-1 times these (vector, component) pairs, as columns."""
        layout, lanes, size = self._layout, backend.lanes, self._layout.components
        solve, columns = backend.solver({"mass": 1.0}, keep=False), []
        for start in range(0, len(used), lanes):
            local, some = zeros(layout.local_rows, lanes), used[start : start + lanes]
            for lane, pair in enumerate(some):
                local[pair % size :: size, lane] = self._vectors[:, pair // size]
            load = layout.summed(local)
            field = solve(load)
            rest = backend.combine([(1.0, load), (-1.0, backend.multiply("mass", field))])
            columns.append((field + solve(rest))[:, : len(some)])  # exact even if it iterates
        return np.hstack(columns)

    def _weights(self, batches: Sequence[Array]) -> Array:
        """Return the weight of each form, vector and component, by lane."""
        lanes = batches[0].shape[1]
        increments = np.array([np.ones(lanes), *(batches[k][i] for k, i in self._sources)])
        factors = self._times([batches[k][0] for k in self._signals])
        times = np.empty((len(factors), lanes))
        for row, factor in zip(times, factors, strict=True):
            row[:] = factor
        return self._sum @ (times[self._time] * increments[self._increment])


def is_signal(symbol: Expr) -> bool:
    """Tell an input that is a signal from an increment or a field."""
    return isinstance(symbol, ufl.Constant) and symbol.ufl_shape == ()


def _assemble(layout: Layout, rule: Quadrature, factors: Expr) -> Array:
    """Return the integral of each factor times each node's basis function."""
    tabulate, count = Tabulator(layout.space.mesh, factors, rule.points), len(factors)
    vectors = np.zeros((layout.local_rows // layout.components, count))
    for cells in np.array_split(
        rule.cells, 1 + len(rule.cells) * len(rule.weights) * count // 2**22
    ):
        weighted = tabulate(cells) * (rule.volumes[cells] * rule.weights)[..., None]
        np.add.at(vectors, rule.dofmap[cells], rule.basis[0].T @ weighted)
    return vectors
