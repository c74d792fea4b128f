"""The user's UFL of u, v and the acceleration, for whole batches, at points and over the mesh.

A quantity such as a stress jumps between cells, so it is always evaluated within a cell.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix
from ufl import classes as c
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.compat import interpolation_points
from sewave._base.errors import warn_of_run
from sewave._base.parallel import comm_of, together
from sewave._mesh.layout import Layout
from sewave._mesh.parts import owned_cells
from sewave._mesh.points import cells_at
from sewave._mesh.spaces import function_space, new_function
from sewave._model.equation import Equation
from sewave._model.evaluation import Evaluator, evaluate
from sewave._model.expressions import (
    as_expression,
    check_data,
    component,
    depends_on,
    post_order,
    scalars_of,
    without_gradients,
)
from sewave._model.snapshot import Snapshot
from sewave._sampling.reactions import Reaction
from sewave._sampling.sites import EVERY, Sites

Quantities = Mapping[str, Callable[[Expr, Expr, Expr], Expr] | Reaction]
CHUNK = 2**13  # sites times lanes that are evaluated at once, so that they stay in the cache
_JUMP = 0.05  # in a datum, relative to its size, that makes an interface


class Quantity:
    """An expression in the symbols of u, v and the acceleration, ready to be evaluated.

    Attributes:
        uses: Whether it holds each of the three.
        inputs: Those that it holds, and then the random fields that it holds.
        varying: The inputs and derivatives of them that occur.
        data: The other Functions, derivatives of them and geometric quantities that occur.
        switches: The conditions that depend on those alone.
        tabular: The components of discontinuous Functions that occur.
        evaluator: Takes the values of `varying`, `data` and `switches`.
    """

    def __init__(
        self, name: str, expression: Expr, symbols: Sequence[fem.Function], equation: Equation
    ) -> None:
        self.name, self.expression, self.symbols = name, expression, tuple(symbols)
        self.shape: tuple[int, ...] = expression.ufl_shape
        self.degree = equation.degree
        for node in post_order([expression]):
            if isinstance(node, c.Restricted | c.GeometricFacetQuantity | c.CellAvg | c.FacetAvg):
                raise ValueError(
                    f"the quantity {name!r} holds {type(node).__name__}, which has no value at a "
                    "point of a cell. Integrals go in observables="
                )
        scalars = scalars_of(expression)
        nodes = list(post_order(scalars, lambda node: isinstance(node, c.Indexed | c.Grad)))
        leaves = list(dict.fromkeys(component(node)[0] for node in nodes))
        fields = [*symbols, *(each.symbol for each in equation.fields)]
        self.inputs = [f for f in fields if any(depends_on(scalar, [f]) for scalar in scalars)]
        self.uses = tuple(any(f is symbol for f in self.inputs) for symbol in symbols)
        spatial = [n for n in leaves if isinstance(n, c.Coefficient | c.Grad | c.GeometricQuantity)]
        self.varying = [leaf for leaf in spatial if depends_on(leaf, fields)]
        self.data = [leaf for leaf in spatial if not depends_on(leaf, fields)]
        conditions = [node for node in nodes if isinstance(node, c.Condition)]
        self.switches = [
            node
            for node in conditions
            if depends_on(node, _roots(self.data)) and not depends_on(node, fields)
        ]
        self.tabular = [
            node for node in nodes if component(node)[0] in set(self.data) and _jumps(node)
        ]
        if any(without_gradients(leaf)[1] > 2 for leaf in self.varying):
            raise ValueError(f"the quantity {name!r} holds a derivative above the second")
        try:
            self.evaluator = Evaluator(scalars, [*self.varying, *self.data, *self.switches])
        except ValueError as error:
            raise ValueError(f"the quantity {name!r}: {error}") from None


def _roots(leaves: Sequence[Expr]) -> list[Expr]:
    return [without_gradients(leaf)[0] for leaf in leaves]


def _jumps(node: Expr) -> bool:
    """Tell whether a node is a component of a discontinuous Function."""
    symbol = component(node)[0]
    return isinstance(symbol, c.Coefficient) and symbol.ufl_element().sobolev_space == ufl.L2


def quantities_of(
    given: Quantities | None, snapshot: Snapshot, symbols: Sequence[fem.Function] = ()
) -> dict[str, Quantity]:
    """Return the user's quantities that are UFL, checked and bound to a run's data. Collective.

    `symbols` stand for u, v and the acceleration; by default new ones do.
    """
    given, equation = {} if given is None else given, snapshot.equation
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError("quantities must be a dict from names to functions of (u, v, a)")
    quantities = {}
    for name, function in given.items():
        if name in ("u", "v"):
            raise ValueError(f"the quantity {name!r} is built in: choose another name")
        if isinstance(function, Reaction):
            continue
        symbols = symbols or [new_function(equation.space, letter) for letter in "uva"]
        expression = _called(f"the quantity {name!r}", function, symbols)
        with together(comm_of(equation.mesh)):
            check_data(f"the quantity {name!r}", expression, equation.mesh, symbols)
        expression = snapshot.bind(expression, list(symbols))
        quantities[name] = Quantity(name, expression, symbols, equation)
    return quantities


def _called(what: str, function: Callable[..., Expr], symbols: Sequence[Expr]) -> Expr:
    usage = f"{what} must be a function of (u, v, a) that returns UFL, such as lambda u, v, a: u[0]"
    if isinstance(function, Expr) or not callable(function):
        raise TypeError(usage)
    try:
        value = function(*symbols)
    except TypeError as error:
        raise TypeError(f"{usage}: {error}") from error
    if isinstance(value, ufl.Form):
        raise TypeError(f"{what} is an integral: those go in observables=")
    expression = as_expression(what, value)
    if isinstance(expression, c.Condition):
        return ufl.conditional(expression, 1.0, 0.0)
    if expression.ufl_free_indices:
        raise ValueError(f"{what} has a free index: close it with ufl.as_tensor")
    return expression


class _Probe:
    """A quantity at some sites."""

    def __init__(self, quantity: Quantity, layout: Layout, sites: Sites) -> None:
        self._quantity, self._layout, self._sites = quantity, layout, sites
        self._element = layout.space.element.basix_element
        self._dofmap = layout.space.dofmap.list[sites.cells]
        self._tables: dict[tuple[Expr, int], Array] = {}
        self._fixed = [sites.datum(leaf) for leaf in quantity.data]
        if quantity.switches:  # a site on an interface takes its own cell's branch
            inside = sites.inwards()
            data = {leaf: inside.datum(leaf) for leaf in quantity.data}
            self._fixed += evaluate(quantity.switches, data)

    def _local(
        self, state: Sequence[Array | None], fields: Mapping[Expr, Array], symbols: Sequence[Expr]
    ) -> list[Array]:
        """Return some inputs on this rank's nodes, as (nodes, *shape, lanes). Collective."""
        own, local = dict(zip(self._quantity.symbols, state, strict=False)), []
        for symbol in symbols:
            batch = own[symbol] if symbol in own else fields[symbol]
            assert batch is not None
            ghosted = self._layout.ghosted(batch, math.prod(symbol.ufl_shape))
            local.append(ghosted.reshape(-1, *symbol.ufl_shape, batch.shape[1]))
        return local

    def _evaluate(self, nodal: Sequence[Array], lanes: int, part: slice = EVERY) -> Array:
        """Return (sites, *shape, lanes), given the inputs at the nodes of a part of the cells."""
        quantity, sites = self._quantity, self._sites
        inputs = dict(zip(quantity.inputs, nodal, strict=True))
        values = [
            self._tables[symbol, order] @ inputs[symbol]
            if (symbol, order) in self._tables
            else sites.derivative(self._element, inputs[symbol], order, part)
            for symbol, order in map(without_gradients, quantity.varying)
        ]
        scalars = quantity.evaluator([*values, *(v[..., part, :, :] for v in self._fixed)])
        result = np.empty((len(sites.cells[part]), sites.reference.shape[1], len(scalars), lanes))
        for k, scalar in enumerate(scalars):
            result[:, :, k] = scalar
        return result.reshape(-1, *quantity.shape, lanes)


class AtPoints(_Probe):
    """A quantity at receivers: the mean over the cells that touch each. Collective.

    Attributes:
        size: The most sites that any rank has.
    """

    def __init__(self, quantity: Quantity, layout: Layout, points: ArrayLike) -> None:
        mesh = layout.space.mesh
        self._count, hits = cells_at(mesh, points, "receivers")
        super().__init__(quantity, layout, Sites(mesh, hits.cell, hits.reference[:, None]))
        self._point = hits.point
        cells = layout.comm.allreduce(np.bincount(hits.point, minlength=self._count))
        places = hits.point, np.arange(len(hits.point))
        self._mean = csr_matrix((1 / cells[hits.point], places), (self._count, len(hits.point)))
        self._weighted: set[Expr] = set()
        self.size: int = layout.comm.allreduce(len(hits.point), op=MPI.MAX)
        self._warn_of_interfaces()

    def take_weights_of(self, shapes: Array) -> None:
        """Let u, v and a come as the weights of some fields, so that the mesh costs nothing."""
        quantity = self._quantity
        self._weighted = set(quantity.symbols)
        nodal = self._local([shapes], {}, quantity.symbols[:1])[0][self._dofmap]
        for symbol, order in map(without_gradients, quantity.varying):
            if symbol in self._weighted:
                self._tables[symbol, order] = self._sites.derivative(self._element, nodal, order)

    def __call__(self, *state: Array | None, fields: Mapping[Expr, Array] | None = None) -> Array:
        """Return (points, *shape, lanes), given the batches u, v and a, or None if not used."""
        lanes = next(batch.shape[1] for batch in state if batch is not None)
        return self.values([self.read(state, {} if fields is None else fields)], lanes)[0]

    def read(self, state: Sequence[Array | None], fields: Mapping[Expr, Array]) -> list[Array]:
        """Return a copy of the few rows that `values` needs."""
        own, readings = dict(zip(self._quantity.symbols, state, strict=False)), []
        for symbol in self._quantity.inputs:
            weights = own[symbol] if symbol in self._weighted else None
            if weights is None:
                readings.append(self._local(state, fields, [symbol])[0][self._dofmap])
            else:
                readings.append(weights)
        return readings

    def values(self, readings: Sequence[list[Array]], lanes: int) -> Array:
        """Return (readings, points, *shape, lanes). Many at once cost little more than one."""
        joined = [np.concatenate(each, axis=-1) for each in zip(*readings, strict=True)]
        at_sites = self._evaluate(joined, len(readings) * lanes)
        columns = math.prod(at_sites.shape[1:])
        total = self._layout.total(self._mean @ at_sites.reshape(len(at_sites), columns))
        total = total.reshape(self._count, *self._quantity.shape, len(readings), lanes)
        return np.moveaxis(total, -2, 0)

    def _warn_of_interfaces(self) -> None:
        quantity = self._quantity
        data = dict(zip([*quantity.data, *quantity.switches], self._fixed, strict=True))
        for values in evaluate([*quantity.tabular, *quantity.switches], data):
            extremes = np.full((self._count, 2), -np.inf)
            np.maximum.at(extremes, self._point, values.reshape(-1, 1) * [1, -1])
            self._layout.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
            if (jumps := extremes.sum(axis=1) > _JUMP * extremes.max(axis=1)).any():
                warn_of_run(
                    f"receiver {jumps.argmax()} lies on an interface of materials or other data, "
                    f"so the quantity {quantity.name!r} there is a mean over both sides: move it "
                    "a thousandth of a cell into the side that you want"
                )
                return


class OverMesh(_Probe):
    """A quantity at the nodes of each cell, with no averaging between cells. Collective.

    Attributes:
        layout: That of the discontinuous space with those nodes.
    """

    def __init__(self, quantity: Quantity, layout: Layout) -> None:
        mesh = layout.space.mesh
        element = ("DG", quantity.degree, quantity.shape)
        self.layout = Layout(function_space(mesh, element if quantity.shape else element[:2]))
        cells = np.arange(owned_cells(mesh))
        points = interpolation_points(self.layout.space)
        super().__init__(quantity, layout, Sites(mesh, cells, points[None]))

    def reduce(
        self,
        function: Callable[[Array], Array],
        *state: Array | None,
        fields: Mapping[Expr, Array] | None = None,
    ) -> Array:
        """Return `function` of the values at the owned nodes, which it gets a few at a time.

        It takes (nodes, *shape, lanes) and returns (nodes, ...). The rest is as for `AtPoints`.
        """
        lanes = next(batch.shape[1] for batch in state if batch is not None)
        local = self._local(state, {} if fields is None else fields, self._quantity.inputs)
        cells = len(self._sites.cells)
        nodes = self.layout.space.dofmap.list[:cells]
        size, result = max(1, CHUNK // (lanes * nodes.shape[1])), np.empty(0)
        for start in range(0, max(cells, 1), size):
            part = slice(start, start + size)
            nodal = [batch[self._dofmap[part]] for batch in local]
            reduced = function(self._evaluate(nodal, lanes, part))
            if start == 0:
                result = np.empty((self.layout.nodes, *reduced.shape[1:]), reduced.dtype)
            result[nodes[part].ravel()] = reduced
        return result
