"""Functions, their derivatives and the geometry at points of cells, with nothing to compile."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as c
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.jit import Tabulator
from sewave._mesh.points import cell_geometry
from sewave._model.expressions import without_gradients

_INWARDS = 1e-5  # of the way to the cell's middle; more than a receiver may lie outside
EVERY = slice(None)


class Sites:
    """Some points in each of some local cells. Values come as (*shape, cells, points, lanes).

    Args:
        mesh: The mesh.
        cells: The cells, which may repeat.
        reference: The points in the reference cell, as (cells, points, d) or, if all cells have
            the same, as (1, points, d).
    """

    def __init__(self, mesh: Mesh, cells: np.ndarray, reference: Array) -> None:
        self.mesh, self.cells, self.reference = mesh, cells, reference
        self._element, self._nodes = cell_geometry(mesh, cells)
        self._tables: dict[tuple[int, int], tuple[basix.finite_element.FiniteElement, Array]] = {}

    def inwards(self) -> "Sites":
        """Return the sites moved a little, so that each is on its own cell's side of a facet."""
        towards = self._element.points.mean(axis=0) - self.reference
        return Sites(self.mesh, self.cells, self.reference + _INWARDS * towards)

    def derivative(
        self,
        element: basix.finite_element.FiniteElement,
        nodal: Array,
        order: int,
        part: slice = EVERY,
    ) -> Array:
        """Return a derivative of order 0, 1 or 2 in a part of the cells.

        `nodal` has the shape (cells of the part, nodes, *shape, lanes).
        """
        (cells, nodes, *shape, lanes), dim = nodal.shape, self.reference.shape[2]
        columns = nodal.reshape(cells, nodes, int(np.prod(shape)) * lanes)
        values = self._on_reference(element, columns, order, part)
        if order == 1:
            values = self._inverses[part] @ values
        elif order == 2:
            inverses = self._inverses[part]
            slopes = inverses @ self._on_reference(element, columns, 1, part)
            values -= self._on_reference(self._element, self._offsets[part], 2, part) @ slopes
            values = values.reshape(*values.shape[:2], dim, dim, values.shape[3])
            values = np.einsum("cpia,cpjb,cpabm->cpijm", inverses, inverses, values, optimize=True)
        values = values.reshape(*values.shape[:2], *[dim] * order, *shape, lanes)
        own = range(2 + order, values.ndim - 1)
        return values.transpose(*own, *range(2, 2 + order), 0, 1, -1)

    def datum(self, leaf: Expr) -> Array:
        """Return a geometric quantity, or a Function or a derivative of one, as one lane."""
        symbol, order = without_gradients(leaf)
        if isinstance(leaf, c.SpatialCoordinate):
            return self.derivative(self._element, self._nodes[..., None], 0)
        if isinstance(symbol, fem.Function) and order <= 2 and _is_lagrange(symbol):
            space = symbol.function_space
            nodal = symbol.x.array.reshape(-1, *symbol.ufl_shape, 1)[space.dofmap.list[self.cells]]
            return self.derivative(space.element.basix_element, nodal, order)
        if not len(self.cells):
            return np.empty((*leaf.ufl_shape, 0, self.reference.shape[1], 1))
        groups, points, dim = self.reference.shape
        values = Tabulator(self.mesh, leaf, self.reference.reshape(-1, dim))(self.cells)
        values = values.reshape(len(self.cells), groups, points, *leaf.ufl_shape)
        rows = np.arange(len(self.cells))
        return np.moveaxis(values[rows, rows % groups], (0, 1), (-2, -1))[..., None]

    @cached_property
    def _offsets(self) -> Array:
        """The nodes of the geometry, near the origin so that differences keep their digits."""
        return self._nodes - self._nodes[:, :1]

    @cached_property
    def _inverses(self) -> Array:
        """The matrices from reference derivatives to those in x."""
        return np.linalg.inv(self._on_reference(self._element, self._offsets, 1, EVERY))

    def _on_reference(
        self, element: basix.finite_element.FiniteElement, columns: Array, order: int, part: slice
    ) -> Array:
        """Return reference derivatives, as (cells, points, d^order, columns)."""
        groups, points, dim = self.reference.shape
        if (key := (id(element), order)) not in self._tables:
            # Basix refuses no points at all.
            padded = np.vstack([self.reference.reshape(-1, dim), np.zeros((1, dim))])
            table = element.tabulate(order, padded)[:, :-1, :, 0]
            axes = (np.array(along, dtype=int) for along in np.ndindex(*[dim] * order))
            rows = [basix.index(*np.bincount(a, minlength=dim).tolist()) for a in axes]
            table = table[rows].swapaxes(0, 1).reshape(groups, points * len(rows), element.dim)
            self._tables[key] = element, table
        table = self._tables[key][1]
        values = (table if groups == 1 else table[part]) @ columns
        return values.reshape(len(columns), points, dim**order, columns.shape[2])


def _is_lagrange(function: fem.Function) -> bool:
    """Tell whether each component is a sum of the same scalar basis functions."""
    element, size = function.ufl_element(), np.prod(function.ufl_shape)
    lagrange = element.family_name in ("P", "Lagrange") and not element.is_mixed
    return lagrange and function.function_space.dofmap.bs == size
