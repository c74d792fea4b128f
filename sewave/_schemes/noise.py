"""The Itô-Taylor terms of the noise over one step, which the schemes share.

b = P G is the noise as a field, where P is the projection M^-1 (., psi). The terms in D_vG vanish
unless the diffusion depends on the velocity, and then cost nothing.
"""

import math

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from sewave._model.expressions import depends_on, is_zero
from sewave._schemes.scheme import Step, damped_acceleration


class Noise:
    """The noise of a step.

    Args:
        s: The step's symbols.
        lagging: Whether the scheme's v^n lacks the last half step of the force.

    Attributes:
        G: The diffusion at t_n.
    """

    def __init__(self, s: Step, lagging: bool = False) -> None:
        self._s = s
        self._holds_v = depends_on(s.G, [s.v[0]])
        self._caught_up: dict[Expr, Expr] = {}
        if lagging and self._holds_v:
            self._caught_up[s.v[0]] = s.v[0] + s.tau / 2 * damped_acceleration(s, "damped")
        self.G = self._now(s.G)

    def kick(self) -> ufl.Form:
        """Return the impulse (G dW + (D_uG[v] + G_t) dZ, psi), with any terms in D_vG."""
        s = self._s
        impulse = s.G * s.dW + (s.DG(s.v[0]) + s.G_t) * s.dZ
        if self._holds_v:
            impulse += self.milstein()
        if self._holds_v and len(s.dW) == 1:  # several would need iterated integrals
            G, dW, dZ = s.G[:, 0], s.dW[0], s.dZ[0]
            b = self._project(G)
            alpha = damped_acceleration(s, "damped")
            curvature = self._Dv(self._Dv(G, b), b)
            twice = self._Dv(G, self._project(self._Dv(G, b)))
            impulse += (self._Dv(G, alpha) + curvature / 2) * dZ
            impulse += (twice + curvature) * (dW**3 - 3 * s.tau * dW) / 6
        return s.load(self._now(impulse))

    def milstein(self) -> Expr:
        """Return sum_k (D_vG_k[xi] dW_k - tau D_vG_k[b_k]) / 2, where xi = sum_k b_k dW_k."""
        s = self._s
        if not self._holds_v:
            return ufl.zero(s.G.ufl_shape[0])
        if len(s.dW) == 1:
            G = s.G[:, 0]
            return self._Dv(G, self._project(G)) * (s.dW[0] ** 2 - s.tau) / 2
        total = self._Dv(s.G * s.dW, self._project(s.G * s.dW))
        for k in range(len(s.dW)):
            total -= s.tau * self._Dv(s.G[:, k], self._project(s.G[:, k]))
        return total / 2

    def wander(self, share: float) -> Expr:
        """Return a field with this share of the variance of xi = P G dW.

        Within a step v wanders about its mean, and a drift that is nonlinear in v feels that. The
        mean of F on both sides of the mean velocity, by this much, has the same second moment.
        """
        s = self._s
        if is_zero(s.G) or not s.forcing_holds(s.v[0]):
            return ufl.zero(*s.v[0].ufl_shape)
        return math.sqrt(share) * self._project(s.G * s.dW)

    def _Dv(self, expression: Expr, direction: Expr) -> Expr:
        return expand_derivatives(ufl.derivative(expression, self._s.v[0], direction))

    def _project(self, expression: Expr) -> Expr:
        return self._s.project(self._now(expression))

    def _now(self, expression: Expr) -> Expr:
        if not self._caught_up:
            return expression
        return ufl.replace(expand_derivatives(expression), self._caught_up)


def refuse_velocity(s: Step, scheme: object, reason: str) -> None:
    """Raise if the drift or the diffusion depends on v."""
    if s.forcing_holds(s.v[0]) or depends_on(s.G, [s.v[0]]):
        raise ValueError(
            f"{type(scheme).__name__} cannot take a drift or diffusion that depends on v, since "
            f"{reason}. Pass scheme=sewave.Trapezoid(). Every scheme takes a drift -c v whose c "
            "is fixed and symmetric"
        )
