"""The rows that supports hold, and their prescribed values."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.compat import interpolation_points
from sewave._base.jit import Tabulator
from sewave._base.parallel import comm_of, together
from sewave._model.equation import Equation
from sewave._model.evaluation import Evaluator, evaluate
from sewave._model.expressions import depends_on, is_zero, scalars_of, terminals
from sewave._model.products import separate


@dataclass(frozen=True)
class _Piece:
    """One component of one support, on the nodes that this rank owns."""

    name: str
    component: int
    nodes: NDArray[np.int32]
    value: Expr


class Motion:
    """The supports of an equation, on this rank. Collective to make.

    Attributes:
        rows: The owned rows that are held, in order.
        moving: Whether any value is not zero.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, space = equation, equation.space
        self._pieces = []
        for support in equation.supports:
            nodes = support.where.nodes(space)
            nodes = np.sort(nodes[nodes < space.dofmap.index_map.size_local])
            for i, value in enumerate(support.values):
                if value is not None:
                    self._pieces.append(_Piece(support.name, i, nodes, value))
        rows = [equation.components * piece.nodes + piece.component for piece in self._pieces]
        self.rows = np.unique(np.concatenate([np.empty(0, dtype=np.int32), *rows]))
        self._places = [np.searchsorted(self.rows, own) for own in rows]
        self.moving = bool(equation.prescribed)
        if not self.moving:
            return
        self._meetings = [
            (j, k, *np.intersect1d(rows[j], rows[k], return_indices=True)[1:])
            for j, k in combinations(range(len(rows)), 2)
            if self._pieces[j].component == self._pieces[k].component
        ]
        self._x = space.tabulate_dof_coordinates()[:, : equation.dim]
        self._fields = [
            each.symbol
            for each in equation.fields
            if any(depends_on(value, [each.symbol]) for value in equation.prescribed)
        ]
        with together(comm_of(equation.mesh)):
            self._fixed = [self._at_nodes(piece) for piece in self._pieces]
        self._evaluators: dict[int, list[Evaluator]] = {}
        self._largest = 0.0

    def values(self, derivative: int, inputs: Mapping[Expr, ArrayLike], lanes: int) -> Array:
        """Return u, or its derivative in time, in the held rows. Collective.

        `inputs` has the time, and a batch for each signal's symbol and each random field.
        """
        found = self._evaluate(derivative, inputs, lanes)
        held = np.zeros((len(self.rows), lanes))
        for places, values in zip(self._places, found, strict=True):
            held[places] = values
        if derivative == 0 and self._meetings:
            self._refuse_conflicts(found, inputs)
        return held

    def separated(self) -> dict[Expr, Array] | None:
        """Return the held rows as {factor in time: values}, or None if they are no such sum."""
        if not self.moving:
            return {}
        scalars = [scalars_of(piece.value)[0] for piece in self._pieces]
        products = separate(scalars, self._equation.kinds)
        if products is None:
            return None
        found = {time: np.zeros(len(self.rows)) for terms in products for time, _ in terms}
        for places, fixed, terms in zip(self._places, self._fixed, products, strict=True):
            for values in found.values():  # where supports meet, the last one counts
                values[places] = 0.0
            for (time, _), space in terms.items():
                found[time][places] = evaluate([ufl.as_ufl(space)], fixed)[0].ravel()
        return {time: values for time, values in found.items() if not is_zero(time)}

    def check(self) -> None:
        """Refuse supports that disagree where they meet, going by many times. Collective."""
        if not self.moving or not self._meetings:
            return
        rng, nodes = np.random.default_rng(0), len(self._x)
        for time in [0.0, *np.geomspace(1.3e-7, 1.3e3, 21)]:
            inputs = {symbol: rng.uniform(size=(1, 1)) for symbol in self._equation.clock.symbols}
            inputs |= {symbol: np.full((nodes, 1), rng.uniform()) for symbol in self._fields}
            self.values(0, {**inputs, self._equation.clock.time: time}, 1)

    def _evaluate(
        self, derivative: int, inputs: Mapping[Expr, ArrayLike], lanes: int
    ) -> list[Array]:
        clock = self._equation.clock
        if derivative not in self._evaluators:
            self._evaluators[derivative] = []
            for piece, fixed in zip(self._pieces, self._fixed, strict=True):
                value = piece.value
                for _ in range(derivative):
                    value = clock.rate(value)
                leaves = [*clock.symbols, *self._fields, *fixed]
                self._evaluators[derivative].append(Evaluator(scalars_of(value), leaves))
        changing, found = [inputs[symbol] for symbol in clock.symbols], []
        for k, piece in enumerate(self._pieces):
            fields = [np.asarray(inputs[symbol])[piece.nodes] for symbol in self._fields]
            given = [*changing, *fields, *self._fixed[k].values()]
            (values,) = self._evaluators[derivative][k](given)
            found.append(np.broadcast_to(values, (len(piece.nodes), lanes)))
        return found

    def _at_nodes(self, piece: _Piece) -> dict[Expr, Array]:
        """Return the coordinates and the user's Functions at the nodes, with an axis for lanes."""
        mesh, space = self._equation.mesh, self._equation.space
        fixed = {ufl.SpatialCoordinate(mesh): self._x[piece.nodes].T[..., None]}
        for leaf in set(terminals(piece.value)).difference(self._fields, fixed):
            if isinstance(leaf, ufl.classes.GeometricQuantity):
                raise ValueError(f"{piece.name} may depend on x, and not on {type(leaf).__name__}")
            if isinstance(leaf, fem.Function):
                cells = np.flatnonzero(np.isin(space.dofmap.list, piece.nodes).any(axis=1))
                nodal = np.zeros((len(self._x), *leaf.ufl_shape))
                tabulate = Tabulator(mesh, leaf, interpolation_points(space))
                nodal[space.dofmap.list[cells]] = tabulate(cells)
                fixed[leaf] = np.moveaxis(nodal[piece.nodes], 0, -1)[..., None]
        return fixed

    def _refuse_conflicts(self, found: list[Array], inputs: Mapping[Expr, ArrayLike]) -> None:
        comm, equation = comm_of(self._equation.mesh), self._equation
        size = max(abs(values[np.isfinite(values)]).max(initial=0) for values in found)
        # Equal formulas can differ by round-off, even as they pass through zero.
        self._largest = max(self._largest, *comm.allgather(size))
        with together(comm), np.errstate(invalid="ignore"):
            for j, k, ours, theirs in self._meetings:
                apart = abs(found[j][ours] - found[k][theirs]) > 1e-9 * self._largest
                if apart.any():
                    one, other = self._pieces[j], self._pieces[k]
                    point = self._x[one.nodes[ours[apart.any(axis=1)][0]]].tolist()
                    raise ValueError(
                        f"{one.name} and {other.name} prescribe different values of component "
                        f"{one.component} at the point {point}, at t = "
                        f"{np.asarray(inputs[equation.clock.time]):g}. Make them agree there, or "
                        "leave that component of one free with None"
                    )
