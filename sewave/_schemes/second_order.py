"""The trapezoid scheme with the last Itô-Taylor term of size tau^2."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from sewave._schemes.noise import refuse_velocity
from sewave._schemes.scheme import Equations, Step
from sewave._schemes.trapezoid import Trapezoid


@dataclass(frozen=True)
class SecondOrder(Trapezoid):
    """A one-step scheme of observed strong order 2 in u and v, for one Wiener process.

    It is `Trapezoid` with (D_uG[P G] dY, psi) added to the kick, where P G = M^-1 (G, psi).
    Order 2 along a given path needs dY from a grid about tau^-1/2 times finer than the step:
    draw the path there and `coarsen` it.
    """

    orders: ClassVar[Mapping[str, float]] = {"u_l2": 2.0, "u_h1": 2.0, "v_l2": 2.0}

    def step(self, s: Step) -> Equations:
        refuse_velocity(s, self, "order 2 would then need integrals that a path does not carry")
        if (modes := s.G.ufl_shape[1]) > 1:
            raise ValueError(
                f"SecondOrder needs one Wiener process, but the diffusion has {modes} modes: its "
                "extra term would need iterated integrals between modes, which a path does not "
                "carry. Use Trapezoid, which has order 2 if G does not depend on u"
            )
        displacement, momentum = super().step(s)
        return displacement, momentum - s.load(s.DG(s.project(s.G[:, 0])) * s.dY)
