"""Central differences with the paper's noise terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import ufl

from sewave._schemes.noise import refuse_velocity
from sewave._schemes.scheme import Equations, Scheme, Step

EXPLICIT = "an explicit step does not know the new velocity"


def coasting(s: Step) -> ufl.Form:
    """Return the equation of u^{n+1} with damping and noise, but with no force."""
    du, tau = s.u[1] - s.u[0], s.tau
    return s.mass(du - tau * s.v[0]) + tau / 2 * s.damping(du) - s.load(s.G * (tau * s.dW - s.dZ))


def arriving(s: Step) -> ufl.Form:
    """Return the equation of v^{n+1} likewise. The change in u holds the rest of the kick."""
    du, tau = s.u[1] - s.u[0], s.tau
    noise = s.load((s.G / tau + s.DG(s.v[0]) + s.G_t) * s.dZ)
    return s.mass(s.v[1] - du / tau) + s.damping(du / 2) - noise


@dataclass(frozen=True)
class Verlet(Scheme):
    """An explicit scheme of order 2, and of observed strong order 3/2 in u and v with noise.

    With du = u^{n+1} - u^n,

        M (du - tau v^n) + tau C du / 2 = tau^2 a^n / 2 + (G (tau dW - dZ), psi)
        M (v^{n+1} - v^n) + C du = tau (a^n + a^{n+1}) / 2 + kick

    It is stable for tau omega_max < 2, whatever the damping; see `stable_step`.
    """

    orders: ClassVar[Mapping[str, float]] = {"u_l2": 1.5, "u_h1": 1.5, "v_l2": 1.5}
    stability_limit: ClassVar[float] = 2.0

    def step(self, s: Step) -> Equations:
        refuse_velocity(s, self, EXPLICIT)
        return coasting(s) - s.tau**2 / 2 * s.force(0), arriving(s) - s.tau / 2 * s.force(1)
