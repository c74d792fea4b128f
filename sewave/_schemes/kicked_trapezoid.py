"""The trapezoid rule after a kick, which keeps the trace formula."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from sewave._schemes.noise import Noise
from sewave._schemes.scheme import Equations, Scheme, Step


@dataclass(frozen=True)
class KickedTrapezoid(Scheme):
    """A one-step scheme of observed strong order 1, for noise that is rough in space.

    It adds the noise to v, and then takes a trapezoid step without noise:

        M w = M v^n + (G dW, psi)
        M (u^{n+1} - u^n) = tau M (w + v^{n+1}) / 2
        M (v^{n+1} - w) + C (u^{n+1} - u^n) = tau (a^n + a^{n+1}) / 2

    That step conserves the energy if F = C = 0. So the mean energy grows as the trace formula says,
    for any tau and also in the modes that the step does not resolve.
    """

    orders: ClassVar[Mapping[str, float]] = {"u_l2": 1.0, "u_h1": 1.0, "v_l2": 1.0}

    def step(self, s: Step) -> Equations:
        u, v, tau = s.u, s.v, s.tau
        d = (u[1] - u[0]) / tau
        milstein = Noise(s).milstein()
        displacement = (
            s.mass(u[1] - u[0])
            - tau / 2 * s.mass(v[0] + v[1])
            - s.load(s.G * (tau / 2 * s.dW) + tau / 2 * milstein)
        )
        momentum = (
            s.mass(v[1] - v[0])
            + s.damping(u[1] - u[0])
            - tau / 2 * (s.force(0, d) + s.force(1, d))
            - s.load(s.G * s.dW + milstein)
        )
        return displacement, momentum
