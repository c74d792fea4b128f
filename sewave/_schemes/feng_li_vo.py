"""Algorithm 2 of Feng, Li and Vo, arXiv 2504.04531."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import ufl

from sewave._base.checks import one_of
from sewave._noise.path import BrownianPath
from sewave._schemes.noise import Noise
from sewave._schemes.scheme import Equations, Scheme, Step


@dataclass(frozen=True)
class FengLiVo(Scheme):
    """The paper's two-step scheme, of strong order 3/2 in u and 1 in v.

        M (u^{n+1} - u^n) = tau M v^{n+1} - (G dZ, psi)
        M (v^{n+1} - v^n) + C (u^{n+1} - u^{n-1}) / 2 = tau (a^{n+1} + a^{n-1}) / 2 + kick

    The terms in C and G_t extend the paper, and so do F and G of v, which leave the orders as they
    are with one Wiener process.

    Attributes:
        start: The first step. "implicit" is ours, and has the matrix of all other steps and no
            step limit. "explicit" is the paper's formula with its sign corrected. "printed" keeps
            the misprint, which lowers the order to 1.
        substeps: Use the paper's sub-step sum in place of the exact dZ.
    """

    start: str = "implicit"
    _: KW_ONLY
    substeps: bool = False
    orders: ClassVar[Mapping[str, float]] = {"u_l2": 1.5, "u_h1": 1.0, "v_l2": 1.0}

    def __post_init__(self) -> None:
        one_of("start", self.start, ("implicit", "explicit", "printed"))

    def step(self, s: Step) -> Equations:
        u, v, tau = s.u, s.v, s.tau
        noise = Noise(s, lagging=True)
        w = (u[1] - u[-1]) / (2 * tau)
        eta = noise.wander(1 / 3)
        momentum = (
            s.mass(v[1] - v[0])
            + s.damping((u[1] - u[-1]) / 2)
            - tau / 2 * (s.force(1, w + eta) + s.force(-1, w - eta))
            - noise.kick()
        )
        return self._displacement(s, noise), momentum

    def first_step(self, s: Step) -> Equations:
        u, v, tau = s.u, s.v, s.tau
        noise = Noise(s)
        if self.start == "implicit":
            du = u[1] - u[0]
            impulse = tau / 2 * s.force(1, du / tau) - s.damping(du / 2) + noise.kick()
        else:
            # u^1 = u^0 + tau v^0 +- tau^2 / 2 (L u^0 + F) - G dZ + tau G dW
            sign = 1 if self.start == "explicit" else -1
            kick = s.load(s.G * s.dW + noise.milstein())
            impulse = sign * tau / 2 * (s.force(0) - s.damping(v[0])) + kick
        return self._displacement(s, noise), s.mass(v[1] - v[0]) - impulse

    def _displacement(self, s: Step, noise: Noise) -> ufl.Form:
        return s.mass(s.u[1] - s.u[0]) - s.tau * s.mass(s.v[1]) + s.load(noise.G * s.dZ)

    def prepare(self, path: BrownianPath) -> BrownianPath:
        return path.substep_sum() if self.substeps else path


def changes_paths(scheme: Scheme) -> bool:
    """Tell whether a scheme's `prepare` may return another path than it is given."""
    if isinstance(scheme, FengLiVo) and type(scheme).prepare is FengLiVo.prepare:
        return scheme.substeps
    return type(scheme).prepare is not Scheme.prepare
