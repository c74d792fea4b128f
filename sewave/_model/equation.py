"""The whole statement of a problem, which is all that the layers below `Problem` read."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from sewave._base.checks import Array, finite_array
from sewave._base.parallel import comm_of, together
from sewave._mesh.domain import Domain
from sewave._mesh.parts import Entities
from sewave._mesh.spaces import function_space, new_function
from sewave._model.attachments import Attachment
from sewave._model.clock import Clock
from sewave._model.expressions import Kind, check_data, depends_on, is_zero, vector_of
from sewave._model.medium import Medium
from sewave._model.modal import Modal
from sewave._model.operator_terms import (
    AtPoint,
    Elasticity,
    Inertia,
    IntegralTerm,
    OperatorTerm,
    Pointwise,
)
from sewave._model.sources import RandomData, Ricker
from sewave._model.walk import expressions_in, replaced
from sewave._noise.signals import Signal
from sewave._noise.variable import Law


@dataclass(frozen=True, eq=False)
class Support:
    """Where some components of u are prescribed: `values[i]` is None if component i is free.

    A roller along no axis leaves them all free, and holds u . normal at zero.
    """

    name: str = field(compare=False)
    where: Entities
    values: tuple[Expr | None, ...]
    normal: Array | None = None


@dataclass(frozen=True, eq=False)
class Period:
    """Two sides, one a shifted copy of the other, on which u is the same."""

    name: str = field(compare=False)
    one: Entities
    other: Entities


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
        if type(self.function) is Ricker:
            return self.function(times)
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


STATIC = "static"  # as u0
Data: TypeAlias = Expr | Sampled | RandomData | str | None


@dataclass(frozen=True, eq=False)
class InitialValues:
    """u0 and v0, and how they enter the space."""

    u0: Data
    v0: Data
    projection: str


@dataclass(frozen=True, eq=False)
class FieldInput:
    """A scalar Function that `sampler(space)(generator)` fills anew for each sample.

    Attributes:
        stream: The generator's.
        law: That of a random variable, which in a material or in data is a constant field.
    """

    symbol: fem.Function
    sampler: Callable[[fem.FunctionSpace], Callable[[np.random.Generator], Array]]
    stream: tuple[int, int]
    law: Law | None = None

    @property
    def typical(self) -> float:
        """The median."""
        return float(self.law(0.0)) if self.law else 0.0


@dataclass(frozen=True, eq=False)
class Equation:
    """rho dv = (div sigma(u) - damping v + F) dt + G dW, with all its data.

    A run works on a `Snapshot` of it. A checkpoint's identity is a walk of its fields, so a new
    field needs no more code there, and must default to None, False or () to keep old ones valid.

    Attributes:
        space: Of u and v. It is a scalar space if there is one component.
        u: The symbol of the displacement in the drift, the diffusion and the extra stress.
        v: That of the velocity.
        domain: The names of the mesh's parts.
        clock: The symbols of the time and of the signals.
        drift: F, with the inertia of any base acceleration, as a vector.
        diffusion: G, as a matrix with a column for each Wiener process.
        layer: The depth into the absorbing layer, squared, over its thickness cubed.
        fields: The random fields, in the order that they were made, and then the random variables.
        viscosity: A matrix c, which adds -c v to F.
        extra_stress: What adds to sigma(u), as a matrix with a row for each component.
        basis: The modes to run on, or None for all unknowns.
    """

    space: fem.FunctionSpace = field(metadata={"label": "mesh"})
    degree: int
    quadrature_degree: int
    spectral: bool
    medium: Medium = field(metadata={"label": "material"})
    u: fem.Function = field(compare=False)
    v: fem.Function = field(compare=False)
    domain: Domain = field(compare=False)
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
    viscosity: Expr | None = None
    extra_stress: Expr | None = None
    attachments: tuple[Attachment, ...] = ()
    periodic: tuple[Period, ...] = ()
    basis: Modal | None = None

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

    @cached_property
    def operators(self) -> tuple[OperatorTerm, ...]:
        """All terms of "mass", "damping" and "stiffness", which are M, C and K.

        "dashpots" is the part of C on sides and at points. With attenuation there are also the K_j
        of `Solids`, and "instant", which is the stiffness that a sudden motion meets.
        """
        medium, gamma = self.medium, self.layer_rate
        terms: list[OperatorTerm] = [
            Inertia("mass", medium.density),
            Elasticity("stiffness", medium),
        ]
        if medium.alpha is not None:
            terms.append(Inertia("damping", medium.alpha * medium.density))
        if medium.beta is not None:
            terms.append(Elasticity("damping", medium, medium.beta))
        if gamma is not None:
            terms.append(Inertia("damping", 2 * gamma * medium.density))
            terms.append(Inertia("stiffness", gamma**2 * medium.density))
        if self.absorbing is not None:
            dashpots = partial(medium.dashpots, normal=ufl.FacetNormal(self.mesh))
            terms.append(Pointwise("damping", dashpots, self.absorbing))
        if self.viscosity is not None:
            terms.append(Pointwise("damping", partial(_through, self.viscosity)))
        for each in self.attachments:
            if isinstance(each.place, Entities):
                along_axes = partial(_through, ufl.diag(each.values))
                terms.append(Pointwise(each.matrix, along_axes, each.place))
            else:
                terms.append(AtPoint(each.matrix, each.place, each.values.value))
        for term in list(terms):
            on_few = isinstance(term, AtPoint) or (isinstance(term, Pointwise) and term.facets)
            if term.matrix == "damping" and on_few:
                terms.append(dataclasses.replace(term, matrix="dashpots"))
        if medium.solids is not None:
            elastic = [term for term in terms if term.matrix == "stiffness"]
            terms += [dataclasses.replace(term, matrix="instant") for term in elastic]
            for j, relaxing in enumerate(medium.relaxing()):
                terms.append(Elasticity(self.relaxations[j], relaxing))
                terms.append(Elasticity("instant", relaxing, float(medium.solids.instant[j])))
        return tuple(terms)

    @cached_property
    def matrices(self) -> list[str]:
        """The names of the matrices that have any term, or any modal damping."""
        modal = ["damping"] if self.basis and self.basis.damping else []
        return list(dict.fromkeys([*(term.matrix for term in self.operators), *modal]))

    @property
    def relaxations(self) -> list[str]:
        """The names of the K_j."""
        return [f"relaxation {j}" for j in range(len(self.medium.losses))]

    @property
    def instant(self) -> str:
        """The name of the stiffness that a sudden motion meets."""
        return "instant" if self.medium.solids else "stiffness"

    def form(
        self, matrix: str, w: Expr = None, psi: Expr = None, dx: ufl.Measure = None
    ) -> ufl.Form | None:
        """Return the integrals of a matrix, if it has any; by default as a bilinear form."""
        w = ufl.TrialFunction(self.space) if w is None else w
        psi = ufl.TestFunction(self.space) if psi is None else psi
        integrals = []
        for term in self.operators:
            if term.matrix == matrix and isinstance(term, IntegralTerm):
                measure = dx or (self.dx if isinstance(term, Pointwise) else self._matrix_dx)
                if term.facets is not None:
                    measure = self.ds(term.facets, matrix=dx is None)
                integrals += (term.integrand(w, psi) * measure).integrals()
        return ufl.Form(integrals) if integrals else None

    @cached_property
    def loads(self) -> tuple[Traction | PointSource, ...]:
        """All loads but the drift: the user's, and the inertia of attached masses in the frame."""
        loads: list[Traction | PointSource] = [*self.forces, *self.tractions]
        base = self.base_acceleration
        for each in self.attachments:
            if each.matrix != "mass" or base is None:
                continue
            if isinstance(each.place, Entities):
                loads.append(Traction(-each.values[0] * base, each.place))
            else:
                axes = zip(np.diag(each.values.value), base, strict=True)
                loads += [PointSource(each.place, -mass, a) for mass, a in axes if not is_zero(a)]
        return tuple(loads)

    @cached_property
    def body_load(self) -> ufl.Form:
        """The linear form (F, psi) - (extra stress, grad psi)."""
        psi = vector_of(ufl.TestFunction(self.space))
        integrand = ufl.inner(self.drift, psi)
        if self.extra_stress is not None:
            integrand -= ufl.inner(self.extra_stress, ufl.grad(psi))
        return integrand * self.dx

    @property
    def forcing(self) -> list[Expr]:
        """The drift and any extra stress."""
        return [self.drift] if self.extra_stress is None else [self.drift, self.extra_stress]

    def forcing_holds(self, *symbols: Expr) -> bool:
        """Tell whether the drift or the extra stress depends on any of these."""
        return any(depends_on(part, symbols) for part in self.forcing)

    @property
    def kinds(self) -> dict[Expr, Kind]:
        """The symbols that change during a run."""
        kinds: dict[Expr, Kind] = {self.u: "field", self.v: "field", self.clock.time: "time"}
        kinds |= dict.fromkeys(self.clock.symbols[1:], "signal")
        return kinds | {each.symbol: "field" for each in self.fields}

    def typical(self) -> "Equation":
        """Return the equation with each random field and variable at its median."""
        medians = {each.symbol: fem.Constant(self.mesh, each.typical) for each in self.fields}
        for use in self.clock.signals:
            if isinstance(use.signal, Law):
                medians[use.symbols[0]] = fem.Constant(self.mesh, float(use.signal(0.0)))
        return replaced(dataclasses.replace(self, fields=()), medians)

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
        viscous = self.extra_stress is not None and depends_on(self.extra_stress, [self.v])
        if viscous and any(depends_on(value, self.clock.symbols) for value in self.prescribed):
            raise ValueError(
                "beside a support that moves, an extra_stress in v would turn the error of v into "
                "a large acceleration: state it as rayleigh=, or the motion as base_acceleration="
            )

    def at_degree(self, degree: int) -> "Equation":
        """Return the same equation with elements of another degree. Collective."""
        space = lagrange_space(self.mesh, degree, self.u.ufl_shape)
        return dataclasses.replace(
            replaced(self, {self.u: new_function(space, "u"), self.v: new_function(space, "v")}),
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


def _through(matrix: Expr, w: Expr, psi: Expr) -> Expr:
    return ufl.inner(ufl.dot(matrix, vector_of(w)), vector_of(psi))


def lagrange_space(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Return the Lagrange space of a scalar or a vector. Collective."""
    return function_space(mesh, ("Lagrange", degree, shape) if shape else ("Lagrange", degree))
