"""The equation's matrices, assembled by DOLFINx, and its constraint."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from scipy.sparse import bsr_matrix
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from sewave._base.jit import compile_form
from sewave._linalg.constraint import Constraint
from sewave._linalg.krylov import mean_diagonal
from sewave._mesh.layout import Layout
from sewave._mesh.points import point_matrix
from sewave._model.equation import Equation
from sewave._model.expressions import depends_on, is_affine, is_zero
from sewave._model.motion import Motion
from sewave._model.operator_terms import AtPoint, IntegralTerm, refuse
from sewave._model.ties import ties_of
from sewave._systems.inputs import Inputs, Values

Weights = Mapping[str, float]  # of the named matrices in a sum


class Operators:
    """The matrices of a run's own equation by name, each assembled when it is first needed.

    Besides the equation's there are the drift's "jacobian", and the norms "l2" and "h1".

    Attributes:
        motion: The supports' values.
        constraint: The supports and the ties.
        inputs: The symbols that differ between lanes.
    """

    def __init__(self, equation: Equation) -> None:
        for term in equation.operators:
            if not isinstance(term, IntegralTerm | AtPoint):
                refuse(term, "assembled matrices")
        self.equation = equation
        self.layout = layout = Layout(equation.space)
        self.motion = Motion(equation)
        held = self.motion.rows
        ties = ties_of(equation, held)
        self.constraint = Constraint(layout.comm, layout.numbers(), layout.rows, held, ties)
        self.inputs = Inputs(equation, layout)
        self._compiled: dict[str, fem.Form | None] = {}
        self._matrices: dict[str, bsr_matrix] = {}
        self._at_points: dict[str, bsr_matrix | None] = {}

    def form(self, name: str) -> ufl.Form | None:
        """Return the integrals of a matrix, if it has any."""
        space = self.equation.space
        w, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
        if name == "l2":
            return ufl.inner(w, psi) * ufl.dx
        if name == "h1":
            return ufl.inner(ufl.grad(w), ufl.grad(psi)) * ufl.dx
        if name == "jacobian":
            return self.slope({self.equation.u: 1})
        return self.equation.form(name)

    def slope(self, rates: Mapping[Expr, Expr | float]) -> ufl.Form | None:
        """Return the derivative of the body load, if u and v change at these rates."""
        load, w = self.equation.body_load, ufl.TrialFunction(self.equation.space)
        integrals = []
        for symbol, rate in rates.items():
            if depends_on(load, [symbol]):
                form = rate * expand_derivatives(ufl.derivative(load, symbol, w))
                integrals += [each for each in form.integrals() if not is_zero(each.integrand())]
        return ufl.Form(integrals) if integrals else None

    def matrix(self, name: str) -> bsr_matrix:
        """Return this rank's cells' part of a matrix, with ghosts and with no row held."""
        if name not in self._matrices:
            matrix, points = self._integrals(name), self.at_points(name)
            self._matrices[name] = matrix if points is None else matrix + points
        return self._matrices[name]

    def _integrals(self, name: str) -> bsr_matrix:
        if name not in self._compiled:
            form = self.form(name)
            self._compiled[name] = None if form is None else compile_form(form)
        size, shape = self.layout.components, (self.layout.local_rows,) * 2
        if self._compiled[name] is None:
            return bsr_matrix(shape, blocksize=(size, size))
        blocks = fem.assemble_matrix(self._compiled[name]).to_scipy(ghosted=True).copy()
        blocks.eliminate_zeros()  # among them all columns that only other ranks fill
        data = blocks.data.reshape(-1, size, size)
        return bsr_matrix((data, blocks.indices, blocks.indptr), shape=shape)

    def at_points(self, name: str) -> bsr_matrix | None:
        """Return the part of `matrix` that comes from terms at points, if there are any."""
        if name not in self._at_points:
            terms = [term for term in self.equation.operators if term.matrix == name]
            points = [term for term in terms if isinstance(term, AtPoint)]
            self._at_points[name] = self._of_points(points) if points else None
        return self._at_points[name]

    def _of_points(self, terms: list[AtPoint]) -> bsr_matrix:
        size = self.layout.components
        basis = point_matrix(self.layout.space, [term.point for term in terms], "an attachment")
        basis.data[abs(basis.data) < 1e-9] = 0.0  # so that a point at a node couples no others
        basis.eliminate_zeros()
        values = scipy.sparse.kron(basis, np.eye(size), format="csr")
        diagonal = scipy.sparse.diags(np.concatenate([term.values for term in terms]))
        return (values.T @ diagonal @ values).tobsr((size, size))

    def take_medium(self, values: Values, lane: int) -> None:
        """Let the matrices be those of one lane's random fields."""
        values.assign(self.inputs.samplers, lane)
        self._matrices = {name: m for name, m in self._matrices.items() if name in ("l2", "h1")}

    def weighted(self, weights: Weights) -> bsr_matrix:
        """Return a weighted sum of such matrices."""
        first, *rest = (weight * self.matrix(name) for name, weight in weights.items())
        return sum(rest, first)

    def size(self, name: str) -> float:
        """Return the mean size of a matrix's diagonal entries."""
        return mean_diagonal(self.matrix(name), self.layout)

    @property
    def has_fixed_slope(self) -> bool:
        """Whether the drift's derivative in u is the same at all times and in all samples."""
        equation, slope = self.equation, self.form("jacobian")
        changing = [*equation.clock.symbols, *(each.symbol for each in equation.fields)]
        return slope is None or not depends_on(slope, changing)

    @cached_property
    def nonlinearity(self) -> str | None:
        """Why the body load is not a load plus a fixed symmetric matrix times u, if it is not."""
        equation, slope = self.equation, self.form("jacobian")
        for name, part in zip(["drift", "extra_stress"], equation.forcing, strict=False):
            if not is_affine(part, [equation.u, equation.v]):
                return (
                    f"the {name} is nonlinear in {'v' if depends_on(part, [equation.v]) else 'u'}"
                )
        if equation.forcing_holds(equation.v):
            return "the drift's dependence on v is not a fixed symmetric damping"
        if slope is None:
            return None
        if depends_on(slope, equation.clock.symbols):
            return "the drift's stiffness changes with time or between samples"
        if equation.holds_random_field([slope]):
            return "a RandomField gives each sample its own matrices"
        # Asymmetry may cancel between cells, or lie in held rows alone, so probe the whole.
        layout, constraint = self.layout, self.constraint
        random = np.random.default_rng(layout.comm.rank).standard_normal((layout.rows, 4))
        probes = layout.ghosted(constraint.extend(random))
        products = layout.total(probes.T @ (self.matrix("jacobian") @ probes))
        if abs(products - products.T).max() > 1e-12 * abs(products).max():
            return "the drift's stiffness is not symmetric"
        return None
