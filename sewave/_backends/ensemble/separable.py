"""Loads that do not depend on the solution, assembled once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from ufl import classes as c

from sewave._backends.ensemble.integrands import (
    Integrands,
    Quadrature,
    component,
    dependence,
    post_order,
)
from sewave._backends.layout import Layout, empty
from sewave._base.checks import Array
from sewave._base.jit import Tabulator

# A sum of products, as {(factor in time, increment or None): factor in space}.
Products = dict[tuple[Any, Any], Any]
_ONE = ufl.as_ufl(1)
_MOST_PRODUCTS = 10_000


def separate(scalars: Sequence[Any], kinds: dict[Any, str]) -> list[Products] | None:
    """Write each scalar as a sum of products of time, one increment and space, if all are such."""
    varies = dependence(scalars, kinds)
    if any("field" in varies[scalar] for scalar in scalars):
        return None

    def is_factor(node: Any) -> bool:
        return varies[node] <= {"space"} or varies[node] == {"time"} or isinstance(node, c.Indexed)

    sums: dict[Any, Products] = {}
    for node in post_order(scalars, is_factor):
        if is_factor(node):
            if varies[node] == {"space"}:
                terms = [((_ONE, None), node)]
            else:
                terms = [((_ONE, node) if "increment" in varies[node] else (node, None), _ONE)]
        elif isinstance(node, c.Sum | c.Conj | c.Real):
            terms = [term for operand in node.ufl_operands for term in sums[operand].items()]
        elif isinstance(node, c.Product | c.Division):
            left, right = (list(sums[operand].items()) for operand in node.ufl_operands)
            if isinstance(node, c.Division):
                if len(right) > 1 or right[0][0][1] is not None:
                    return None
                right = [((1 / time, None), 1 / space) for (time, _), space in right]
            if len(left) * len(right) > _MOST_PRODUCTS or all(
                "increment" in varies[operand] for operand in node.ufl_operands
            ):
                return None
            terms = [
                ((t1 * t2, w2 if w1 is None else w1), x1 * x2)
                for (t1, w1), x1 in left
                for (t2, w2), x2 in right
            ]
        else:
            return None
        sums[node] = {}
        for key, space in terms:
            sums[node][key] = sums[node].get(key, 0) + space
    return [sums[scalar] for scalar in scalars]


class SeparableLoads:
    """An assembler that only forms a weighted sum of stored vectors."""

    def __init__(
        self,
        layout: Layout,
        integrands: Integrands,
        rule: Quadrature,
        inputs: Sequence[Any],
        products: list[Products],
    ) -> None:
        self._layout, self._outputs = layout, len(integrands.scalars) // layout.components
        times: dict[Any, int] = {}
        spaces: dict[Any, int] = {}
        increments: dict[Any, int] = {None: 0}
        terms = [
            (
                entry // layout.components, spaces.setdefault(space, len(spaces)), entry % layout.components,
                increments.setdefault(increment, len(increments)),
                times.setdefault(time, len(times)),
            )
            for entry, terms in enumerate(products)
            for (time, increment), space in terms.items()
        ]  # fmt: skip
        *where, self._increment, self._time = np.array(terms).T
        self._shape = (self._outputs, len(spaces), layout.components)
        self._sum = scipy.sparse.csr_matrix(
            (
                np.ones(len(terms)),
                (np.ravel_multi_index(where, self._shape), np.arange(len(terms))),
            ),
            shape=(np.prod(self._shape), len(terms)),
        )
        self._sources = [(inputs.index(w), i) for w, (i,) in map(component, list(increments)[1:])]
        self._cell = rule.cells[:1]
        self._times = Tabulator(layout.space.mesh, ufl.as_vector(list(times)), rule.points[:1])
        self._vectors = _assemble(layout, rule, ufl.as_vector(list(spaces)))

    def __call__(self, batches: Sequence[Array]) -> list[Array]:
        """Assemble, given a batch for each input."""
        layout, lanes = self._layout, batches[0].shape[1]
        increments = np.array([np.ones(lanes), *(batches[k][i] for k, i in self._sources)])
        times = self._times(self._cell).sum(axis=(0, 1))  # a rank may have no cell
        weights = self._sum @ (times[self._time, None] * increments[self._increment])
        results = []
        for weight in weights.reshape(*self._shape[:2], -1):
            local = empty(layout.local_rows, lanes)
            np.matmul(self._vectors, weight, out=local.reshape(-1, layout.components * lanes))
            results.append(layout.summed(local))
        return results


def _assemble(layout: Layout, rule: Quadrature, factors: Any) -> Array:
    """Return the integral of each factor times each node's basis function."""
    tabulate, count = Tabulator(layout.space.mesh, factors, rule.points), len(factors)
    vectors = np.zeros((layout.local_rows // layout.components, count))
    for cells in np.array_split(
        rule.cells, 1 + len(rule.cells) * len(rule.weights) * count // 2**22
    ):
        weighted = tabulate(cells) * (rule.volumes[cells] * rule.weights)[..., None]
        np.add.at(vectors, rule.dofmap[cells], rule.basis[0].T @ weighted)
    return vectors
