"""The implicit Euler scheme, as a baseline."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from sewave._schemes.noise import Noise
from sewave._schemes.scheme import Equations, Scheme, Step


@dataclass(frozen=True)
class ImplicitEuler(Scheme):
    """A dissipative one-step scheme of strong order 1.

    M (u^{n+1} - u^n) = tau M v^{n+1}
    M (v^{n+1} - v^n) + C (u^{n+1} - u^n) = tau a^{n+1} + (G dW, psi)
    """

    orders: ClassVar[Mapping[str, float]] = {"u_l2": 1.0, "u_h1": 1.0, "v_l2": 1.0}

    def step(self, s: Step) -> Equations:
        u, v, tau = s.u, s.v, s.tau
        du = u[1] - u[0]
        kick = s.load(s.G * s.dW + Noise(s).milstein())
        displacement = s.mass(du) - tau * s.mass(v[1])
        momentum = s.mass(v[1] - v[0]) + s.damping(du) - tau * s.force(1, du / tau) - kick
        return displacement, momentum
