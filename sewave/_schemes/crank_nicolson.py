"""The midpoint rule with the average vector field, which keeps the energy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import ufl

from sewave._schemes.noise import Noise
from sewave._schemes.scheme import Equations, Scheme, Step

_GAUSS = (1 / 2 - 12**-0.5, 1 / 2 + 12**-0.5)  # points on [0, 1]


@dataclass(frozen=True)
class CrankNicolson(Scheme):
    """A one-step scheme of order 2, and of observed strong order 1 with noise.

        M (u^{n+1} - u^n) = tau M (v^n + v^{n+1}) / 2
        M (v^{n+1} - v^n) + C (u^{n+1} - u^n) = tau (mean f - K (u^n + u^{n+1}) / 2) + (G dW, psi)

    The mean of f is along the line from u^n to u^{n+1}, by two Gauss points. With neither noise nor
    damping it keeps the energy for any tau, if f is the gradient of a potential of degree at most
    4. A damped linear problem with additive noise gets its exact stationary law.
    """

    orders: ClassVar[Mapping[str, float]] = {"u_l2": 1.0, "u_h1": 1.0, "v_l2": 1.0}

    def step(self, s: Step) -> Equations:
        u, v, tau = s.u, s.v, s.tau
        displacement = s.mass(u[1] - u[0]) - tau / 2 * s.mass(v[0] + v[1])
        momentum = (
            s.mass(v[1] - v[0])
            + s.damping(u[1] - u[0])
            - tau * _mean_drift(s)
            + tau / 2 * s.stiffness(u[0] + u[1])
            - s.load(s.G * s.dW + Noise(s).milstein())
        )
        return displacement, momentum


def _mean_drift(s: Step) -> ufl.Form:
    """Loads are known only at the steps, so each point takes the time of its nearer end."""
    if not s.forcing_holds(s.u[0], s.v[0]):
        return 1 / 2 * (s.drift(0) + s.drift(1))
    du = s.u[1] - s.u[0]
    early, late = (s.u[0] + share * du for share in _GAUSS)
    return 1 / 2 * (s.drift(0, u=early, v=du / s.tau) + s.drift(1, u=late, v=du / s.tau))
