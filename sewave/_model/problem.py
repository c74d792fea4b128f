"""The user's statement of a problem, checked and turned into an `Equation`."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from types import EllipsisType
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.core.expr import Expr

from sewave._base.checks import integer, one_of
from sewave._base.display import Summarised, Summary
from sewave._base.errors import warn_of_input
from sewave._base.parallel import comm_of
from sewave._mesh.domain import Domain
from sewave._mesh.points import is_simplex
from sewave._mesh.spaces import new_function
from sewave._model.attachments import Mass, Spring, read_attachments
from sewave._model.boundary import Boundary, Key, Selection, layer_profile
from sewave._model.conditions import point_sources, read_periodic, read_supports, read_tractions
from sewave._model.description import describe
from sewave._model.doubts import raise_doubts
from sewave._model.equation import (
    STATIC,
    Data,
    Equation,
    FieldInput,
    InitialValues,
    Period,
    Sampled,
    lagrange_space,
)
from sewave._model.expressions import as_vector, dependence, is_zero, scalars_of, terminals
from sewave._model.material import Material
from sewave._model.modal import Modal
from sewave._model.regions import medium_of
from sewave._model.sources import MomentTensor, PointForce, RandomData
from sewave._model.stresses import in_own_medium, whole_stress, with_sign
from sewave._model.terms import Terms, is_function, variables_in
from sewave._model.velocity import split_viscosity
from sewave._model.walk import expressions_in, replaced
from sewave._noise.path import FIELDS, VARIABLES
from sewave._noise.random_field import RandomField
from sewave._noise.variable import law_of

StateFunction = Callable[[Any, Any], object] | Callable[[Any, Any, Any], object]

_DERIVED = ("mesh", "space", "mass", "stiffness", "damping", "modes")


class Problem(Summarised):
    """The equation rho dv = (div sigma(u) - damping v + F) dt + G dW, with du = v dt (Itô).

    All ranks that hold the mesh construct it together. Its terms may hold Functions and Constants,
    which each run copies when it starts.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> material = sewave.Material(lam=1.0, shear=0.5)
        >>> problem = sewave.Problem(
        ...     mesh,
        ...     material,
        ...     drift=lambda u, v, t: -ufl.dot(v, v) * v,
        ...     diffusion=lambda u, t: ufl.as_vector([1.0, ufl.sin(u[0])]),
        ... )
        >>> problem.modes
        1

    Args:
        domain: A DOLFINx mesh, or a `Domain` for named regions and boundaries.
        material: One `Material`, or one for each region by name or number.
        drift: `drift(u, t)` returns F as a UFL vector. It may use grad u, x, signals and random
            fields. `t` is UFL too. With three parameters it is `drift(u, v, t)`.
        diffusion: `diffusion(u, t)` returns G: a vector for one Wiener process, a scalar for one
            in each direction, or a matrix of shape (d, modes). For a scalar problem, a vector has
            an entry for each process. It too may be a function of (u, v, t).
        extra_stress: `extra_stress(u, t)` returns what adds to the linear stress, shaped like
            grad u. It is taken in weak form, so it can state large deflections.
        u0: The initial displacement: UFL, a Function, a callable of x as for
            `Function.interpolate`, or `RandomData`. On a support it takes the support's value.
            "static" is the equilibrium under the loads at t = 0.
        v0: The initial velocity, likewise.
        projection: How the data enter the space: "ritz" (the paper's: Ritz for u0, L2 for v0),
            "l2" or "interpolate". With "ritz" and no u0, a body whose supports start displaced
            starts in equilibrium with them by its elastic stiffness alone; "static" counts all.
        degree: Of the Lagrange elements.
        quadrature_degree: For F, G, tractions and initial data; by default max(4, 2 degree).
        clamped: The boundaries and points where u = 0. `True` is all of the boundary that no other
            argument names. That is the default, unless there are `supports`. With `False` or a
            list the rest is traction-free.
        supports: For each boundary or named point, the value of each component of u, or None to
            leave it free; or a function of t that returns those. Values may depend on x.
            "roller" holds only the motion along the normal of a flat side.
        absorbing: The boundaries with dashpots. `True` is all that no other argument names.
        layer: The thickness of the part of the mesh, along the absorbing sides, that damps waves.
        free: Traction-free boundaries to leave out of `clamped=True` or `absorbing=True`.
        tractions: For each loaded boundary, `traction(t)` returning a UFL vector.
        forces: `PointForce`s and `MomentTensor`s.
        base_acceleration: `base_acceleration(t)` returns the acceleration of the frame that the
            supports stand in. u and v are then relative to that frame.
        scalar: Give u one component, with the stress shear * grad u. Its terms are then scalars.
        spectral: Integrate at the Gauss-Lobatto nodes, which makes the mass diagonal. It needs
            intervals, quadrilaterals or hexahedra, and a degree of at most 8.
        attachments: `Mass`es and `Spring`s.
        periodic: Pairs of sides on which u is the same. One's nodes are the other's, shifted.
        basis: A `Modal`, to run on the lowest modes in place of all unknowns.

    Attributes:
        mesh: The DOLFINx mesh.
        space: The function space of u and v.
        mass: The UFL bilinear form of M. It and the next two lack attachments at points.
        stiffness: The UFL bilinear form of K.
        damping: The UFL bilinear form of C, or None.
        bcs: DOLFINx boundary conditions of zero, on each component that is clamped or supported.
        modes: The number of Wiener processes.
    """

    def __init__(
        self,
        domain: Mesh | Domain,
        material: Material | Mapping[Any, Material],
        *,
        drift: StateFunction | None = None,
        diffusion: StateFunction | None = None,
        extra_stress: StateFunction | None = None,
        u0: object = None,
        v0: object = None,
        projection: str = "ritz",
        degree: int = 1,
        quadrature_degree: int | None = None,
        clamped: Selection | EllipsisType = ...,
        supports: Mapping[Any, object] | None = None,
        absorbing: Selection = False,
        layer: float | None = None,
        free: Selection = False,
        tractions: Mapping[Any, object] | None = None,
        forces: Sequence[PointForce | MomentTensor] = (),
        base_acceleration: object = None,
        scalar: bool = False,
        spectral: bool = False,
        attachments: Sequence[Mass | Spring] = (),
        periodic: Sequence[tuple[Key, Key]] = (),
        basis: Modal | None = None,
    ) -> None:
        if not isinstance(basis, Modal | None):
            raise TypeError(f"basis must be sewave.Modal(...) or None, got {basis!r}")
        domain = _as_domain(domain, scalar)
        mesh, degree = domain.mesh, integer("degree", degree)
        shape = () if scalar else (mesh.topology.dim,)
        size = shape[0] if shape else 1
        quadrature_degree = _quadrature(mesh, degree, quadrature_degree, spectral)
        space = lagrange_space(mesh, degree, shape)
        medium = medium_of(domain, material, bool(scalar))
        pairs = read_periodic(periodic)
        boundary = Boundary(
            domain,
            {
                "free": free,
                "absorbing": absorbing,
                "clamped": supports is None if isinstance(clamped, EllipsisType) else clamped,
                "tractions": _boundaries_of("tractions", tractions),
                "supports": _boundaries_of("supports", supports),
                "periodic": [side for pair in pairs for side in pair],
            },
        )
        dashpots, profile = boundary.facets("absorbing"), None
        if layer is not None:
            profile = layer_profile(lagrange_space(mesh, degree, ()), dashpots, layer)

        # The user's terms are called once, on these symbols.
        terms, zero = Terms(space), ufl.zero(size)
        F = zero if drift is None else as_vector("drift", terms.of_state("drift", drift), size)
        G = zero if diffusion is None else terms.of_state("diffusion", diffusion)
        stress = _extra_stress(terms, extra_stress)
        base = None
        if base_acceleration is not None:
            name = "base_acceleration"
            base = as_vector(name, terms.read(name, terms.at_time(name, base_acceleration)), size)
            if dependence([base], {})[base]:
                raise ValueError(f"{name} may depend on t alone: use drift= for what varies in x")
            F -= medium.density * base
        held = read_supports(terms, boundary, supports or {})
        loaded = read_tractions(terms, boundary, tractions or {}, held)
        sources = point_sources(terms, forces, profile)

        equation = Equation(
            space=space,
            degree=degree,
            quadrature_degree=quadrature_degree,
            spectral=bool(spectral),
            medium=medium,
            u=terms.u,
            v=terms.v,
            domain=domain,
            clock=terms.clock,
            drift=F,
            diffusion=_as_matrix(G, size),
            base_acceleration=base,
            supports=held,
            absorbing=dashpots,
            layer=profile,
            tractions=loaded,
            forces=sources,
            initial=InitialValues(
                _as_data("u0", u0, shape),
                _as_data("v0", v0, shape),
                one_of("projection", projection, ("ritz", "l2", "interpolate")),
            ),
            fields=(),
            extra_stress=stress,
            attachments=read_attachments(domain, boundary, space, attachments),
            periodic=tuple(Period(repr(pair), *map(boundary.side, pair)) for pair in pairs),
            basis=basis,
        )
        equation = _with_viscosity(_with_random_fields(equation, terms))
        equation.check()
        raise_doubts(equation)
        self.mesh = mesh
        self.space = space
        self.modes = equation.modes
        self.mass = equation.form("mass")
        self.stiffness = equation.form("stiffness")
        self.damping = equation.form("damping")
        self.bcs = list(equation.bcs)
        self._described = describe(equation, domain, material, boundary)
        self._equation = equation

    def __setattr__(self, name: str, value: object) -> None:
        if "_equation" in vars(self) and type(self) is Problem:
            if name in _DERIVED:
                raise AttributeError(f"problem.{name} cannot be changed: state a new Problem")
            if name in inspect.signature(Problem).parameters:
                warn_of_input(f"setting problem.{name} changes no run: state a new Problem")
        super().__setattr__(name, value)

    def _summary(self) -> Summary:
        return self._described

    def stress(self, u: Expr) -> Expr:
        """Return the stress of a displacement, as UFL: d x d, or a vector if u is a scalar.

        It includes any `extra_stress`, but no viscous stress and no memory of an `Attenuation`. In
        a random medium, use it in `quantities` or on the u of a `solve`, which know the sample.
        """
        return in_own_medium(whole_stress(self._equation, u), u, self._equation)

    def von_mises(self, u: Expr, signed: bool = False) -> Expr:
        """Return the von Mises stress, as UFL. In plane strain it counts the stress along z.

        With `signed` it is negative in compression, as counting fatigue cycles needs. The sign is
        that of the trace of `stress(u)` or, in nearly pure shear, that of the largest shear.
        Beside a steady stress in another direction, count the component that varies instead.
        """
        stress = whole_stress(self._equation, u)
        if self._equation.extra_stress is not None and u.ufl_shape:
            stress = ufl.sym(stress)
        value = self._equation.medium.von_mises(u, stress)
        if signed:
            value = with_sign(value, stress)
        return in_own_medium(value, u, self._equation)


def equation_of(problem: Problem, degree: int | None = None) -> Equation:
    """Return the equation of what must be a Problem; at another `degree`, collectively."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a sewave.Problem, got {type(problem).__name__}")
    equation = problem._equation  # noqa: SLF001  (the one way in)
    if problem.bcs != equation.bcs:
        raise ValueError("problem.bcs cannot be changed: use clamped= or supports=")
    return equation if degree is None else equation.at_degree(degree)


def _as_domain(domain: Mesh | Domain, scalar: bool) -> Domain:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError(
            f"sewave needs PETSc with real double precision, but this one has "
            f"{np.dtype(PETSc.ScalarType).name} scalars: switch to the real build of FEniCSx"
        )
    domain = domain if isinstance(domain, Domain) else Domain(domain)
    geometry, topology = domain.mesh.geometry, domain.mesh.topology
    if geometry.dim != topology.dim:
        raise ValueError(
            f"the mesh must fill its space, but has {topology.dim}D cells in {geometry.dim}D"
        )
    if topology.dim == 1 and not scalar:
        raise ValueError("elastic waves need a 2D or 3D mesh: for a bar, pass scalar=True")
    if geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must have float64 coordinates, got {geometry.x.dtype}")
    if comm_of(domain.mesh).allreduce(int(not np.isfinite(geometry.x).all())):
        raise ValueError("the mesh's coordinates must be finite, but hold NaN or infinity")
    return domain


def _quadrature(mesh: Mesh, degree: int, given: int | None, spectral: bool) -> int:
    """Return the degree of the loads' rule, and refuse what spectral elements cannot be."""
    if not spectral:
        return max(4, 2 * degree) if given is None else integer("quadrature_degree", given, 0)
    if is_simplex(mesh) and mesh.topology.dim > 1:
        cell = mesh.topology.cell_type.name
        raise ValueError(f"spectral=True needs quadrilaterals or hexahedra, but a cell is a {cell}")
    if degree > 8:
        raise ValueError(f"spectral=True takes a degree of at most 8, got {degree}")
    if given is not None:
        raise ValueError("spectral=True integrates at the nodes: leave out quadrature_degree")
    return 2 * degree - 2


def _boundaries_of(name: str, conditions: Mapping[Key, object] | None) -> list[Key]:
    if not isinstance(conditions, Mapping | None):
        raise TypeError(f"{name} must be a dict from boundaries to values or functions of t")
    return list(conditions or ())


def _as_matrix(G: Expr, size: int) -> Expr:
    """Return any kind of diffusion as a matrix with a column for each Wiener process."""
    if G.ufl_shape == ():
        return ufl.as_matrix([[G if i == k else 0 for k in range(size)] for i in range(size)])
    if G.ufl_shape == (size,):
        return ufl.as_matrix([[G[i]] for i in range(size)])
    if len(G.ufl_shape) == 1 and size == 1:
        return ufl.as_matrix([list(G)])
    if len(G.ufl_shape) == 2 and G.ufl_shape[0] == size:
        return G
    if size == 1 and len(G.ufl_shape) == 2 and G.ufl_shape[1] % G.ufl_shape[0] == 0:
        # `KarhunenLoeve.times` gives the same noise once for each direction. A scalar takes one.
        d, entries = G.ufl_shape[0], scalars_of(G)
        first = entries[: G.ufl_shape[1] // d]
        if entries == [e if i == j else ufl.zero() for i, j in np.ndindex(d, d) for e in first]:
            return ufl.as_matrix([[G[0, k] for k in range(len(first))]])
    raise ValueError(
        f"diffusion must have shape (), ({size},) or ({size}, modes), got shape {G.ufl_shape}"
    )


def _as_data(name: str, data: Any, shape: tuple[int, ...]) -> Data:
    if data is None or isinstance(data, RandomData):
        return data
    if isinstance(data, str) and name == "u0":
        one_of(name, data, [STATIC])
        return STATIC
    if is_function(data):
        return Sampled(data)
    return as_vector(name, data, *shape) if shape else as_vector(name, data, 1)[0]


def _with_random_fields(equation: Equation, terms: Terms) -> Equation:
    """Return the equation with an input for each random field and each random variable."""
    leaves = {leaf for part in expressions_in(equation) for leaf in terminals(part)}
    fields = sorted((f for f in leaves if isinstance(f, RandomField)), key=lambda f: f.count())
    inputs = [FieldInput(field, field.sampler, (FIELDS, k)) for k, field in enumerate(fields)]

    # Those of the loads get a field too, so that quantities can use them.
    variables = variables_in(expressions_in(equation))
    symbols = {}
    for law in dict.fromkeys([*terms.laws, *map(law_of, variables)]):
        symbols[law] = new_function(lagrange_space(equation.mesh, 1, ()), "variable")
        inputs.append(FieldInput(symbols[law], law.sampler, (VARIABLES, terms.stream_of(law)), law))
        symbols[law].x.array[:] = inputs[-1].typical
    equation = replaced(equation, {each: symbols[law_of(each)] for each in variables})
    return dataclasses.replace(equation, fields=tuple(inputs))


def _with_viscosity(equation: Equation) -> Equation:
    drift, viscosity = split_viscosity(equation.drift, equation.v, equation.kinds)
    return dataclasses.replace(equation, drift=drift, viscosity=viscosity)


def _extra_stress(terms: Terms, given: StateFunction | None) -> Expr | None:
    """Return the user's stress as a matrix with a row for each component of u."""
    if given is None:
        return None
    stress, shape = terms.of_state("extra_stress", given), ufl.grad(terms.u).ufl_shape
    if shape == (1,) and stress.ufl_shape == ():
        stress = ufl.as_vector([stress])
    if stress.ufl_shape != shape:
        raise ValueError(f"extra_stress must have grad u's shape {shape}, got {stress.ufl_shape}")
    if is_zero(stress):
        return None
    return stress if len(shape) == 2 else ufl.as_matrix([list(stress)])
