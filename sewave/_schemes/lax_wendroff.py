"""Central differences, corrected to order 4 by the modified equation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import ufl

from sewave._schemes.noise import refuse_velocity
from sewave._schemes.scheme import Equations, Scheme, Step, damped_acceleration
from sewave._schemes.verlet import EXPLICIT, arriving, coasting


@dataclass(frozen=True)
class LaxWendroff(Scheme):
    """An explicit scheme for waves, with two products with K in a step and `Verlet`'s noise terms.

    With neither damping nor noise it is of order 4 in u and 3 in v:

        M (u^{n+1} - 2 u^n + u^{n-1})
            = tau^2 a^n + tau^2 / 12 (f^{n+1} - 2 f^n + f^{n-1} - tau^2 K M^-1 a^n)
        M v^{n+1} = M (u^{n+1} - u^n) / tau + tau (2 a^{n+1} + a^n) / 6

    In the last term of the first line, a^n holds the force of any dashpots too.

    The first step cannot see f_tt, so u too is of order 3 unless that is zero at t = 0. Damping is
    of order 2, and the observed strong order with noise is 3/2. It is stable for
    tau omega_max < sqrt(12); see `stable_step`.
    """

    orders: ClassVar[Mapping[str, float]] = {"u_l2": 1.5, "u_h1": 1.5, "v_l2": 1.5}
    stability_limit: ClassVar[float] = math.sqrt(12)

    def step(self, s: Step) -> Equations:
        refuse_velocity(s, self, EXPLICIT)
        tau = s.tau
        # Left out of the correction, the force of dashpots would make them reflect near the limit.
        a = damped_acceleration(s, "absorbed")
        f_tt = s.drift(1) - 2 * s.drift(0) + s.drift(-1)
        correction = 1 / 12 * (f_tt - tau**2 * s.stiffness(a))
        mean = 2 / 3 * s.force(0) - 1 / 6 * s.force(-1)
        return coasting(s) - tau**2 * (mean + correction), self._velocity(s)

    def first_step(self, s: Step) -> Equations:
        tau = s.tau
        a = damped_acceleration(s, "absorbed")
        jerk = s.drift(1) - s.drift(0) - tau * s.stiffness(s.v[0])
        taylor = 1 / 2 * s.force(0) + 1 / 6 * jerk - tau**2 / 24 * s.stiffness(a)
        return coasting(s) - tau**2 * taylor, self._velocity(s)

    def _velocity(self, s: Step) -> ufl.Form:
        return arriving(s) - s.tau / 6 * (2 * s.force(1) + s.force(0))
