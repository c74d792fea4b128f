"""The user's statement of a problem, checked and turned into an `Equation`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from types import EllipsisType
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from sewave._base.checks import integer, one_of
from sewave._base.display import Summarised, Summary
from sewave._base.errors import warn_of_input
from sewave._base.parallel import comm_of
from sewave._mesh.domain import Domain
from sewave._mesh.points import is_simplex
from sewave._model.boundary import Boundary, Key, Selection, layer_profile
from sewave._model.conditions import point_sources, read_supports, read_tractions
from sewave._model.description import describe
from sewave._model.equation import (
    Data,
    Equation,
    FieldInput,
    InitialValues,
    Sampled,
    lagrange_space,
)
from sewave._model.expressions import (
    as_vector,
    dependence,
    depends_on,
    scalars_of,
    terminals,
)
from sewave._model.material import Material
from sewave._model.motion import Motion
from sewave._model.regions import medium_of
from sewave._model.sources import MomentTensor, PointForce, RandomData
from sewave._model.stresses import in_own_medium, with_sign
from sewave._model.terms import Terms, is_function
from sewave._model.walk import expressions_in
from sewave._noise.random_field import RandomField, warn_if_aliased
from sewave._noise.recorded import MOTIONS, RecordedMotion

Term = Callable[[Any, Any], object]


class Problem(Summarised):
    """The equation rho dv = (div sigma(u) - damping v + F) dt + G dW, with du = v dt (Itô).

    All ranks that hold the mesh construct it together. Its terms may hold Functions and Constants,
    which each run copies when it starts.

    Args:
        domain: A DOLFINx mesh, or a `Domain` for named regions and boundaries.
        material: One `Material`, or one for each region by name or number.
        drift: `drift(u, t)` returns F as a UFL vector. It may use grad u, x, signals and random
            fields. `t` is UFL too.
        diffusion: `diffusion(u, t)` returns G: a vector for one Wiener process, a scalar for one
            in each direction, or a matrix of shape (d, modes). For a scalar problem, a vector has
            an entry for each process.
        u0: The initial displacement: UFL, a Function, a callable of x as for
            `Function.interpolate`, or `RandomData`. On a support it takes the support's value.
        v0: The initial velocity, likewise.
        projection: How the data enter the space: "ritz" (the paper's: Ritz for u0, L2 for v0),
            "l2" or "interpolate". With "ritz" and no u0, a body whose supports start displaced
            starts in static equilibrium with them.
        degree: Of the Lagrange elements.
        quadrature_degree: For F, G, tractions and initial data; by default max(4, 2 degree).
        clamped: The boundaries and points where u = 0. `True` is all of the boundary that no other
            argument names. That is the default, unless there are `supports`. With `False` or a
            list the rest is traction-free.
        supports: For each boundary or named point, the value of each component of u, or None to
            leave it free; or a function of t that returns those. Values may depend on x.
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

    Attributes:
        mesh: The DOLFINx mesh.
        space: The function space of u and v.
        mass: The UFL bilinear form of M.
        stiffness: The UFL bilinear form of K.
        damping: The UFL bilinear form of C, or None.
        bcs: DOLFINx boundary conditions of zero, on all that is clamped or supported.
        modes: The number of Wiener processes.
    """

    def __init__(
        self,
        domain: Mesh | Domain,
        material: Material | Mapping[Any, Material],
        *,
        drift: Term | None = None,
        diffusion: Term | None = None,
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
    ) -> None:
        domain = _as_domain(domain, scalar)
        mesh, degree = domain.mesh, integer("degree", degree)
        shape = () if scalar else (mesh.topology.dim,)
        size = shape[0] if shape else 1
        quadrature_degree = _quadrature(mesh, degree, quadrature_degree, spectral)
        space = lagrange_space(mesh, degree, shape)
        medium = medium_of(domain, material, bool(scalar))
        boundary = Boundary(
            domain,
            {
                "free": free,
                "absorbing": absorbing,
                "clamped": supports is None if isinstance(clamped, EllipsisType) else clamped,
                "tractions": _boundaries_of("tractions", tractions),
                "supports": _boundaries_of("supports", supports),
            },
        )
        dashpots, profile = boundary.facets("absorbing"), None
        if layer is not None:
            profile = layer_profile(lagrange_space(mesh, degree, ()), dashpots, layer)

        # The user's terms are called once, on these symbols.
        terms, zero = Terms(space), ufl.zero(size)
        F = zero if drift is None else as_vector("drift", terms.of_state("drift", drift), size)
        G = zero if diffusion is None else terms.of_state("diffusion", diffusion)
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
        )
        self._equation = equation = dataclasses.replace(equation, fields=_random_fields(equation))
        equation.check()
        _check_supports(equation)
        _check_jumps(equation)
        _check_roughness(equation)
        _check_degree(equation)
        _check_base_records(equation)
        self.mesh, self.space, self.modes = mesh, space, equation.modes
        self.mass, self.stiffness = equation.mass, equation.stiffness
        self.damping, self.bcs = equation.damping, list(equation.bcs)
        self._described = describe(equation, domain, material, boundary)

    def _summary(self) -> Summary:
        return self._described

    def stress(self, u: Expr) -> Expr:
        """Return the stress of a displacement, as UFL: d x d, or a vector if u is a scalar.

        In a random medium, use it in `quantities` or on the u of a `solve`, which know the sample.
        """
        return in_own_medium(self._equation.medium.stress(u), u, self._equation)

    def von_mises(self, u: Expr, signed: bool = False) -> Expr:
        """Return the von Mises stress, as UFL. In plane strain it counts the stress along z.

        With `signed` it is negative in compression, as counting fatigue cycles needs. The sign is
        that of the trace of `stress(u)` or, in nearly pure shear, that of the largest shear.
        """
        medium = self._equation.medium
        value = medium.von_mises(u)
        if signed:
            value = with_sign(value, medium.stress(u))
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
    if is_function(data):
        return Sampled(data)
    return as_vector(name, data, *shape) if shape else as_vector(name, data, 1)[0]


def _random_fields(equation: Equation) -> tuple[FieldInput, ...]:
    leaves = {leaf for part in expressions_in(equation) for leaf in terminals(part)}
    fields = sorted((f for f in leaves if isinstance(f, RandomField)), key=lambda f: f.count())
    return tuple(FieldInput(field, field.sampler) for field in fields)


def _check_jumps(equation: Equation) -> None:
    x = ufl.SpatialCoordinate(equation.mesh)
    parts = expressions_in(equation.medium) if equation.spectral else ()
    if any(depends_on(c, [x]) for part in parts for c in extract_type(part, ufl.classes.Condition)):
        warn_of_input(
            "spectral elements read the material at nodes that cells share, so a jump in a "
            "conditional of x errs at first order: state it with regions or a DG0 Function"
        )


def _check_roughness(equation: Equation) -> None:
    parts = list(expressions_in(equation.medium))
    for field in (each.symbol for each in equation.fields):
        if isinstance(field, RandomField) and any(depends_on(part, [field]) for part in parts):
            warn_if_aliased(field, equation.degree)


def _check_degree(equation: Equation) -> None:
    order = equation.mesh.ufl_domain().ufl_coordinate_element().degree
    if equation.degree == 1 < order:
        warn_of_input(
            f"the mesh has cells of order {order}, but degree=1 puts no unknowns at their middle "
            f"nodes, and can be many times too stiff in bending: pass degree={order}"
        )


def _check_base_records(equation: Equation) -> None:
    base = equation.base_acceleration
    for use in equation.clock.signals:
        if base is None or not isinstance(use.signal, RecordedMotion):
            continue
        # The derivatives of the record that are used: that of a velocity is an acceleration.
        used = [k for k, symbol in enumerate(use.symbols) if depends_on(base, [symbol])]
        if used and use.signal.order + max(used) < 2:
            warn_of_input(
                f"base_acceleration takes a record of {MOTIONS[use.signal.order]} for an "
                "acceleration: read the record of acceleration instead (PEER's .AT2), or "
                "differentiate this one with ufl.diff(record(t), t)"
            )


def _check_supports(equation: Equation) -> None:
    motion = Motion(equation)
    motion.check()
    if comm_of(equation.mesh).allreduce(len(motion.rows)) == equation.unknowns:
        warn_of_input(
            "the problem has no free unknown, since all its nodes are clamped or supported. Refine "
            "the mesh or raise the degree; an unnamed boundary is clamped unless clamped=False"
        )
