"""Spectral elements, whose products and explicit solves need no assembled matrix."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from sewave._base.checks import Array
from sewave._base.parallel import together
from sewave._linalg.conjugate import ConjugateGradients
from sewave._linalg.constraint import Constrained
from sewave._linalg.costs import Costs
from sewave._linalg.nodal import Diagonals, NodalSolver, Scaled, nodal_sum
from sewave._linalg.pool import Pool
from sewave._linalg.vectors import NodalMatrix, NodalProduct, Solver, Sum, Terms
from sewave._systems.assembled import AssembledSystem
from sewave._systems.assembly import Assembly
from sewave._systems.chord import Chord, Fallback
from sewave._systems.inputs import Values
from sewave._systems.loads import Loads
from sewave._systems.newton import Newton
from sewave._systems.operators import Weights
from sewave._systems.spectral.matrices import Matrices, Matrix
from sewave._systems.spectral.recoil import Recoil
from sewave._systems.spectral.stiffness import Stiffness
from sewave._systems.system import NonlinearSolver, Stage, System

_MOST_ASSEMBLED = 2e7  # entries on a rank of a matrix that is not that of an implicit step


class SpectralSystem(System):
    """Each lane may have its own medium. Sparse matrices are assembled only for implicit solves.

    Args:
        explicit: Whether the steps solve with no K, so that no memory was set aside for matrices.
        single: Whether batches hold floats.
    """

    name = "ensemble"

    def __init__(
        self,
        assembly: Assembly,
        loads: Loads,
        costs: Costs,
        options: Mapping[str, object],
        explicit: bool,
        single: bool = False,
    ) -> None:
        super().__init__(assembly, loads)
        self._costs, self._options, self._single = costs, options, single
        self._sparse = sparse = AssembledSystem(assembly, loads, costs, options)
        sparse.prepare_drift()
        self.constraint, self.algebra = sparse.constraint, sparse.algebra
        self.nonlinear = sparse.nonlinear
        random, layout = self.equation.random_medium, assembly.layout
        self._per_lane = random and self.lanes > 1
        large = costs.sparsity.entries * costs.components**2 > _MOST_ASSEMBLED
        self._iterates = self._per_lane or (explicit and large and not sparse.users_solver)

        pool = Pool(layout.rows, self.lanes, single)
        with together(layout.comm):
            self._diagonals = Diagonals(pool)
        ghosted = pool if layout.serial else Pool(layout.local_rows, self.lanes, single)
        self._new_matrices = Matrices(self.operators, ghosted)
        self._matrices: dict[str, Matrix] = {} if random else self._new_matrices(None)
        self._recoils: dict[float, Recoil] = {}

    def _change_medium(self, values: Values) -> None:
        self._matrices.clear()
        self._recoils.clear()
        self._matrices = self._new_matrices(values)
        self._sparse.take_lane(values, 0)

    def drift(self, values: Values) -> Array:
        return self._sparse.drift(values)

    def combine(self, terms: Terms) -> Array:
        return self._diagonals.sum([Scaled(*term) for term in terms])

    def combine_lanes(self, terms: Sequence[tuple[Array, Array]]) -> Array:
        return self._diagonals.sum([Scaled(1.0, batch, weights) for weights, batch in terms])

    def total(self, right: Sum) -> Array:
        return self._diagonals.total(right)

    def dots(self, a: Array, b: Array | NodalProduct) -> Array:
        if not isinstance(b, NodalProduct):
            return self.over_ranks(self._diagonals.dots(a, b))
        if b.matrix.coupling is not None:
            return self.dots(a, self.total([(1.0, b)]))
        return self.over_ranks(self._diagonals.dots(a, b.batch, b.matrix.diagonal))

    def _nodal(self, name: str) -> NodalMatrix | None:
        """Return the named matrix if it couples no two nodes."""
        matrix = self._matrices.get(name)
        return matrix.nodal if matrix and not matrix.coupling else None

    def product(self, name: str, batch: Array) -> Array | NodalProduct:
        nodal = self._nodal(name)
        return self.multiply(name, batch) if nodal is None else NodalProduct(nodal, batch)

    def multiply(self, name: str, batch: Array) -> Array:
        if name not in self.equation.matrices:
            return self._sparse.multiply(name, batch)
        matrix = self._matrices[name]
        products = [multiply(batch) for multiply in matrix.coupling]
        if matrix.nodal is None and len(products) == 1:
            return products[0]
        nodal = [] if matrix.nodal is None else [NodalProduct(matrix.nodal, batch)]
        return self.total([*((1.0, x) for x in products), *((1.0, x) for x in nodal)])

    def _nodal_sum(self, weights: Weights) -> NodalMatrix | None:
        """Return a sum of matrices if it couples no two nodes, even under the constraint."""
        parts = [(weight, self._nodal(name)) for name, weight in weights.items()]
        nodal = [(weight, matrix) for weight, matrix in parts if matrix]
        if len(nodal) < len(parts):
            return None
        total, constraint = nodal_sum(nodal), self.constraint
        if not constraint.tied:
            return total
        diagonal = all(constraint.comm.allgather(total.coupling is None))
        return total if diagonal and constraint.copies_only else None

    def _new_solver(self, weights: Weights, keep: bool) -> Solver:
        nodal = self._nodal_sum(weights)
        if nodal is not None:
            return NodalSolver(self._diagonals, nodal, self.constraint)
        if self._single:
            raise ValueError(
                'precision="single" needs steps that only divide by a diagonal: take Verlet or '
                "LaxWendroff, with no stiffness-proportional damping, no slanted roller, and any "
                "attachment at a node"
            )
        if not self._iterates:
            return self._sparse.solver(weights, keep)

        def multiply(batch: Array) -> Array:
            return self.total([(w, self.product(name, batch)) for name, w in weights.items()])

        diagonal = np.asarray(sum(w * self._matrices[n].diagonal() for n, w in weights.items()))
        tolerance = self._costs.tolerance
        solver = ConjugateGradients(multiply, self.dots, diagonal, self.constraint, tolerance)
        return Constrained(self.constraint, solver)

    def solve(
        self, weights: Weights, right: Sum, guess: Array | None = None, plus: Terms = ()
    ) -> Array:
        solver = self.solver(weights)
        if isinstance(solver, NodalSolver):
            return solver.fused(right, plus)
        solution = solver(self.total(right), guess)
        return self.combine([*plus, (1.0, solution)]) if plus else solution

    def recoil(self, share: float, weight: float, batch: Array) -> Array:
        mass, dashpots = self._nodal("mass"), self._nodal("dashpots")
        stiffness = self._matrices[self.equation.instant]
        cellwise, *others = stiffness.coupling
        assert isinstance(cellwise, Stiffness)
        if mass is None or dashpots is None or others or self.constraint.tied:
            return super().recoil(share, weight, batch)
        if share not in self._recoils:
            layout, held = self.assembly.layout, self.constraint.held
            parts = cellwise, stiffness.nodal, mass, dashpots
            self._recoils[share] = Recoil(layout, *parts, held, share)
        self._recoils[share](weight, batch)
        return batch

    def _new_nonlinear_solver(self, weights: Weights, rate: float) -> NonlinearSolver:
        if self._single:
            raise ValueError(
                'precision="single" has too few digits to iterate on a drift that depends on u: '
                "take Verlet, which does not iterate"
            )
        if not self._iterates and self._nodal_sum(weights) is None:
            return self._sparse.nonlinear_solver(weights, rate)
        sparse, per_lane = self._sparse, self._per_lane

        def newton() -> Fallback:
            return _NewtonByLane(sparse, weights) if per_lane else sparse.newton(weights)

        return Chord(self, self.solver(weights), functools.cache(newton), self._options)

    @property
    def mesh(self) -> System:
        return self._in_double if self._single else self

    @functools.cached_property
    def _in_double(self) -> System:
        return SpectralSystem(self.assembly, self.loads, self._costs, self._options, explicit=True)

    def on_mesh(self, batch: Array) -> Array:
        return batch.astype(float, copy=False)


class _NewtonByLane:
    """Newton's method, with each lane's own matrices."""

    def __init__(self, sparse: AssembledSystem, weights: Weights) -> None:
        self._sparse, self._weights = sparse, weights
        self._solvers: dict[int, Newton] = {}

    def of_lanes(
        self, known: Array, stages: Sequence[Stage], lanes: Sequence[int]
    ) -> tuple[Array, list[Array]]:
        found = np.zeros((1 + len(stages), *known.shape))
        for lane in lanes:
            if lane not in self._solvers:
                self._sparse.take_lane(stages[0].values, lane)
                self._solvers[lane] = self._sparse.newton(self._weights)
            du, forces = self._solvers[lane].of_lanes(known, stages, [lane])
            found += [du, *forces]
        return found[0], list(found[1:])
