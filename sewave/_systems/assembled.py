"""An equation as sparse matrices, and the choice of a solver for each sum of them."""

import functools
import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
from scipy.sparse import bsr_matrix

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._base.parallel import together
from sewave._kernels.kernel import Kernel
from sewave._linalg.algebra import Algebra, NumpyAlgebra, compressed
from sewave._linalg.cholesky import Cholesky
from sewave._linalg.conjugate import ConjugateGradients
from sewave._linalg.constraint import Constrained
from sewave._linalg.costs import Costs
from sewave._linalg.krylov import PetscSolver
from sewave._linalg.mumps import Mumps
from sewave._linalg.vectors import Solver, Terms
from sewave._mesh.layout import empty
from sewave._systems.assembly import Assembly
from sewave._systems.chord import Chord
from sewave._systems.inputs import Values
from sewave._systems.loads import Loads
from sewave._systems.newton import Newton
from sewave._systems.operators import Weights
from sewave._systems.small_chord import MOST_ROWS, SmallChord
from sewave._systems.system import NonlinearSolver, Stage, System


class AssembledSystem(System):
    """Takes all lanes at once if the assembly is compiled, and else leaves each to PETSc.

    Args:
        costs: What to pick the linear solvers by.
        options: The user's PETSc options.

    Attributes:
        users_solver: Whether those choose the linear solver.
    """

    def __init__(
        self, assembly: Assembly, loads: Loads, costs: Costs, options: Mapping[str, object]
    ) -> None:
        super().__init__(assembly, loads)
        self.name = "ensemble" if assembly.compiled else "dolfinx"
        self.constraint = self.operators.constraint
        self.nonlinear = loads.internal is not None
        self.users_solver = any(name.startswith(("ksp_", "pc_", "mat_")) for name in options)
        self._layout, self._costs, self._options = assembly.layout, costs, options
        self._products: dict[str, Callable[[Array], Array]] = {}
        self.algebra = NumpyAlgebra()
        if assembly.compiled:
            with together(self._layout.comm):
                self.algebra = Algebra(self._layout.components, self.lanes)

    @functools.cached_property
    def _drift(self) -> Callable[[Values], list[Array]]:
        return self.assembly.assembler([self.loads.internal])

    def drift(self, values: Values) -> Array:
        return self._drift(values)[0]

    def prepare_drift(self) -> None:
        """Make the drift's assembler now, so that a refusal comes before the run."""
        if self.nonlinear:
            _ = self._drift

    def multiply(self, name: str, batch: Array) -> Array:
        if name not in self._products:
            self._products[name] = self.multiplier(self.operators.matrix(name))
        return self._products[name](batch)

    def multiplier(self, matrix: bsr_matrix) -> Callable[[Array], Array]:
        """Return a function that gives a matrix times a batch, from this rank's cells' part."""
        layout, lanes = self._layout, self.lanes
        if not isinstance(self.algebra, Algebra):
            return lambda x: layout.summed(matrix @ layout.ghosted(x))
        nodes = np.arange(layout.local_rows // layout.components)
        sweep = self.algebra.sweeper(compressed(matrix), nodes)
        return lambda x: layout.summed(
            sweep(layout.ghosted(x), None, empty(layout.local_rows, lanes))
        )

    def _change_medium(self, values: Values) -> None:
        self.take_lane(values, 0)
        try:
            with together(self._layout.comm):
                self.equation.medium.check(self.equation.space)
        except ValueError as error:
            raise LaneFailure(0, str(error)) from None

    def take_lane(self, values: Values, lane: int) -> None:
        """Let all lanes have the matrices of this one."""
        self.operators.take_medium(values, lane)
        self._products.clear()
        self._solvers.clear()
        self._nonlinear_solvers.clear()

    def _method(self, weights: Weights, lanes: int, keep: bool = True) -> str:
        """Return the cheapest kind of solver for a weighted sum of the named matrices."""
        sizes = {name: abs(weight) * self.operators.size(name) for name, weight in weights.items()}
        stiffness = sum(sizes.values()) / sizes["mass"] if sizes.get("mass") else math.inf
        return self._costs.cheapest(stiffness, list(weights) != ["mass"], lanes, keep)

    def _new_solver(self, weights: Weights, keep: bool) -> Solver:
        solver = self._batched(weights, self._method(weights, self.lanes, keep))
        if solver is not None:
            return solver
        matrix, method = self.operators.weighted(weights), self._method(weights, 1, keep)
        by_lane = PetscSolver(matrix, self.constraint, self._layout, method, self._options)
        return Constrained(self.constraint, by_lane)

    def _batched(self, weights: Weights, method: str) -> Solver | None:
        """Return a solver for all lanes at once, unless the user or the matrix rules it out."""
        if not isinstance(self.algebra, Algebra) or self.users_solver or method == "gamg":
            return None
        constraint, matrix = self.constraint, self.operators.weighted(weights)
        with suppress(np.linalg.LinAlgError):
            solver: Solver
            if method == "cholesky":
                blocks = constraint.reduced(matrix).tobsr(matrix.blocksize)
                solver = Cholesky(blocks, constraint.eliminated, self.algebra)
            elif method == "mumps":
                solver = self._mumps(matrix)
            else:
                diagonal = self._layout.summed(matrix.diagonal()[:, None])
                multiply, tolerance = self.multiplier(matrix), self._costs.tolerance
                solver = ConjugateGradients(multiply, self.dots, diagonal, constraint, tolerance)
            return Constrained(constraint, solver)
        return None

    def _mumps(self, matrix: bsr_matrix) -> Mumps:
        """A matrix that treats all components alike, as M does, is factored for one of them."""
        comm, small = self._layout.comm, compressed(matrix)
        nodal = self.constraint.of_nodes(self._layout.components)
        if nodal is not None and all(comm.allgather(small.blocksize[0] == 1)):
            return Mumps(nodal.reduced(small), comm)
        return Mumps(self.constraint.reduced(matrix), comm)

    def newton(self, weights: Weights) -> Newton:
        """Return Newton's method for the present matrices."""
        return Newton(self.operators, weights, self._method(weights, 1), self._options)

    def _new_nonlinear_solver(self, weights: Weights, rate: float) -> NonlinearSolver:
        if not self.assembly.compiled:
            return self.newton(weights)
        method = self._method(weights, self.lanes)
        if method in ("cholesky", "mumps") and self.operators.nonlinearity is None:
            solver = self._batched({**weights, "jacobian": -rate}, method)
            if solver is not None:
                return _LinearStep(self, solver)
        this = weakref.proxy(self)  # a cycle would hold PETSc objects until a garbage collection
        newton = functools.cache(lambda: this.newton(weights))
        small = self.constraint.rows <= MOST_ROWS and self._layout.comm.size == 1
        if small and method == "cholesky" and not self._options and not self.equation.random_medium:
            assert isinstance(self._drift, Kernel)
            return SmallChord(self, self._drift, self.solver(weights), newton)
        return Chord(self, self.solver(weights), newton, self._options)


class _LinearStep:
    """The step of a linear drift, whose slope is in the solver's matrix. It needs no iteration."""

    def __init__(self, system: System, solver: Solver) -> None:
        self._system, self._solver, self.name = weakref.proxy(system), solver, solver.name

    def __call__(
        self, known: Array, stages: Sequence[Stage], guess: Terms
    ) -> tuple[Array, list[Array]]:
        system = self._system
        starts = [system.drift(stage.values) for stage in stages]
        pulls = [(stage.weight, f) for stage, f in zip(stages, starts, strict=True)]
        du = self._solver(system.combine([*pulls, (1.0, known)]))
        change = system.multiply("jacobian", du)
        pairs = zip(stages, starts, strict=True)
        return du, [system.combine([(1.0, f), (stage.u_rate, change)]) for stage, f in pairs]
