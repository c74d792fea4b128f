"""The trapezoid rule with the paper's noise terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from sewave._schemes.noise import Noise
from sewave._schemes.scheme import Equations, Scheme, Step


@dataclass(frozen=True)
class Trapezoid(Scheme):
    """A one-step scheme of observed strong order 3/2 in u and v; 2 if G does not depend on u.

    M (u^{n+1} - u^n) = tau M (v^n + v^{n+1}) / 2 + (G (tau dW / 2 - dZ), psi)
    M (v^{n+1} - v^n) + C (u^{n+1} - u^n) = tau (a^n + a^{n+1}) / 2 + kick

    With F and G of v it keeps the order 3/2 for one Wiener process.
    """

    orders: ClassVar[Mapping[str, float]] = {"u_l2": 1.5, "u_h1": 1.5, "v_l2": 1.5}

    def step(self, s: Step) -> Equations:
        u, v, tau = s.u, s.v, s.tau
        noise = Noise(s)
        d = (u[1] - u[0]) / tau
        eta = noise.wander(1 / 6)
        displacement = (
            s.mass(u[1] - u[0])
            - tau / 2 * s.mass(v[0] + v[1])
            - s.load(s.G * (tau / 2 * s.dW - s.dZ))
        )
        momentum = (
            s.mass(v[1] - v[0])
            + s.damping(u[1] - u[0])
            - tau / 2 * (s.force(0, d - eta) + s.force(1, d + eta))
            - noise.kick()
        )
        return displacement, momentum
