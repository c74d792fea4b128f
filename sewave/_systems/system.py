"""What the time loop asks of an equation in space. Assembled, spectral and modal systems answer."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
import ufl

from sewave._base.checks import Array
from sewave._linalg.algebra import Algebra, NumpyAlgebra
from sewave._linalg.constraint import Constraint
from sewave._linalg.vectors import FewRows, NodalProduct, Outer, Solver, Sum, Terms, Vector
from sewave._mesh.layout import zeros
from sewave._systems.assembly import Assembly, Loader
from sewave._systems.inputs import Draw, Values
from sewave._systems.loads import Loads
from sewave._systems.operators import Weights

# Takes what each matrix acts on, by name, and the values of f. Gives (motions, lanes).
Work = Callable[[Mapping[str, Array], Values], Array]


class Stage(NamedTuple):
    """weight f(u + u_rate du, v + v_rate du), where `values` has the time, u and any v."""

    weight: float
    values: Values
    u_rate: float
    v_rate: float = 0.0


class NonlinearSolver(Protocol):
    """Solves A du = known + the sum of some stages, for one matrix A."""

    name: str

    def __call__(
        self, known: Array, stages: Sequence[Stage], guess: Terms
    ) -> tuple[Array, list[Array]]:
        """Return du and each stage's f, given a guess at the sum of the stages."""


class System(ABC):
    """Matrices and loads that act on batches of shape (rows, lanes). Collective.

    Attributes:
        name: The backend that results report.
        constraint: On its own rows.
        shapes: If its rows are no nodal values, the field on the mesh that each stands for.
        elastic: The name of the matrix of the elastic energy.
        nonlinear: Whether `drift` gives anything.
    """

    name: str
    constraint: Constraint
    algebra: Algebra | NumpyAlgebra
    nonlinear: bool
    shapes: Array | None = None
    elastic = "stiffness"

    def __init__(self, assembly: Assembly, loads: Loads) -> None:
        self.assembly, self.loads, self.lanes = assembly, loads, assembly.lanes
        self.operators = assembly.operators
        self.equation = assembly.operators.equation
        self._solvers: dict[object, Solver] = {}
        self._nonlinear_solvers: dict[object, NonlinearSolver] = {}
        self._solved_columns: dict[object, tuple[Array, Array]] = {}
        self._medium_of: Draw | None = None

    # Sums and products.

    def zeros(self) -> Array:
        return zeros(self.constraint.rows, self.lanes)

    def combine(self, terms: Terms) -> Array:
        """Return a weighted sum as a new batch."""
        return self.algebra.combine(terms)

    def combine_lanes(self, terms: Sequence[tuple[Array, Array]]) -> Array:
        """Return a sum of batches with a weight for each lane."""
        return np.sum([weights * batch for weights, batch in terms], axis=0)

    def total(self, right: Sum) -> Array:
        """Return a weighted sum of any vectors as a new batch."""
        terms, few = [], []
        for weight, vector in right:
            if isinstance(vector, FewRows):
                few.append((weight, vector))
            else:
                assert not isinstance(vector, NodalProduct)  # only who makes one gets one
                terms.append((weight, vector.batch if isinstance(vector, Outer) else vector))
        total = self.combine(terms) if terms else self.zeros()
        for weight, (rows, values) in few:
            total[rows] += weight * values
        return total

    def dots(self, a: Array, b: Array | NodalProduct) -> Array:
        """Return the dot product of each lane."""
        assert not isinstance(b, NodalProduct)
        return self.over_ranks(self.algebra.dots(a, b))

    def gaps(self, a: Array, b: Array) -> Array:
        """Return the norms of a - b and of b in each lane, as two rows."""
        return np.sqrt(self.over_ranks(self.algebra.gaps(a, b)))

    def over_ranks(self, values: Array) -> Array:
        """Sum over the ranks that share the rows, in place."""
        if self.constraint.comm.size > 1:
            self.constraint.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    @abstractmethod
    def multiply(self, name: str, batch: Array) -> Array:
        """Return the named matrix times a batch."""

    def product(self, name: str, batch: Array) -> Array | NodalProduct:
        """Return the same, or what stands for it in a sum."""
        return self.multiply(name, batch)

    # Solving.

    def solver(self, weights: Weights, keep: bool = True) -> Solver:
        """Return one for a weighted sum of the named matrices. `keep` is for many solves."""
        key = _key(weights)
        if key in self._solvers:
            return self._solvers[key]
        solver = self._new_solver(weights, keep)
        if keep:
            self._solvers[key] = solver
        return solver

    @abstractmethod
    def _new_solver(self, weights: Weights, keep: bool) -> Solver: ...

    def solve(
        self, weights: Weights, right: Sum, guess: Array | None = None, plus: Terms = ()
    ) -> Array:
        """Return the solution for a right side, plus a sum of batches."""
        solver = self.solver(weights)
        patterns = [(weight, vector) for weight, vector in right if isinstance(vector, Outer)]
        if right and len(patterns) == len(right):  # then so is the solution a sum of patterns
            solved = [(weight, self._solved(weights, load)) for weight, load in patterns]
            return self.combine([*plus, *solved])
        if plus and len(right) == 1 and isinstance(right[0][1], np.ndarray):
            return self.combine([*plus, (right[0][0], solver(right[0][1]))])
        solution = solver(self.total(right), guess)
        return self.combine([*plus, (1.0, solution)]) if plus else solution

    def _solved(self, weights: Weights, load: Outer) -> Array:
        key = _key(weights), id(load.columns)
        if key not in self._solved_columns:
            solver = self.solver(weights)

            def exactly(right: Array) -> Array:
                """A second pass makes it exact, even if the solver iterates."""
                first = solver(right)
                rest = self.combine([(1.0, right), *self._minus_product(weights, first)])
                return first + solver(rest)

            self._solved_columns[key] = load.columns, self.solutions(exactly, load.columns)
        return Outer(self._solved_columns[key][1], load.amplitudes).batch

    def solutions(self, solver: Callable[[Array], Array], columns: Array) -> Array:
        """Solve for any number of right sides, a batch at a time."""
        found = []
        for start in range(0, columns.shape[1], self.lanes):
            some, right = columns[:, start : start + self.lanes], self.zeros()
            right[:, : some.shape[1]] = some
            found.append(solver(right)[:, : some.shape[1]])
        return np.hstack(found)

    def lift(self, weights: Weights, held: Array) -> tuple[Array, Terms]:
        """Return a batch that has these values in the held rows, and its part in a right side.

        If x is zero in those rows, (weighted sum of matrices) (lift + x) = b makes the sum times x
        equal to b plus these terms.
        """
        lift = self.constraint.lift(held)
        return lift, self._minus_product(weights, lift)

    def _minus_product(self, weights: Weights, batch: Array) -> Terms:
        return [(-weight, self.multiply(name, batch)) for name, weight in weights.items()]

    def recoil(self, share: float, weight: float, batch: Array) -> Array:
        """Return x + weight (M + share C)^-1 C M^-1 K x, for the dashpots C. It may use up x."""
        elastic = self.solve({"mass": 1.0}, [(1.0, self.multiply(self.equation.instant, batch))])
        drag = [(weight, self.product("dashpots", elastic))]
        return self.solve({"mass": 1.0, "dashpots": share}, drag, plus=[(1.0, batch)])

    def nonlinear_solver(self, weights: Weights, rate: float) -> NonlinearSolver:
        """Return one for stages whose weights times their `u_rate`s sum to `rate`."""
        key = _key(weights), rate
        if key not in self._nonlinear_solvers:
            self._nonlinear_solvers[key] = self._new_nonlinear_solver(weights, rate)
        return self._nonlinear_solvers[key]

    @abstractmethod
    def _new_nonlinear_solver(self, weights: Weights, rate: float) -> NonlinearSolver: ...

    def moved(self, stage: Stage, du: Array) -> Values:
        """Return the values at which a stage takes f."""
        equation, values, state = self.equation, stage.values, {}
        for symbol, rate in (equation.u, stage.u_rate), (equation.v, stage.v_rate):
            if rate:
                state[symbol] = self.combine([(1.0, values[symbol]), (rate, du)])
        return values.plus(state)

    # Loads.

    def sources(self, values: Values) -> Sequence[Vector]:
        """Return the parts of f that are free of u and v."""
        return self.loads(values)

    @abstractmethod
    def drift(self, values: Values) -> Array:
        """Return the rest of f."""

    def loader(self, forms: Sequence[ufl.Form]) -> Loader:
        """Return a function that assembles some more linear forms."""
        return self.assembly.loader(forms)

    def prescribed(self, derivative: int, values: Values) -> Array | None:
        """Return u, v or the acceleration in the held rows; None if the supports are all at 0."""
        motion = self.operators.motion
        return motion.values(derivative, values, self.lanes) if motion.moving else None

    def work(self, motions: Array) -> Work:
        """Return what gives the work of the unbalanced forces on some motions of the mesh."""
        rows = np.flatnonzero(motions.any(axis=1))
        tests = motions[rows].T

        def work(arguments: Mapping[str, Array], values: Values) -> Array:
            forces: list[tuple[float, Vector]] = [(-1.0, load) for load in self.sources(values)]
            forces += [(1.0, self.product(name, batch)) for name, batch in arguments.items()]
            if self.nonlinear:
                forces.append((-1.0, self.drift(values)))
            return self.over_ranks(tests @ self.total(forces)[rows])

        return work

    def take_medium(self, values: Values) -> None:
        """Let the matrices be those of these samples' random materials.

        Raises:
            LaneFailure: If a sample's material is out of range.
        """
        if self.equation.random_medium and values.draw is not self._medium_of:
            self._medium_of = None
            self._solvers.clear()
            self._nonlinear_solvers.clear()
            self._solved_columns.clear()
            self._change_medium(values)
            self._medium_of = values.draw

    @abstractmethod
    def _change_medium(self, values: Values) -> None: ...

    # The way to the mesh and back.

    @property
    def mesh(self) -> "System":
        """The same equation on all nodes and in double precision, which is most often this."""
        return self

    def on_mesh(self, batch: Array) -> Array:
        """Return the nodal values that a batch stands for."""
        return batch

    def from_mesh(self, batch: Array, held: Array | None) -> Array:
        """Return the batch that is nearest to some nodal values, with these held rows."""
        return batch

    def translate(self, batch: Array, shifts: Sequence[Array]) -> None:
        """Move the whole body by this much along each axis, in place."""
        for axis, shift in enumerate(shifts):
            batch[axis :: len(shifts)] += shift


def _key(weights: Weights) -> object:
    return _rounded(tuple(weights.items()))


@functools.lru_cache(maxsize=256)
def _rounded(weights: tuple[tuple[str, float], ...]) -> object:
    """Weights that differ by round-off share a solver."""
    return frozenset((name, f"{weight:.14e}") for name, weight in weights)
