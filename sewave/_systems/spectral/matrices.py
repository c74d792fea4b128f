"""The matrices of spectral elements, from the equation's terms, for one medium or one a lane."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import bsr_matrix
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._base.jit import compile_form
from sewave._linalg.nodal import nodal_sum
from sewave._linalg.pool import Pool
from sewave._linalg.vectors import NodalMatrix
from sewave._model.expressions import depends_on
from sewave._model.medium import check_values
from sewave._model.operator_terms import AtPoint, Elasticity, Inertia, Pointwise, refuse
from sewave._systems.inputs import Values
from sewave._systems.operators import Operators
from sewave._systems.spectral.cells import Cells
from sewave._systems.spectral.point_values import PointValues
from sewave._systems.spectral.stiffness import Stiffness

Tables = dict[str, list[Array]]  # as `PointValues` gives them


@dataclass
class Matrix:
    """The sum of a part that couples no two nodes, if any, and of some products that do."""

    nodal: NodalMatrix | None = None
    coupling: list[Callable[[Array], Array]] = field(default_factory=list)
    diagonals: list[Callable[[], Array]] = field(default_factory=list)  # of those products

    def diagonal(self) -> Array | float:
        """Return it to within a small factor, for a preconditioner."""
        nodal = self.nodal.diagonal if self.nodal else 0.0
        return sum((each() for each in self.diagonals), nodal)


class Matrices:
    """Makes all of an equation's matrices, given the values of any random fields. Collective.

    Terms of one kind are summed first, so a matrix costs one pass over the cells at most.
    """

    def __init__(self, operators: Operators, pool: Pool) -> None:
        self._operators, self._layout, self._pool = operators, operators.layout, pool
        equation = operators.equation
        self._cells = Cells(equation.space)
        self._pointwise: dict[str, list[_Blocks]] = {name: [] for name in equation.matrices}
        sums: dict[str, Expr] = {}

        def add(key: str, value: Expr) -> None:
            sums[key] = sums[key] + value if key in sums else value

        for term in equation.operators:
            if isinstance(term, Inertia):
                add(f"density of {term.matrix}", term.density)
            elif isinstance(term, Elasticity):
                moduli = ufl.as_vector([term.factor * each for each in term.medium.moduli()])
                add(f"moduli of {term.matrix}", moduli)
            elif isinstance(term, Pointwise):
                self._pointwise[term.matrix].append(_Blocks(operators, term, pool.lanes))
            elif not isinstance(term, AtPoint):  # which `operators` has assembled
                refuse(term, "spectral elements")
        self._checked = equation.medium.parts() if equation.random_medium else {}
        random = [each.symbol for each in equation.fields]
        self._values = PointValues(self._cells, sums | self._checked, random)

    def __call__(self, values: Values | None) -> dict[str, Matrix]:
        """Return them by name.

        Raises:
            LaneFailure: If a sample's material is out of range.
        """
        layout = self._layout
        fields = [layout.ghosted(values[f], 1) for f in self._values.fields if values is not None]
        tables = self._values(fields)
        self._check(tables)
        mass = self._rows(self._cells.lumped(tables["density of mass"][0]))
        finite = all(np.isfinite(each).all() for each in (mass, *tables["moduli of stiffness"]))
        if layout.comm.allreduce(int(not (finite and (mass > 0).all()))):
            raise ValueError(
                "spectral=True reads the material at the nodes, those on the boundary too, so it "
                "must be finite and have a positive density at each"
            )
        return {name: self._matrix(name, tables, values) for name in self._pointwise}

    def _matrix(self, name: str, tables: Tables, values: Values | None) -> Matrix:
        matrix = Matrix()
        nodal = [blocks(values) for blocks in self._pointwise[name]]
        density, moduli = tables.get(f"density of {name}"), tables.get(f"moduli of {name}")
        lumped = None if density is None else self._cells.lumped(density[0])
        if moduli is not None:  # whose pass takes the diagonal along
            cellwise = Stiffness(self._cells, self._layout, self._pool, moduli, lumped)
            matrix.coupling.append(cellwise)
            matrix.diagonals.append(cellwise.rough_diagonal)
        elif lumped is not None:
            nodal.append(NodalMatrix(self._rows(lumped)))
        points = self._operators.at_points(name)
        if points is not None:
            nodal += self._add_points(matrix, points)
        if nodal:
            total = nodal_sum([(1.0, each) for each in nodal])
            diagonal = np.ascontiguousarray(total.diagonal, self._pool.dtype)
            matrix.nodal = NodalMatrix(diagonal, total.rows, total.coupling)
        return matrix

    def _add_points(self, matrix: Matrix, points: bsr_matrix) -> list[NodalMatrix]:
        """Return terms at nodes as a diagonal. Those between nodes couple the nodes of a cell."""
        layout, entries = self._layout, points.tocoo()
        diagonal = layout.summed(points.diagonal()[:, None])
        if not layout.comm.allreduce(np.count_nonzero(entries.data[entries.row != entries.col])):
            return [NodalMatrix(diagonal)]
        matrix.coupling.append(lambda batch: layout.summed(points @ layout.ghosted(batch)))
        matrix.diagonals.append(lambda: diagonal)
        return []

    def _rows(self, nodes: Array) -> Array:
        """Sum values at the local nodes over the ranks, and give one to each owned row."""
        return self._layout.summed(np.repeat(nodes, self._layout.components, axis=0))

    def _check(self, tables: Tables) -> None:
        if not self._checked:
            return
        fault = None
        if self._fault(tables, slice(None)):
            faults = ((k, self._fault(tables, slice(k, k + 1))) for k in range(self._pool.lanes))
            fault = next((lane, cause) for lane, cause in faults if cause)
        found = [each for each in self._layout.comm.allgather(fault) if each]
        if found:
            raise LaneFailure(*min(found))

    def _fault(self, tables: Tables, lanes: slice) -> str | None:
        chosen = {}
        for name, part in self._checked.items():
            entries = [v if v.shape[2] == 1 else v[..., lanes] for v in tables[name]]
            table = np.stack(np.broadcast_arrays(*entries), -1) if entries[1:] else entries[0]
            chosen[name] = table.reshape(*table.shape[:3], *part.ufl_shape)
        try:
            check_values(chosen, self._cells.dim)
        except ValueError as error:
            return str(error)
        return None


class _Blocks:
    """A pointwise term. The rule is nodal, so each node's block is its rows' sum."""

    def __init__(self, operators: Operators, term: Pointwise, lanes: int) -> None:
        equation = operators.equation
        self._layout = layout = operators.layout
        self._unit = fem.Constant(equation.mesh, np.zeros(equation.u.ufl_shape))
        integrand = term.integrand(self._unit, ufl.TestFunction(equation.space))
        measure, nodes = equation.dx, np.arange(layout.nodes)
        if term.facets is not None:
            measure = equation.ds(term.facets, matrix=True)
            nodes = np.sort(term.facets.nodes(equation.space))
        self._form = compile_form(integrand * measure)
        self._random = [s for s in operators.inputs.symbols if depends_on(integrand, [s])]
        self._sets = lanes if self._random else 1
        owned = nodes[nodes < layout.nodes].astype(np.int64)
        self._rows = layout.components * owned[:, None] + np.arange(layout.components)

    def __call__(self, values: Values | None) -> NodalMatrix:
        blocks = np.stack([self._of_lane(values, lane) for lane in range(self._sets)], axis=-1)
        own = np.einsum("niil->nil", blocks)
        diagonal = np.zeros((self._layout.rows, self._sets))
        diagonal[self._rows] = own
        coupling = blocks * (1 - np.eye(self._layout.components))[..., None]
        largest = abs(coupling).max(axis=(1, 2, 3), initial=0)
        coupled = largest > 1e-13 * abs(own).max(axis=(1, 2), initial=0)
        if not coupled.any():
            return NodalMatrix(diagonal)
        return NodalMatrix(diagonal, self._rows[coupled], coupling[coupled])

    def _of_lane(self, values: Values | None, lane: int) -> Array:
        layout, columns = self._layout, []
        if values is not None:
            values.assign(self._random, lane)
        for unit in np.eye(layout.components):
            layout.assign(self._unit, unit)
            columns.append(layout.assembled(self._form)[self._rows, 0])
        return np.stack(columns, axis=-1)
