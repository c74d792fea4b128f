"""Material values at the points of the cells, for all lanes at once."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.jit import Tabulator
from sewave._kernels.library import Unsupported
from sewave._model.evaluation import Evaluator
from sewave._model.expressions import component, depends_on, post_order, scalars_of
from sewave._systems.spectral.cells import Cells


class PointValues:
    """Scalar UFL as arrays (cells, points, lanes), with 1 for each axis that it does not vary on.

    Args:
        cells: The cells.
        expressions: By name, UFL of any shape.
        fields: The scalar Functions on the cells' nodes that have a batch of values.
    """

    def __init__(
        self, cells: Cells, expressions: Mapping[str, Expr], fields: Sequence[fem.Function]
    ) -> None:
        self._cells = cells
        self._scalars = {name: scalars_of(ufl.as_ufl(e)) for name, e in expressions.items()}
        scalars = [scalar for each in self._scalars.values() for scalar in each]
        leaves = [n for n in post_order(scalars, _is_leaf) if _is_leaf(n) and _varies(n)]
        self.fields = [leaf for leaf in leaves if any(leaf is field for field in fields)]
        fixed = [leaf for leaf in leaves if not depends_on(leaf, fields)]
        if len(fixed) + len(self.fields) < len(leaves):
            raise Unsupported("the material holds a derivative of a random field")
        self._tables = []
        if fixed:
            table = Tabulator(cells.mesh, ufl.as_vector(fixed), cells.points)(
                np.arange(cells.count)
            )
            self._tables = [_compressed(table[..., k, None]) for k in range(len(fixed))]
        try:
            self._evaluate = Evaluator(scalars, [*fixed, *self.fields])
        except ValueError as error:
            raise Unsupported(f"in the material, {error}") from None

    def __call__(self, batches: Sequence[Array]) -> dict[str, list[Array]]:
        """Return each expression's components, given (local nodes, lanes) for each of `fields`."""
        gathered = [batch.take(self._cells.dofmap, axis=0) for batch in batches]
        values = iter(self._evaluate([*self._tables, *gathered]))
        return {
            name: [np.atleast_3d(next(values)) for _ in scalars]
            for name, scalars in self._scalars.items()
        }


def _is_leaf(node: Expr) -> bool:
    return isinstance(node, ufl.classes.Indexed) or not node.ufl_operands


def _varies(leaf: Expr) -> bool:
    return not isinstance(component(leaf)[0], fem.Constant | ufl.classes.ConstantValue)


def _compressed(values: Array) -> Array:
    return (values[:, :1] if (values == values[:, :1]).all() else values).copy()
