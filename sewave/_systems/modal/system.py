"""An equation on its modal basis, where a step's cost does not depend on the mesh."""

import functools
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._linalg.algebra import NumpyAlgebra
from sewave._linalg.constraint import Constraint
from sewave._linalg.costs import Costs
from sewave._linalg.vectors import Outer, Solver, Vector
from sewave._mesh.layout import empty
from sewave._model.expressions import depends_on
from sewave._systems.assembled import AssembledSystem
from sewave._systems.assembly import Assembler, Assembly, Loader
from sewave._systems.chord import Chord
from sewave._systems.inputs import Values
from sewave._systems.loads import Loads, projected
from sewave._systems.modal.basis import followed
from sewave._systems.modal.eigen import Eigensolver
from sewave._systems.modal.linear import LinearSystem
from sewave._systems.modal.newton import DenseNewton
from sewave._systems.modal.projection import Projection
from sewave._systems.operators import Weights
from sewave._systems.system import NonlinearSolver, System, Work

_LOST = 0.05  # share of initial data that the basis may miss, in the norm of the mass


class ModalSystem(System):
    """The rows are the weights of `shapes`. Every rank of a spread mesh has them all.

    Attributes:
        size: The rows that are unknowns, which come first.
        matrices: Dense, by name.
        cubature: What stands in for the drift's pass over the mesh, if anything.
    """

    name = "modal"
    elastic = "elastic"
    shapes: Array

    def __init__(
        self,
        assembly: Assembly,
        costs: Costs,
        options: Mapping[str, object],
        projection: Projection,
    ) -> None:
        super().__init__(assembly, Loads(assembly, split=True))
        self._costs, self._options, self._layout = costs, options, assembly.layout
        self.projection, self.shapes = projection, projection.shapes
        self.size, self.matrices = len(projection.values), dict(projection.matrices)
        rows = np.arange(self.shapes.shape[1])
        self.constraint = Constraint(MPI.COMM_SELF, rows, len(rows), rows[self.size :], {})
        self.algebra = NumpyAlgebra()
        self._tests = self.shapes * (rows < self.size) if len(rows) > self.size else self.shapes
        self._sources = self.loads.tested(self._tests)
        self._warned = False

        # The stiffness holds a linear drift already.
        self.nonlinear = self.operators.nonlinearity is not None
        self.cubature: Callable[[Values], Array] | None = None
        if self.nonlinear:
            self._drift = self._through_mesh([self.loads.internal], self._tests)
        motions, clock = list(self.operators.motion.separated() or ()), self.equation.clock
        self._motions: list[Expr] = []  # the weights of the followers, and then their rates
        if motions:  # whose factors have lost the variable that rates are taken by
            self._motions.append(ufl.replace(ufl.as_vector(motions), {clock.time: clock.t}))

    def multiply(self, name: str, batch: Array) -> Array:
        return self.matrices[name] @ batch

    def weighted(self, weights: Weights) -> Array:
        """Return a sum of the matrices, on the unknowns."""
        free = slice(self.size)
        return np.sum([w * self.matrices[name][free, free] for name, w in weights.items()], axis=0)

    def _new_solver(self, weights: Weights, keep: bool) -> Solver:
        return _Inverse(self.weighted(weights), self.constraint.rows)

    def _new_nonlinear_solver(self, weights: Weights, rate: float) -> NonlinearSolver:
        newton = DenseNewton(self, self.weighted(weights), self._options)
        return Chord(self, self.solver(weights), lambda: newton, self._options)

    def _change_medium(self, values: Values) -> None:
        raise AssertionError("a random medium has no projection")

    def sources(self, values: Values) -> Sequence[Vector]:
        return [self._sources(values)]

    def drift(self, values: Values) -> Array:
        return self.cubature(values) if self.cubature else self._drift(values)[0]

    def loader(self, forms: Sequence[ufl.Form]) -> Loader:
        patterns = self.assembly.separated(forms)
        if patterns is None:
            return self._through_mesh(forms, self._tests)
        pairs = [(projected(self._layout, self._tests, each), each) for each in patterns]
        return lambda values: [Outer(columns, each.weights(values)) for columns, each in pairs]

    def _through_mesh(self, forms: Sequence[ufl.Form], tests: Array) -> Assembler:
        assemble, layout, shapes = self.assembly.assembler(forms), self._layout, self.shapes
        fields = [s for s, kind in self.assembly.kinds.items() if kind == "field"]
        random = self.operators.inputs.samplers
        modal = [s for s in fields if s not in random and any(depends_on(f, [s]) for f in forms)]

        def through(values: Values) -> list[Array]:
            on_mesh = values.plus({symbol: shapes @ values[symbol] for symbol in modal})
            return [layout.total(tests.T @ load) for load in assemble(on_mesh)]

        return through

    def prescribed(self, derivative: int, values: Values) -> Array | None:
        if not self._motions:
            return None
        while len(self._motions) <= derivative:
            self._motions.append(self.equation.clock.rate(self._motions[-1]))
        held = np.zeros((len(self.constraint.held), self.lanes))
        for row, each in enumerate(
            self.operators.inputs.evaluate(self._motions[derivative], values)
        ):
            held[row] = each
        return held

    def work(self, motions: Array) -> Work:
        # On the mesh, only the motion of the held rows matters. Here, letting the modes follow
        # makes the error one of second order, and the modal damping a force within the body.
        linear, basis = LinearSystem(self.operators), self.shapes[:, : self.size]
        if self.loads.mixed or self.nonlinear:  # the basis lacks the static response to these
            with Eigensolver(linear) as solver:
                motions = motions - solver.static(linear.apply("stiffness", motions))
        tests = followed(linear, basis, self.projection.values, motions)
        rows = {
            n: linear.inner(linear.multiply(n, tests), self.shapes) for n in self.equation.matrices
        }
        sources = self.loads.tested(tests)
        drift = self._through_mesh([self.loads.internal], tests) if self.nonlinear else None

        def work(arguments: Mapping[str, Array], values: Values) -> Array:
            total = sum(rows[name] @ batch for name, batch in arguments.items()) - sources(values)
            return total - drift(values)[0] if drift else total

        return work

    @functools.cached_property
    def mesh(self) -> System:
        return AssembledSystem(self.assembly, self.loads, self._costs, self._options)

    def on_mesh(self, batch: Array) -> Array:
        return np.matmul(self.shapes, batch, out=empty(len(self.shapes), batch.shape[1]))

    def from_mesh(self, batch: Array, held: Array | None) -> Array:
        mesh = self.mesh
        weights = self.zeros() if held is None else self.constraint.lift(held)
        relative = batch - self.on_mesh(weights)
        momentum = mesh.multiply("mass", relative)
        own = self._layout.total(self._tests.T @ momentum)
        whole = mesh.dots(batch, mesh.multiply("mass", batch))
        lost = mesh.dots(relative, momentum) - (own**2).sum(axis=0)
        if held is None and (lost > _LOST**2 * whole).any() and not self._warned:
            self._warned = True
            share = np.sqrt(lost / np.where(whole > 0, whole, 1)).max()
            warn_of_run(f"the modal basis misses {share:.0%} of u0 or v0: raise its cut-off")
        return weights + own

    def translate(self, batch: Array, shifts: Sequence[Array]) -> None:
        for row, shift in enumerate(shifts, -len(shifts)):
            batch[row] += np.ravel(shift)


class _Inverse:
    """The inverse of a small matrix on the first rows, and zero on the others."""

    name = "dense"

    def __init__(self, matrix: Array, rows: int) -> None:
        # The modes' scales differ by many orders, which would mislead the pivoting.
        scale = 1 / np.sqrt(abs(np.diag(matrix)))
        self._inverse = np.zeros((rows, rows))
        free = slice(len(matrix))
        self._inverse[free, free] = (
            scale[:, None] * np.linalg.inv(scale[:, None] * matrix * scale) * scale
        )

    def __call__(self, right: Array, guess: Array | None = None) -> Array:
        return self._inverse @ right
