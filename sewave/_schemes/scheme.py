"""What a scheme is, and the symbols that it writes its step in."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from sewave._model.problem import Problem
from sewave._noise.path import BrownianPath

Equations = tuple[ufl.Form, ufl.Form]


class Term(NamedTuple):
    """One use of `mass`, `damping`, `stiffness` or `drift`, as it was handed to the scheme."""

    kind: str
    argument: Any
    integrand: Any


class Step:
    """The UFL symbols of the step from t_n to t_{n+1}.

    Attributes:
        u: `u[1]`, `u[0]` and `u[-1]` are the displacements at t_{n+1}, t_n and t_{n-1}.
        v: The velocities, likewise.
        tau: The length of the step.
        dW: The path's increment, a vector with an entry for each mode.
        dZ: Likewise; see `BrownianPath`.
        dY: Likewise.
        G: The diffusion at (u[0], t_n), a matrix with a column for each mode.
        G_t: Its partial derivative in time.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        mesh, space = problem.mesh, problem.space
        self.u = {1: fem.Function(space), 0: problem._u, -1: fem.Function(space)}
        self.v = {level: fem.Function(space) for level in (1, 0, -1)}
        self.tau = fem.Constant(mesh, 1.0)
        self.dW, self.dZ, self.dY = (fem.Constant(mesh, np.zeros(problem.modes)) for _ in range(3))
        self.G = problem._G
        self.G_t = expand_derivatives(ufl.diff(self.G, problem._t))
        self._psi = ufl.TestFunction(space)
        self._sources = fem.Constant(mesh, np.zeros(problem._dim))
        self._terms: list[Term] = []
        self._projections: dict[Any, fem.Function] = {}

    def DG(self, w: fem.Function) -> Any:
        """Return D_uG[w], the derivative of G along one of `u`, `v` or a `project` result."""
        return expand_derivatives(ufl.derivative(self.G, self.u[0], w))

    def load(self, f: Any) -> ufl.Form:
        """Return (f, psi) for any vector f that is known at t_n."""
        return ufl.inner(f, self._psi) * self._problem._dx

    def project(self, f: Any) -> fem.Function:
        """Return the field P f = M^-1 (f, psi), for any vector f that is known at t_n."""
        if f not in self._projections:
            self._projections[f] = fem.Function(self._problem.space)
        return self._projections[f]

    def mass(self, w: Any) -> ufl.Form:
        """Return M w = (rho w, psi), for a linear combination w of `u` and `v`."""
        return self._action("mass", w)

    def damping(self, w: Any) -> ufl.Form:
        """Return C w, likewise."""
        return self._action("damping", w)

    def stiffness(self, w: Any) -> ufl.Form:
        """Return K w = (sigma(w), eps(psi)), likewise."""
        return self._action("stiffness", w)

    def drift(self, level: int) -> ufl.Form:
        """Return f = (F, psi), with any tractions and point forces, at t_{n + level}."""
        problem = self._problem
        at_level = {problem._u: self.u[level], problem._time: problem._time + level * self.tau}
        # A point force is no integral, so a symbol stands for the sources that backends add.
        F = ufl.replace(problem._F, at_level) + self._sources
        return self._mark("drift", level, self.load(F))

    def force(self, level: int) -> ufl.Form:
        """Return a = f - K u at t_{n + level}."""
        return self.drift(level) - self.stiffness(self.u[level])

    def _action(self, kind: str, w: Any) -> ufl.Form:
        bilinear = getattr(self._problem, kind)
        if bilinear is None:
            return ufl.Form([])
        return self._mark(kind, w, ufl.replace(bilinear, {bilinear.arguments()[1]: w}))

    def _mark(self, kind: str, argument: Any, form: ufl.Form) -> ufl.Form:
        """Label the form's integrals, so that they can be found in the scheme's equations."""
        marked: list[Any] = []
        for integral in form.integrals():
            # The first integral speaks for the whole term.
            number = -1 if marked else len(self._terms)
            marked.append(integral.reconstruct(metadata=integral.metadata() | {"term": number}))
        if marked:
            self._terms.append(Term(kind, argument, marked[0].integrand()))
        return ufl.Form(marked)


class Scheme(ABC):
    """A time-stepping scheme: two UFL forms that vanish at the new (u, v).

    Attributes:
        orders: The strong orders that it claims, by norm ("u_l2", "u_h1", "v_l2").
    """

    orders: ClassVar[Mapping[str, float]] = {}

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
