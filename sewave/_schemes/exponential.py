"""The exact step of a set of oscillators, for a modal basis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import ufl

from sewave._schemes.noise import refuse_velocity
from sewave._schemes.scheme import Equations, Scheme, Step


@dataclass(frozen=True)
class Exponential(Scheme):
    """The default scheme on a modal basis. It has no error in any frequency, and no step limit.

    For the modes' state y = (q, q'), with y' = A y + e f,

        y^{n+1} = exp(tau A) y^n + tau phi1(tau A) e f^n + tau phi2(tau A) e (f^{n+1} - f^n) + noise

    This is exact for a load that is linear within each step. A smooth load so loses 0.8 % of its
    amplitude at 20 steps to a period. Additive noise has the observed strong order 2, and gives
    each mode its exact variance for any tau. If G depends on u the order is 3/2.
    """

    orders: ClassVar[Mapping[str, float]] = {"u_l2": 1.5, "u_h1": 1.5, "v_l2": 1.5}

    def step(self, s: Step) -> Equations:
        raise ValueError(
            "Exponential takes functions of the matrices, which only a small system can afford: "
            "give the Problem basis=sewave.Modal(...), or take Trapezoid"
        )


def noise_loads(s: Step) -> list[ufl.Form]:
    """Return the loads of the noise for the exponential step: its impulse, and G dZ."""
    refuse_velocity(s, Exponential(), "it has no velocity within a step to give them")
    correction = (s.DG(s.v[0]) + s.G_t) * s.dZ
    return [s.load(s.G * s.dW + correction), s.load(s.G * s.dZ)]
