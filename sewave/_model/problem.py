"""The equation in space: its mesh, material, terms and data, as UFL."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from sewave._base.checks import integer, one_of
from sewave._base.parallel import comm_of, together
from sewave._mesh.domain import Domain
from sewave._mesh.points import point_matrix
from sewave._model.boundary import Boundary, Selection
from sewave._model.expressions import as_expression, as_vector, check_data
from sewave._model.material import Material, check_fields, material_fields
from sewave._model.sources import PointForce, RandomData

Term = Callable[[Any, Any], Any]


class _Time(fem.Constant):
    """A Constant that notes being taken for a number, which would freeze a term at one time."""

    taken = False

    def evaluate(self, *_: Any) -> float:
        self.taken = True  # UFL would swallow an error raised here
        return 1.0


class Problem:
    """The equation rho dv = (div sigma(u) - damping v + F) dt + G dW, with du = v dt (Itô).

    All ranks that hold the mesh construct it together.

    Args:
        domain: A DOLFINx mesh, or a `Domain` for named regions and boundaries.
        material: One `Material`, or one for each region by name or number.
        drift: `drift(u, t)` returns F as a UFL vector. It may use grad u, x, and any Functions
            and Constants, whose values are read when a run starts. `t` is UFL too.
        diffusion: `diffusion(u, t)` returns G: a vector for one Wiener process, a scalar for one
            in each direction, or a matrix of shape (d, modes).
        u0: The initial displacement: UFL, a Function, a callable of x as for
            `Function.interpolate`, or `RandomData`.
        v0: The initial velocity, likewise.
        projection: How the data enter the space: "ritz" (the paper's: Ritz for u0, L2 for v0),
            "l2" or "interpolate".
        degree: Of the Lagrange elements.
        quadrature_degree: For F, G, tractions and initial data; by default max(4, 2 degree).
        clamped: The boundaries where u = 0. `True` is all that no other argument names, and with
            `False` or a list the rest is traction-free.
        absorbing: The boundaries with dashpots. `True` is all that no other argument names.
        free: Traction-free boundaries to leave out of `clamped=True` or `absorbing=True`.
        tractions: For each loaded boundary, `traction(t)` returning a UFL vector.
        forces: `PointForce`s.

    Attributes:
        mesh: The DOLFINx mesh.
        space: The function space of u and v.
        mass: The UFL bilinear form of M.
        stiffness: The UFL bilinear form of K.
        damping: The UFL bilinear form of C, or None.
        bcs: The list of DOLFINx boundary conditions.
        modes: The number of Wiener processes.
    """

    def __init__(
        self,
        domain: dolfinx.mesh.Mesh | Domain,
        material: Material | Mapping[Any, Material],
        *,
        drift: Term | None = None,
        diffusion: Term | None = None,
        u0: Any = None,
        v0: Any = None,
        projection: str = "ritz",
        degree: int = 1,
        quadrature_degree: int | None = None,
        clamped: Selection = True,
        absorbing: Selection = False,
        free: Selection = False,
        tractions: Mapping[Any, Callable[[Any], Any]] | None = None,
        forces: Sequence[PointForce] = (),
    ) -> None:
        domain = _as_domain(domain)
        self.mesh = mesh = domain.mesh
        self._dim = dim = mesh.topology.dim
        self._projection = one_of("projection", projection, ("ritz", "l2", "interpolate"))
        self._degree = integer("degree", degree)
        self._quadrature = max(4, 2 * self._degree)
        if quadrature_degree is not None:
            self._quadrature = integer("quadrature_degree", quadrature_degree, 0)
        rule = {"quadrature_degree": self._quadrature}
        self._dx = ufl.dx(domain=mesh, metadata=rule)
        self.space = fem.functionspace(mesh, ("Lagrange", self._degree, (dim,)))

        tractions = {} if tractions is None else tractions
        if not isinstance(tractions, Mapping):
            raise TypeError("tractions must be a dict from boundaries to functions of t")
        boundary = Boundary(domain, clamped, absorbing, free, tractions)
        self.bcs = []
        if boundary.clamped is not None:
            nodes = fem.locate_dofs_topological(self.space, dim - 1, boundary.clamped)
            self.bcs.append(fem.dirichletbc(np.zeros(dim), nodes, self.space))

        self._own_bcs = list(self.bcs)

        self._material = material_fields(domain, material)
        trial, test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.mass = self._inertia(trial, test) * ufl.dx(mesh)
        self.stiffness = self._elasticity(trial, test) * ufl.dx(mesh)
        self.damping = self._damping(trial, test, boundary)

        # The user's terms are called once, on these symbols.
        self._u = fem.Function(self.space, name="u")
        self._time = _Time(mesh, 0.0)
        self._t = ufl.variable(self._time)
        self._F = as_vector("drift", self._call("drift", drift), dim)
        self._G = _as_matrix(as_expression("diffusion", self._call("diffusion", diffusion)), dim)
        self.modes: int = self._G.ufl_shape[1]
        self._tractions = []
        for key, traction in tractions.items():
            name = f"traction on {key!r}"
            value = self._unfrozen(name, traction(self._t)) if _is_function(traction) else traction
            ds = boundary.measure(domain.facets(key), metadata=rule)
            self._tractions.append((as_vector(name, value, dim), ds))

        self._forces = [forces] if isinstance(forces, PointForce) else list(forces)
        for force in self._forces:
            if not isinstance(force, PointForce):
                raise TypeError(f"forces must be sewave.PointForce objects, got {force!r}")
            if len(force.direction) < dim or force.direction[dim:].any():
                raise ValueError(f"PointForce's direction must have {dim} entries on this mesh")
        self._force_points = [point_matrix(self.space, f.point, "PointForce") for f in self._forces]
        self._initial = {"u0": _as_data("u0", u0, dim), "v0": _as_data("v0", v0, dim)}
        self._check()

    def _call(self, name: str, term: Term | None) -> Any:
        if term is None:
            return ufl.zero(self._dim)
        if not _is_function(term):
            raise TypeError(f"{name} must be a function of (u, t) that returns UFL")
        return self._unfrozen(name, term(self._u, self._t))

    def _unfrozen(self, name: str, value: Any) -> Any:
        if self._time.taken:
            raise ValueError(f"{name} takes t for a number: use ufl.sin(t), not math.sin(t)")
        return value

    def _inertia(self, w: Any, psi: Any) -> Any:
        return self._material["density"] * ufl.inner(w, psi)

    def _elasticity(self, w: Any, psi: Any) -> Any:
        lam, shear = self._material["lam"], self._material["shear"]
        strains = ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(psi)))
        return lam * ufl.div(w) * ufl.div(psi) + 2 * shear * strains

    def _damping(self, w: Any, psi: Any, boundary: Boundary) -> ufl.Form | None:
        """Return Rayleigh damping plus dashpots of rho vp along the normal and rho vs across."""
        m, forms = self._material, []
        if "alpha" in m:
            forms.append(m["alpha"] * self._inertia(w, psi) * ufl.dx(self.mesh))
        if "beta" in m:
            forms.append(m["beta"] * self._elasticity(w, psi) * ufl.dx(self.mesh))
        if boundary.absorbing is not None:
            n = ufl.FacetNormal(self.mesh)
            normal = ufl.dot(w, n) * ufl.dot(psi, n)
            dashpots = ufl.sqrt(m["density"] * (m["lam"] + 2 * m["shear"])) * normal
            dashpots += ufl.sqrt(m["density"] * m["shear"]) * (ufl.inner(w, psi) - normal)
            forms.append(dashpots * boundary.measure(boundary.absorbing))
        return sum(forms[1:], forms[0]) if forms else None

    def _check(self) -> None:
        """Refuse bad data. Runs call this again, since Functions and Constants can change."""
        if self.bcs != self._own_bcs:
            raise ValueError("problem.bcs cannot be changed: choose the boundaries with clamped=")
        terms = [("drift", self._F), ("diffusion", self._G), *self._initial.items()]
        terms += [*self._material.items(), *(("traction", value) for value, _ in self._tractions)]
        with together(comm_of(self.mesh)):
            for name, term in terms:
                if isinstance(term, ufl.core.expr.Expr):
                    check_data(name, term, self.mesh, [self._u, self._time])
            check_fields(self.space, self._material)


def checked_problem(problem: Any) -> Problem:
    """Return `problem`, which must be one."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a sewave.Problem, got {type(problem).__name__}")
    return problem


def _as_domain(domain: dolfinx.mesh.Mesh | Domain) -> Domain:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError(
            f"sewave needs PETSc with real double precision, but this one has "
            f"{np.dtype(PETSc.ScalarType).name} scalars: switch to the real build of FEniCSx"
        )
    domain = domain if isinstance(domain, Domain) else Domain(domain)
    geometry, topology = domain.mesh.geometry, domain.mesh.topology
    if topology.dim not in (2, 3) or geometry.dim != topology.dim:
        raise ValueError(
            f"the mesh must fill a 2D or 3D space, but has {topology.dim}D cells in {geometry.dim}D"
        )
    if geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must have float64 coordinates, got {geometry.x.dtype}")
    if comm_of(domain.mesh).allreduce(int(not np.isfinite(geometry.x).all())):
        raise ValueError("the mesh's coordinates must be finite, but hold NaN or infinity")
    return domain


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def _as_matrix(G: Any, dim: int) -> Any:
    """Return any of the three kinds of diffusion as a matrix with a column for each mode."""
    if G.ufl_shape == ():
        return ufl.as_matrix([[G if i == k else 0 for k in range(dim)] for i in range(dim)])
    if G.ufl_shape == (dim,):
        return ufl.as_matrix([[G[i]] for i in range(dim)])
    if len(G.ufl_shape) == 2 and G.ufl_shape[0] == dim:
        return G
    raise ValueError(
        f"diffusion must have shape (), ({dim},) or ({dim}, modes), got shape {G.ufl_shape}"
    )


def _as_data(name: str, data: Any, dim: int) -> Any:
    if data is None or isinstance(data, RandomData) or _is_function(data):
        return data
    return as_vector(name, data, dim)
