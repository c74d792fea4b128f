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
from sewave._mesh.layout import zeros
from sewave._mesh.spaces import new_function
from sewave._model.equation import Sampled, lagrange_space
from sewave._model.expressions import is_zero
from sewave._model.sources import RandomData
from sewave._noise.path import INITIAL_U, INITIAL_V
from sewave._systems.inputs import Draw
from sewave._systems.plain import PlainBackend

STREAMS = {"u0": INITIAL_U, "v0": INITIAL_V}
_CELLS_AT_ONCE = 20_000


class InitialData:
    """u0 or v0 of an equation, for any batch of samples. Collective.

    Attributes:
        method: "ritz", "l2" or "interpolate".
        source: For data that are not random, the nodal values or the projection's right side.
    """

    def __init__(self, name: str, backend: PlainBackend) -> None:
        self._name, self._backend, self._layout = name, backend, backend.layout
        self._equation = equation = backend.operators.equation
        self._data = self._field = getattr(equation.initial, name)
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

    def __call__(self, draw: Draw) -> Array:
        """Return the data of these samples, with the supports' values in the held rows."""
        backend, operators = self._backend, self._backend.operators
        if self._fixed is not None:
            return self._fixed
        inputs, held = draw.move(0), None
        if operators.motion.moving:
            held = operators.motion.values(int(self._name == "v0"), inputs, backend.lanes)
        at_rest = held is None or not self._layout.comm.allreduce(int(held.any()))
        batch = zeros(self._layout.rows, backend.lanes)
        if self._zero and at_rest:
            pass
        elif self._zero and held is not None and self.method == "ritz" and not self._regular:
            batch = self._equilibrium(held)
        elif self._random:
            weights = self._weights()
            for lane, given in enumerate(self._samples(draw)):
                operators.inputs.assign(lane)
                batch[:, lane] = self._source(given)
            batch = self._solve(weights, batch, held, keep=True)
        elif held is not None:
            batch[:] = self.source[:, None]
            batch = self._solve(self._weights(), batch, held, keep=True)
        else:  # one lane is enough
            batch[:, 0] = self.source
            batch[:] = self._solve(self._weights(), batch, None, self.method == "l2")[:, :1]
        if held is None and not self._random:
            self._fixed = batch
        return batch

    def _equilibrium(self, held: Array) -> Array:
        """Solve K u = 0 for these support values, with no part in the free rigid motions.

        A weak foundation makes K regular, and moving it to each solution takes its effect away.
        """
        backend, weights = self._backend, self._weights()
        weights["mass"] *= 1e-6
        u = self._solve(weights, zeros(self._layout.rows, backend.lanes), held, keep=True)
        for _ in range(100):
            last, pull = u, weights["mass"] * backend.multiply("mass", u)
            u = self._solve(weights, pull, held, keep=True)
            if (self._layout.norms(u - last) <= 1e-7 * self._layout.norms(u)).all():
                break
        return u

    def _samples(self, draw: Draw) -> list[Expr | Sampled]:
        if not isinstance(self._data, RandomData):
            return [self._data] * len(draw.paths)

        def values(lane: int, x: Array) -> ArrayLike:  # each call starts from the same state
            return self._data.function(x, draw.generator(lane, self._name, STREAMS[self._name]))

        return [Sampled(functools.partial(values, lane)) for lane in range(len(draw.paths))]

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
        psi = ufl.TestFunction(equation.space)
        integrand = equation.inertia(self._field, psi)
        if self.method == "ritz":
            integrand = self._shift * integrand
            if ufl.domain.extract_domains(self._field):  # UFL has no gradient of bare numbers
                integrand += equation.restoring(self._field, psi)
            elif equation.layer_rate is not None:
                integrand += equation.layer_rate**2 * equation.inertia(self._field, psi)
        return compile_form(integrand * equation.dx)

    @functools.cached_property
    def _regular(self) -> bool:
        return all_held(self._equation.space, self._backend.operators.held)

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
        """The Rayleigh quotient of the field x, with any random fields at zero."""
        backend, equation = self._backend, self._equation
        x = backend.operators.centred_coordinates()
        if not equation.random_medium:
            x = np.repeat(x, backend.lanes, axis=1)
            K, M = (backend.dots(x, backend.multiply(m, x))[0] for m in ("stiffness", "mass"))
            return K / M
        w = self._layout.function(x[:, 0], "x")
        zero = {each.symbol: new_function(each.symbol.function_space) for each in equation.fields}
        parts = (ufl.replace(part(w, w), zero) for part in (equation.restoring, equation.inertia))
        local = [fem.assemble_scalar(compile_form(part * equation.dx)) for part in parts]
        K, M = self._layout.total(np.array(local))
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
        own = (
            local[: layout.rows] if self.method == "interpolate" else layout.summed(local[:, None])
        )
        own[self._backend.operators.held] = 0.0
        return own.ravel()

    def _solve(
        self, weights: dict[str, float], sources: Array, held: Array | None, keep: bool
    ) -> Array:
        backend = self._backend
        if self.method != "interpolate":
            if held is not None:
                sources = backend.combine([(1.0, sources), *backend.lift(weights, held)[1]])
            sources = backend.solver(weights, keep)(sources)
        if held is not None:
            sources[backend.operators.held] = held
        return sources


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
