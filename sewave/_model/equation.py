"""The whole statement of a problem, which is all that the layers below `Problem` read."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from sewave._base.checks import Array, finite_array
from sewave._base.parallel import comm_of, together
from sewave._mesh.parts import Entities
from sewave._mesh.spaces import function_space, new_function
from sewave._model.clock import Clock
from sewave._model.expressions import check_data, depends_on, is_zero
from sewave._model.medium import Medium
from sewave._model.sources import RandomData
from sewave._model.walk import expressions_in, replaced
from sewave._noise.signals import Signal


@dataclass(frozen=True, eq=False)
class Support:
    """Where some components of u are prescribed: `values[i]` is None if component i is free."""

    name: str = field(compare=False)
    where: Entities
    values: tuple[Expr | None, ...]


@dataclass(frozen=True, eq=False)
class Traction:
    """A force for each area of some exterior facets."""

    value: Expr
    where: Entities


@dataclass(frozen=True, eq=False)
class Wavelet:
    """A user's function from a time to a number."""

    function: Callable[[float], float]

    def __call__(self, times: Array) -> Array:
        values = finite_array("the wavelet", [self.function(float(t)) for t in times])
        if values.size != len(times):
            raise ValueError("the wavelet must return one number for each time")
        return values.ravel()


@dataclass(frozen=True, eq=False)
class PointSource:
    """The load amplitude * strength . psi(point) or, for a matrix, strength : grad psi(point)."""

    point: Array
    strength: Array
    amplitude: Wavelet | Expr


@dataclass(frozen=True, eq=False)
class Sampled:
    """A user's function of the points x, as for `Function.interpolate`."""

    function: Callable[[Array], ArrayLike]


Data: TypeAlias = Expr | Sampled | RandomData | None


@dataclass(frozen=True, eq=False)
class InitialValues:
    """u0 and v0, and how they enter the space."""

    u0: Data
    v0: Data
    projection: str


@dataclass(frozen=True, eq=False)
class FieldInput:
    """A scalar Function that `sampler(space)(generator)` fills anew for each sample."""

    symbol: fem.Function
    sampler: Callable[[fem.FunctionSpace], Callable[[np.random.Generator], Array]]


@dataclass(frozen=True, eq=False)
class Equation:
    """rho dv = (div sigma(u) - damping v + F) dt + G dW, with all its data.

    A run works on a `Snapshot` of it. A checkpoint's identity is a walk of its fields, so a new
    field needs no more code there, and must default to None, False or () to keep old ones valid.

    Attributes:
        space: Of u and v. It is a scalar space if there is one component.
        u: The symbol that drift and diffusion take.
        clock: The symbols of the time and of the signals.
        drift: F, with the inertia of any base acceleration, as a vector.
        diffusion: G, as a matrix with a column for each Wiener process.
        layer: The depth into the absorbing layer, squared, over its thickness cubed.
        fields: The random fields, in the order that they were made.
    """

    space: fem.FunctionSpace = field(metadata={"label": "mesh"})
    degree: int
    quadrature_degree: int
    spectral: bool
    medium: Medium = field(metadata={"label": "material"})
    u: fem.Function = field(compare=False)
    clock: Clock = field(metadata={"label": "signals"})
    drift: Expr
    diffusion: Expr
    base_acceleration: Expr | None
    supports: tuple[Support, ...] = field(metadata={"label": "clamped boundaries or supports"})
    absorbing: Entities | None = field(metadata={"label": "absorbing boundaries"})
    layer: fem.Function | None
    tractions: tuple[Traction, ...]
    forces: tuple[PointSource, ...]
    initial: InitialValues = field(metadata={"label": "initial data"})
    fields: tuple[FieldInput, ...] = field(metadata={"label": "random fields"})

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    @property
    def dim(self) -> int:
        """The dimension of the mesh."""
        return self.mesh.topology.dim

    @property
    def components(self) -> int:
        """The components of u."""
        return self.space.dofmap.index_map_bs

    @property
    def unknowns(self) -> int:
        """The nodal values of u on all ranks, held ones included."""
        return self.space.dofmap.index_map.size_global * self.components

    @property
    def modes(self) -> int:
        """The number of Wiener processes."""
        return self.diffusion.ufl_shape[1]

    @property
    def rule(self) -> dict[str, int | str]:
        """The quadrature of loads."""
        if self.spectral:
            return {"quadrature_rule": "GLL", "quadrature_degree": 2 * self.degree - 2}
        return {"quadrature_degree": self.quadrature_degree}

    @property
    def dx(self) -> ufl.Measure:
        """The measure of loads."""
        return ufl.dx(domain=self.mesh, metadata=self.rule)

    def ds(self, facets: Entities, matrix: bool = False) -> ufl.Measure:
        """Return the measure of a load, or of a matrix, on facets."""
        rule = self._matrix_rule if matrix else self.rule
        return facets.measure(self.mesh, rule if self.dim > 1 else None)

    @property
    def layer_rate(self) -> Expr | None:
        """The gamma of (d/dt + gamma)^2 u, which stands for u_tt in the absorbing layer."""
        return None if self.layer is None else 4 * self.medium.speed() * self.layer

    def inertia(self, w: Expr, psi: Expr) -> Expr:
        """Return the integrand of M."""
        return self.medium.density * ufl.inner(w, psi)

    def restoring(self, w: Expr, psi: Expr) -> Expr:
        """Return the integrand of K."""
        elastic, gamma = self.medium.elasticity(w, psi), self.layer_rate
        return elastic if gamma is None else elastic + gamma**2 * self.inertia(w, psi)

    @cached_property
    def mass(self) -> ufl.Form:
        return self.inertia(*self._arguments) * self._matrix_dx

    @cached_property
    def stiffness(self) -> ufl.Form:
        return self.restoring(*self._arguments) * self._matrix_dx

    @cached_property
    def damping(self) -> ufl.Form | None:
        """Rayleigh damping, the absorbing layer and the dashpots."""
        medium, (w, psi), dx, forms = self.medium, self._arguments, self._matrix_dx, []
        if medium.alpha is not None:
            forms.append(medium.alpha * self.inertia(w, psi) * dx)
        if medium.beta is not None:
            forms.append(medium.beta * medium.elasticity(w, psi) * dx)
        if self.layer_rate is not None:
            forms.append(2 * self.layer_rate * self.inertia(w, psi) * dx)
        if self.absorbing is not None:
            dashpots = medium.dashpots(w, psi, ufl.FacetNormal(self.mesh))
            forms.append(dashpots * self.ds(self.absorbing, matrix=True))
        return sum(forms[1:], forms[0]) if forms else None

    @property
    def _arguments(self) -> tuple[ufl.Argument, ufl.Argument]:
        return ufl.TrialFunction(self.space), ufl.TestFunction(self.space)

    @property
    def _matrix_rule(self) -> dict[str, int | str]:
        return self.rule if self.spectral else {**self.medium.rule(self.degree)}

    @property
    def _matrix_dx(self) -> ufl.Measure:
        return ufl.dx(domain=self.mesh, metadata=self._matrix_rule)

    @cached_property
    def bcs(self) -> list[fem.DirichletBC]:
        """Conditions of zero on all that the supports hold. Collective."""
        bcs = []
        for support in self.supports:
            where, held = support.where, [value is not None for value in support.values]
            if all(held):
                zero = np.zeros(self.u.ufl_shape)
                bcs.append(fem.dirichletbc(zero, where.nodes(self.space), self.space))
                continue
            for part in map(self.space.sub, np.flatnonzero(held).tolist()):
                bcs.append(fem.dirichletbc(np.zeros(()), where.nodes(part), part))
        return bcs

    @property
    def prescribed(self) -> list[Expr]:
        """The supports' values that are not zero."""
        values = (value for support in self.supports for value in support.values)
        return [value for value in values if value is not None and not is_zero(value)]

    @cached_property
    def random_medium(self) -> bool:
        """Whether the matrices differ between samples."""
        return self.holds_random_field(expressions_in(self.medium))

    def holds_random_field(self, expressions: Iterable[Expr]) -> bool:
        symbols = [each.symbol for each in self.fields]
        return any(depends_on(expression, symbols) for expression in expressions)

    def require_acceleration(self) -> None:
        """Raise a ValueError unless the acceleration is a function of time."""
        if not is_zero(self.diffusion):
            raise ValueError(
                "the acceleration is infinite under white noise: give the load a band, with "
                "sewave.RandomSignal in place of diffusion="
            )
        kinked = [use.symbols[0] for use in self.clock.signals if isinstance(use.signal, Signal)]
        if any(depends_on(value, kinked) for value in self.prescribed):
            raise ValueError(
                "the acceleration is infinite at the kinks of a Signal that moves a support: pass "
                "the record of its acceleration as base_acceleration="
            )

    def at_degree(self, degree: int) -> "Equation":
        """Return the same equation with elements of another degree. Collective."""
        space = lagrange_space(self.mesh, degree, self.u.ufl_shape)
        return dataclasses.replace(
            replaced(self, {self.u: new_function(space, "u")}),
            space=space,
            degree=degree,
            quadrature_degree=max(self.quadrature_degree, 2 * degree),
        )

    def check(self) -> None:
        """Refuse bad data. Runs call this again, as Functions and Constants change. Collective."""
        parts = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        parts = {**vars(parts.pop("medium")), **vars(parts.pop("initial")), **parts}
        with together(comm_of(self.mesh)):
            for name, part in parts.items():
                for expression in expressions_in(part):
                    check_data(name, expression, self.mesh)
            if not self.random_medium:  # or else each sample's is checked
                self.medium.check(self.space)


def lagrange_space(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Return the Lagrange space of a scalar or a vector. Collective."""
    return function_space(mesh, ("Lagrange", degree, shape) if shape else ("Lagrange", degree))
