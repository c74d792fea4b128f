"""Loads that do not depend on the solution, assembled once."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from sewave._backends.ensemble.integrands import Integrands, Quadrature
from sewave._backends.layout import Layout, empty
from sewave._base.checks import Array
from sewave._base.jit import Tabulator
from sewave._model.evaluation import Evaluator
from sewave._model.expressions import component
from sewave._model.products import Products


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

    def __call__(self, batches: Sequence[Array]) -> list[Array]:
        """Assemble, given a batch for each input."""
        layout, lanes = self._layout, batches[0].shape[1]
        increments = np.array([np.ones(lanes), *(batches[k][i] for k, i in self._sources)])
        factors = self._times([batches[k][0] for k in self._signals])
        times = np.empty((len(factors), lanes))
        for row, factor in zip(times, factors, strict=True):
            row[:] = factor
        weights = self._sum @ (times[self._time] * increments[self._increment])
        results = []
        for weight in weights.reshape(*self._shape[:2], -1):
            local = empty(layout.local_rows, lanes)
            np.matmul(self._vectors, weight, out=local.reshape(-1, layout.components * lanes))
            results.append(layout.summed(local))
        return results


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
