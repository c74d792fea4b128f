"""What a scheme is, and the symbols that it writes its step in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from sewave._mesh.spaces import new_function
from sewave._model.equation import Equation
from sewave._model.expressions import vector_of
from sewave._model.problem import Problem, equation_of
from sewave._noise.path import BrownianPath

Equations = tuple[ufl.Form, ufl.Form]


class DriftAt(NamedTuple):
    """The time level of a drift, and its u and v if they are not those of that level."""

    level: int
    u: Expr | None
    v: Expr | None


class Use(NamedTuple):
    """One use of `mass`, `damping`, `stiffness` or `drift`, as it was handed to the scheme."""

    kind: str
    argument: Expr | DriftAt
    integrand: Expr


@dataclass
class Uses:
    """What a scheme has asked its `Step` for.

    Attributes:
        accelerations: By the name of the state's field, such as "a", and by level.
    """

    terms: list[Use] = field(default_factory=list)
    projections: dict[Expr, fem.Function] = field(default_factory=dict)
    accelerations: dict[tuple[str, int], fem.Function] = field(default_factory=dict)
    DG: bool = False


class Step:
    """The UFL symbols of the step from t_n to t_{n+1}.

    Attributes:
        u: `u[1]`, `u[0]` and `u[-1]` are the displacements at t_{n+1}, t_n and t_{n-1}.
        v: The velocities, likewise.
        tau: The length of the step.
        dW: The path's increment, a vector with an entry for each mode.
        dZ: Likewise; see `BrownianPath`.
        dY: Likewise.
        G: The diffusion at (u[0], v[0], t_n), a matrix with a column for each mode.
        G_t: Its partial derivative in time.
    """

    def __init__(self, problem: Problem | Equation, uses: Uses | None = None) -> None:
        equation = problem if isinstance(problem, Equation) else equation_of(problem)
        self._equation = equation
        self._uses = uses or Uses()
        mesh, space = equation.mesh, equation.space
        self.u = {1: new_function(space), 0: equation.u, -1: new_function(space)}
        self.v = {1: new_function(space), 0: equation.v, -1: new_function(space)}
        self.tau = fem.Constant(mesh, 1.0)
        self.dW, self.dZ, self.dY = (fem.Constant(mesh, np.zeros(equation.modes)) for _ in range(3))
        self.G = equation.diffusion
        self.G_t = equation.clock.rate(self.G)
        self._psi = vector_of(ufl.TestFunction(space))
        self._f = fem.Constant(mesh, np.zeros(equation.components))

    def DG(self, w: fem.Function) -> Expr:
        """Return D_uG[w], the derivative of G along one of `u`, `v` or a `project` result."""
        self._uses.DG = True
        return expand_derivatives(ufl.derivative(self.G, self.u[0], w))

    def forcing_holds(self, *symbols: Expr) -> bool:
        """Tell whether the drift or the extra stress depends on any of these, such as `v[0]`."""
        return self._equation.forcing_holds(*symbols)

    def load(self, f: Expr) -> ufl.Form:
        """Return (f, psi) for any vector f that is known at t_n."""
        return ufl.inner(vector_of(f), self._psi) * self._equation.dx

    def project(self, f: Expr) -> fem.Function:
        """Return the field P f = M^-1 (f, psi), for any vector f that is known at t_n."""
        if f not in self._uses.projections:
            self._uses.projections[f] = new_function(self._equation.space)
        return self._uses.projections[f]

    def acceleration(self, level: int) -> fem.Function:
        """Return the field M^-1 `force(level)`, for `mass`, `damping` and `stiffness` to act on."""
        return self._acceleration("a", level)

    def _acceleration(self, name: str, level: int) -> fem.Function:
        if (name, level) not in self._uses.accelerations:
            self._uses.accelerations[name, level] = new_function(self._equation.space)
        return self._uses.accelerations[name, level]

    def mass(self, w: Expr) -> ufl.Form:
        """Return M w = (rho w, psi), for a linear combination w of `u` and `v`."""
        return self._action("mass", w)

    def damping(self, w: Expr) -> ufl.Form:
        """Return C w, likewise."""
        return self._action("damping", w)

    def stiffness(self, w: Expr) -> ufl.Form:
        """Return K w = (sigma(w), eps(psi)), likewise."""
        return self._action("stiffness", w)

    def drift(self, level: int, u: Expr | None = None, v: Expr | None = None) -> ufl.Form:
        """Return f = (F, psi), with any extra stress, tractions and point forces, at t_{n + level}.

        It is taken at that level's u and v, unless others are given. Those are linear combinations
        of `u`, of `v` up to level 0, and of `project` results.
        """
        if level not in self.u:
            raise ValueError(f"a level must be -1, 0 or 1, got {level!r}")
        if not self.forcing_holds(self.u[0]):
            u = None
        if not self.forcing_holds(self.v[0]):
            v = None
        elif v is None and level == 1:
            raise ValueError(
                "the drift depends on v, so the scheme must say at which: pass, for instance, "
                "v=(s.u[1] - s.u[0]) / s.tau to `drift` and `force`"
            )
        # Point forces are no integrals, and signals have no formula, so a symbol stands for f.
        return self._mark("drift", DriftAt(level, u, v), self.load(self._f))

    def force(self, level: int, v: Expr | None = None) -> ufl.Form:
        """Return a = f - K u at t_{n + level}. `v` is as for `drift`."""
        return self.drift(level, v=v) - self.stiffness(self.u[level])

    def _action(self, kind: str, w: Expr) -> ufl.Form:
        if kind not in self._equation.matrices:
            return ufl.Form([])
        # A matrix of terms at points alone is no integral either.
        return self._mark(kind, w, self._equation.form(kind, w) or self.load(self._f))

    def _mark(self, kind: str, argument: Expr | DriftAt, form: ufl.Form) -> ufl.Form:
        """Label the form's integrals, so that they can be found in the scheme's equations."""
        marked: list[ufl.Integral] = []
        for integral in form.integrals():
            # The first integral speaks for the whole term.
            number = -1 if marked else len(self._uses.terms)
            marked.append(integral.reconstruct(metadata=integral.metadata() | {"term": number}))
        if marked:
            self._uses.terms.append(Use(kind, argument, marked[0].integrand()))
        return ufl.Form(marked)


def damped_acceleration(s: Step, kind: Literal["damped", "absorbed"]) -> fem.Function:
    """Return M^-1 (force - C v) at level 0, as `State` has it. A load may hold the first kind."""
    return s._acceleration(kind, 0)  # noqa: SLF001  (for sewave's own schemes)


class Scheme(ABC):
    """A time-stepping scheme: two UFL forms that vanish at the new (u, v).

    Attributes:
        orders: The strong orders that it claims, by norm ("u_l2", "u_h1", "v_l2").
        stability_limit: The bound on tau times the highest angular frequency; longer steps are
            refused.
    """

    orders: ClassVar[Mapping[str, float]] = {}
    stability_limit: ClassVar[float] = math.inf

    @abstractmethod
    def step(self, s: Step) -> Equations:
        """Return the two equations of a step, each as left side minus right side.

        `s.u[1]` may enter through `mass`, `damping`, `stiffness` and `drift`, and `s.v[1]` through
        `mass`. The factors of those four may depend on `s.tau`. Everything else is a `load`.
        """

    def first_step(self, s: Step) -> Equations:
        """Return the equations of the step from t = 0, where there is no level -1."""
        return self.step(s)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"

    def prepare(self, path: BrownianPath) -> BrownianPath:
        """Return the increments that the scheme uses on `path`: by default, its own."""
        return path
