"""Newton's method in SNES, with the exact UFL Jacobian."""

import weakref
from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import spmatrix

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._base.jit import compile_form
from sewave._linalg.krylov import mean_diagonal, tell_rigid_motions, with_defaults
from sewave._linalg.mumps import check_preconditioner
from sewave._linalg.options import configure, reason_name, scoped
from sewave._linalg.vectors import Terms
from sewave._mesh.layout import zeros
from sewave._systems.operators import Operators, Weights
from sewave._systems.system import Stage

SNES_DEFAULTS = {"snes_rtol": 1e-10, "snes_atol": 0.0, "snes_max_it": 100}
ROUND_OFF = 16 * np.finfo(float).eps


class Newton:
    """Solves A du = known + stages(du) for one lane after another. Collective."""

    name = "petsc newton"

    def __init__(
        self, operators: Operators, weights: Weights, method: str, options: Mapping[str, object]
    ) -> None:
        self._equation = equation = operators.equation
        self._layout = layout = operators.layout
        self._constraint = operators.constraint
        self._A = operators.weighted(weights)
        self._scale = mean_diagonal(self._A, layout)  # so that the diagonal is of order 1
        self._linear_diagonal = layout.summed(self._A.diagonal()[:, None])
        self._load = compile_form(equation.body_load)
        self._state = [s for s in (equation.u, equation.v) if equation.forcing_holds(s)]
        self._drawn = [s for s in equation.kinds if equation.forcing_holds(s)]
        self._drawn = [s for s in self._drawn if s not in set(self._state)]
        self._jacobian = _Jacobian(operators, self._A / self._scale)

        self._options = SNES_DEFAULTS | with_defaults(options, layout, method, symmetric=False)
        tell_rigid_motions(self._jacobian.matrix, layout, self._options)
        self._x, self._r = self._jacobian.matrix.createVecs()
        self._snes = PETSc.SNES().create(layout.comm)
        this = weakref.proxy(self)  # a cycle would hold PETSc objects until a garbage collection
        self._snes.setFunction(lambda _, x, r: this.residual(x, r), self._r)
        self._snes.setJacobian(lambda _, x, J, P: this.jacobian(x), self._jacobian.matrix)
        self._snes.setConvergenceTest(lambda _, n, norms: this.converged(n, norms[2]))
        configure(self._snes, self._options)
        # A thin part that bends is stretched by each Newton step, which raises the residual a great
        # deal and is undone by the next. A line search would cut those steps to a crawl.
        self._search = "as configured"
        self._searches = [self._search]
        if equation.extra_stress is not None and not any("snes_" in name for name in options):
            self._searches = ["basic", "bt"]
            self._snes.setDivergenceTolerance(-1)

    def __call__(
        self, known: Array, stages: Sequence[Stage], guess: Terms
    ) -> tuple[Array, list[Array]]:
        return self.of_lanes(known, stages, range(known.shape[1]))

    def of_lanes(
        self, known: Array, stages: Sequence[Stage], lanes: Sequence[int]
    ) -> tuple[Array, list[Array]]:
        """Return du and each stage's f in these lanes."""
        du, *forces = (zeros(*known.shape) for _ in range(1 + len(stages)))
        self._stages = stages
        with scoped(self._options):
            for lane in lanes:
                self._lane = lane
                self._known = self._constraint.restrict(known[:, [lane]])
                if not any(map(self._solve, self._searches)):
                    check_preconditioner(self._snes.getKSP().getPC())
                    raise LaneFailure(lane, f"SNES stopped with {reason_name(self._snes)}")
                du[:, [lane]] = own = self._change(self._x)
                for f, stage in zip(forces, stages, strict=True):
                    f[:, [lane]] = self._f(stage, own)
        return du, forces

    def _solve(self, search: str) -> bool:
        """Solve one lane with a kind of line search, and tell whether that converged."""
        if search != self._search:
            configure(self._snes, {"snes_linesearch_type": search})
            self._search = search
        self._diagonal = self._linear_diagonal
        self._x.set(0.0)
        self._snes.solve(None, self._x)
        return self._snes.getConvergedReason() > 0

    def _change(self, x: PETSc.Vec) -> Array:
        return self._constraint.extend(x.array_r[:, None].copy())

    def _move(self, stage: Stage, du: Array) -> None:
        """Give DOLFINx the values at which a stage takes f."""
        stage.values.assign(self._drawn, self._lane)
        for symbol in self._state:
            rate = stage.u_rate if symbol is self._equation.u else stage.v_rate
            self._layout.assign(symbol, stage.values[symbol][:, self._lane] + rate * du[:, 0])

    def _f(self, stage: Stage, du: Array) -> Array:
        self._move(stage, du)
        return self._layout.assembled(self._load)

    def residual(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        """Set `r` at `x`, and note the sizes that it is measured against."""
        layout, restrict, du = self._layout, self._constraint.restrict, self._change(x)
        force = restrict(np.sum([each.weight * self._f(each, du) for each in self._stages], axis=0))
        linear = restrict(layout.summed(self._A @ layout.ghosted(du)))
        r.array[:] = (linear - self._known - force)[:, 0] / self._scale
        u = self._stages[0].values[self._equation.u][:, [self._lane]]
        parts = np.hstack([self._known, force, self._diagonal * (abs(u) + abs(du))])
        self._sizes = layout.norms(parts) / self._scale

    def jacobian(self, x: PETSc.Vec) -> None:
        """Assemble the Jacobian at `x`."""
        du = self._change(x)
        for stage in self._stages:
            self._move(stage, du)
            factor = -stage.weight / self._scale
            self._jacobian.add(factor * stage.u_rate, factor * stage.v_rate)
        self._jacobian.finish()
        self._diagonal = self._scale * self._jacobian.matrix.getDiagonal().array_r[:, None]

    def converged(self, iteration: int, residual: float) -> int:
        """Test the residual against the step's own terms, so that no unit enters."""
        rtol, atol, _, limit = self._snes.getTolerances()
        known, force, cancelled = self._sizes
        reason = PETSc.SNES.ConvergedReason
        if not np.isfinite(residual):
            return int(reason.DIVERGED_FUNCTION_DOMAIN)
        if residual <= max(rtol * (known + force) + ROUND_OFF * cancelled, atol) < np.inf:
            return int(reason.CONVERGED_FNORM_RELATIVE)
        return int(reason.DIVERGED_MAX_IT if iteration >= limit else reason.ITERATING)


class _Jacobian:
    """A fixed matrix plus slopes of the body load, under the constraint, with a fixed pattern."""

    def __init__(self, operators: Operators, fixed: spmatrix) -> None:
        equation, layout, constraint = operators.equation, operators.layout, operators.constraint
        self._rates = [fem.Constant(equation.mesh, 0.0) for _ in range(2)]
        slope = operators.slope(dict(zip([equation.u, equation.v], self._rates, strict=True)))
        self._form = None if slope is None else compile_form(slope)
        own = constraint.reduced(fixed).tocoo()
        rows, columns = [layout.numbers()[own.row]], [own.col]
        self._fixed = own.data
        if self._form is not None:
            self._slope = fem.create_matrix(self._form)
            slopes = self._slope.to_scipy(ghosted=True).tocoo()
            self._local = slopes.col < layout.local_rows  # only other ranks fill the rest
            found = constraint.entries(slopes.row[self._local], slopes.col[self._local])
            rows.append(found[0])
            columns.append(found[1])
            self._spread = found[2]

        shape = (layout.rows, own.shape[1])
        self.matrix = PETSc.Mat().create(layout.comm)
        self.matrix.setSizes((shape, shape), layout.components)
        self.matrix.setType("aij")
        self.matrix.setUp()

        # Entries that share a place are summed here. Some of the rows are other ranks'.
        width = self.matrix.getSize()[1]
        keys = np.concatenate(rows).astype(np.int64) * width + np.concatenate(columns)
        places, self._places = np.unique(keys, return_inverse=True)
        filled, starts = np.unique(places // width, return_index=True)
        pattern = np.r_[starts, len(places)], places % width, filled
        self._starts, self._columns, self._rows = (each.astype(PETSc.IntType) for each in pattern)

    def add(self, u_rate: float, v_rate: float) -> None:
        """Add the slope at the symbols' present values."""
        if self._form is not None:
            self._rates[0].value, self._rates[1].value = u_rate, v_rate
            fem.assemble_matrix(self._slope, self._form)

    def finish(self) -> None:
        """Put the sum in `matrix`, and start the next."""
        values = self._fixed
        if self._form is not None:
            values = np.r_[values, self._spread @ self._slope.data[self._local]]
            self._slope.data[:] = 0.0
        sums = np.bincount(self._places, values, len(self._columns))
        if self.matrix.assembled:
            self.matrix.zeroEntries()
        self.matrix.setValuesIJV(self._starts, self._columns, sums, addv=True, rowmap=self._rows)
        self.matrix.assemble()
