"""Initial data brought into the finite element space."""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr

from sewave._base.checks import Array, finite_array
from sewave._base.compat import interpolation_points
from sewave._base.jit import Tabulator, compile_form
from sewave._base.parallel import together
from sewave._mesh.bodies import all_held
from sewave._mesh.spaces import new_function
from sewave._model.equation import Sampled, lagrange_space
from sewave._model.expressions import is_zero
from sewave._model.operator_terms import Elasticity, IntegralTerm
from sewave._model.sources import RandomData
from sewave._noise.path import INITIAL_U, INITIAL_V
from sewave._systems.inputs import Values
from sewave._systems.system import System

STREAMS = {"u0": INITIAL_U, "v0": INITIAL_V}
_CELLS_AT_ONCE = 20_000


class InitialData:
    """u0 or v0 of an equation, for any batch of samples. Collective.

    Attributes:
        method: "ritz", "l2" or "interpolate".
        source: For data that are not random, the nodal values or the projection's right side.
    """

    def __init__(self, name: str, system: System) -> None:
        self._name, self._owner = name, system
        self._operators, self._layout = system.operators, system.operators.layout
        self._equation = equation = system.equation
        data = getattr(equation.initial, name)
        self._data = self._field = None if isinstance(data, str) else data  # "static" is solved for
        self._cells = np.arange(len(equation.space.dofmap.list), dtype=np.int32)
        projection = equation.initial.projection
        self.method = "l2" if (name, projection) == ("v0", "ritz") else projection
        self.source = np.zeros(self._layout.rows)
        self._zero = self._data is None or is_zero(self._data)
        self._random = not self._zero and (
            isinstance(self._data, RandomData)
            or (isinstance(self._data, Expr) and equation.holds_random_field([self._data]))
            or (equation.random_medium and self.method != "interpolate")
        )
        self._fixed: Array | None = None
        self._shift = fem.Constant(equation.mesh, 0.0)
        if self._zero:
            return
        if not isinstance(self._data, Expr) or self._may_jump():
            # These are projected by way of a richer space, whose own error is of higher order.
            degree = equation.degree + (0 if self.method == "interpolate" else 2)
            self._field = new_function(lagrange_space(equation.mesh, degree, equation.u.ufl_shape))
        self._right = self._prepare()
        if not self._random:
            self._weights()
            self.source = self._source(self._data)
            del self._field, self._right

    def __call__(self, values: Values) -> Array:
        """Return the data of these samples, with the supports' values in the held rows."""
        system = self._owner
        if self._fixed is not None:
            return self._fixed
        held = system.prescribed(int(self._name == "v0"), values)
        at_rest = held is None or not system.constraint.comm.allreduce(int(held.any()))
        if self._zero and at_rest:
            batch = system.zeros()
        else:
            batch = system.from_mesh(self._on_mesh(values), held)
        if held is None and not self._random:
            self._fixed = batch
        return batch

    @property
    def _system(self) -> System:
        return self._owner.mesh

    def _on_mesh(self, values: Values) -> Array:
        system = self._system
        system.take_medium(values)
        held, batch = system.prescribed(int(self._name == "v0"), values), system.zeros()
        if self._zero and held is not None and self.method == "ritz" and not self._regular:
            return self._equilibrium(held)
        weights = self._weights()
        if self._random:
            for lane in range(system.lanes):
                values.assign(self._operators.inputs.samplers, lane)
                batch[:, lane] = self._source(self._sample(values, lane))
        elif held is not None:
            batch[:] = self.source[:, None]
        else:  # one lane is enough
            batch[:, 0] = self.source
            batch[:] = self._solve(weights, batch, None, keep=self.method == "l2")[:, :1]
            return batch
        return self._solve(weights, batch, held, keep=True)

    def _equilibrium(self, held: Array) -> Array:
        """Solve K u = 0 for these support values, with no part in the free rigid motions.

        A weak foundation makes K regular, and moving it to each solution takes its effect away.
        """
        system, weights = self._system, self._weights()
        weights["mass"] *= 1e-6
        u = self._solve(weights, system.zeros(), held, keep=True)
        for _ in range(100):
            last, pull = u, weights["mass"] * system.multiply("mass", u)
            u = self._solve(weights, pull, held, keep=True)
            if (self._layout.norms(u - last) <= 1e-7 * self._layout.norms(u)).all():
                break
        return u

    def _sample(self, values: Values, lane: int) -> Expr | Sampled:
        data, batch = self._data, values.draw.batch
        if not isinstance(data, RandomData):
            return data
        # Each call starts from the same state.
        generator = functools.partial(batch.generator, lane, self._name, STREAMS[self._name])
        return Sampled(lambda x: data.function(x, generator()))

    def _may_jump(self) -> bool:
        """Tell whether a Ritz projection would miss something: UFL's gradient sees no jumps."""
        if self.method != "ritz":
            return False
        if any(f.ufl_element() not in ufl.H1 for f in extract_coefficients(self._data)):
            raise ValueError(
                f"{self._name} holds a discontinuous Function, which has no Ritz projection: "
                'pass projection="l2"'
            )
        return bool(extract_type(self._data, ufl.classes.Condition))

    def _prepare(self) -> Tabulator | fem.Form:
        equation = self._equation
        if self.method == "interpolate":
            return Tabulator(equation.mesh, self._field, interpolation_points(equation.space))
        psi, field = ufl.TestFunction(equation.space), self._field
        form = equation.form("mass", field, psi, equation.dx)
        if self.method == "ritz":
            form = self._shift * form
            uniform = not ufl.domain.extract_domains(field)  # UFL has no gradient of bare numbers
            for term in equation.operators:
                if term.matrix != "stiffness" or not isinstance(term, IntegralTerm):
                    continue
                if not (uniform and isinstance(term, Elasticity)):
                    measure = equation.dx if term.facets is None else equation.ds(term.facets)
                    form += term.integrand(field, psi) * measure
        return compile_form(form)

    @functools.cached_property
    def _regular(self) -> bool:
        return all_held(self._equation.space, self._operators.constraint.held)

    def _weights(self) -> dict[str, float]:
        """Return the projection's matrix, and set the right side's share of the mass to match."""
        if self.method != "ritz":
            return {"mass": 1.0}
        if self._regular:
            return {"stiffness": 1.0}
        # K is singular, so add M times a squared frequency of the whole mesh.
        self._shift.value = self._dilation
        return {"stiffness": 1.0, "mass": self._dilation}

    @functools.cached_property
    def _dilation(self) -> float:
        """The Rayleigh quotient of the field x, with any random fields at their medians."""
        equation, x = self._equation, self._layout.centred_coordinates()
        if not equation.random_medium:
            system, x = self._system, np.repeat(x, self._system.lanes, axis=1)
            K, M = (system.dots(x, system.multiply(m, x))[0] for m in ("stiffness", "mass"))
            return K / M
        w, typical = self._layout.function(x[:, 0], "x"), equation.typical()
        forms = (typical.form(name, w, w, equation.dx) for name in ("stiffness", "mass"))
        K, M = self._layout.total(np.array([fem.assemble_scalar(compile_form(f)) for f in forms]))
        if not 0 < K / M < np.inf:
            raise ValueError(
                "the Ritz projection of a body that is not held needs a material that is positive "
                'where its random fields are zero: pass projection="l2"'
            )
        return K / M

    def _source(self, given: Expr | Sampled) -> Array:
        """Return the owned nodal values, or the projection's right side."""
        layout, local = self._layout, np.zeros(self._layout.local_rows)
        with together(layout.comm):
            if given is not self._field:
                interpolate(self._name, given, self._field)
            if isinstance(self._right, Tabulator):
                nodes = self._equation.space.dofmap.list
                values = self._right(self._cells).reshape(*nodes.shape, layout.components)
                local.reshape(-1, layout.components)[nodes] = values
            else:
                fem.assemble_vector(local, self._right)
            finite_array(self._name, local)
        if self.method == "interpolate":
            own = local[: layout.rows]
        else:
            own = layout.summed((local + self._at_points(given))[:, None])[:, 0]
        own[self._operators.constraint.held] = 0.0
        return own

    def _at_points(self, given: Expr | Sampled) -> Array | float:
        """Return what attachments at points add to the right side, on the local rows."""
        parts = [(w, self._operators.at_points(name)) for name, w in self._weights().items()]
        matrices = [weight * matrix for weight, matrix in parts if matrix is not None]
        if not matrices:
            return 0.0
        nodal = new_function(self._equation.space)
        interpolate(self._name, given, nodal)
        return sum(matrix @ nodal.x.array for matrix in matrices)

    def _solve(
        self, weights: dict[str, float], sources: Array, held: Array | None, keep: bool
    ) -> Array:
        system = self._system
        if self.method != "interpolate":
            if held is not None:
                sources = system.combine([(1.0, sources), *system.lift(weights, held)[1]])
            sources = system.solver(weights, keep)(sources)
        return system.constraint.extend(sources, 0.0 if held is None else held)


def interpolate(name: str, given: Expr | Sampled, target: fem.Function) -> None:
    """Set a Lagrange Function to the data at its nodes, a part of the mesh at a time. Local."""
    space, size = target.function_space, target.function_space.dofmap.index_map_bs
    cells = np.arange(len(space.dofmap.list), dtype=np.int32)
    if isinstance(given, Expr):
        tabulate = Tabulator(space.mesh, given, interpolation_points(space))
    for part in np.array_split(cells, 1 + len(cells) // _CELLS_AT_ONCE):
        if isinstance(given, Expr):
            nodes = space.dofmap.list[part]
            target.x.array.reshape(-1, size)[nodes] = tabulate(part).reshape(*nodes.shape, size)
        else:
            target.interpolate(functools.partial(_checked, name, given.function, size), part)


def _checked(name: str, function: Callable[[Array], ArrayLike], size: int, x: Array) -> Array:
    values = finite_array(name, function(x))
    if values.shape != (size, x.shape[1]) and (size, *values.shape) != (1, x.shape[1]):
        shape = f"(d, points) = {size, x.shape[1]}" if size > 1 else f"(points,) = {x.shape[1:]}"
        raise ValueError(f"{name} must return shape {shape}, got shape {values.shape}")
    return values if size > 1 else values.ravel()
