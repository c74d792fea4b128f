"""The increments of Brownian paths, as arrays whose first axis is the step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sewave._base.checks import Array


@dataclass(frozen=True, eq=False)
class Increments:
    """dW, dZ and dY over steps of length `tau`; see `BrownianPath`.

    Attributes:
        given_dY: dY, or None to take its mean given dW and dZ.
    """

    tau: float
    dW: Array
    dZ: Array
    given_dY: Array | None = None

    @classmethod
    def of_normals(cls, tau: float, first: Array, second: Array) -> "Increments":
        """Return increments of the exact joint law, from two independent standard normals each."""
        return cls(tau, tau**0.5 * first, tau**1.5 * (first / 2 + second / 12**0.5))

    @cached_property
    def dY(self) -> Array:
        if self.given_dY is not None:
            return self.given_dY
        tau, dW = self.tau, self.dW
        area = tau * dW - self.dZ
        H = area / tau - dW / 2  # the space-time Lévy area, which is independent of dW
        return area * dW - tau * (dW**2 / 3 + dW * H + 6 * H**2 / 5 + tau / 15)

    def coarsen(self, factor: int) -> "Increments":
        """Join every `factor` steps, exactly, into one."""
        shape = (-1, factor, *self.dW.shape[1:])
        dW, dZ, dY = (values.reshape(shape) for values in (self.dW, self.dZ, self.dY))
        # W - W(t_n), and its integral A, at the start of each fine step.
        W = np.cumsum(dW, axis=1) - dW
        dA = self.tau * (W + dW) - dZ
        A = np.cumsum(dA, axis=1) - dA
        offset = self.tau * np.arange(factor).reshape(-1, *[1] * (self.dW.ndim - 1))
        return Increments(
            self.tau * factor,
            dW.sum(axis=1),
            (dZ + offset * dW).sum(axis=1),
            (dY + A * dW + W * dZ).sum(axis=1),
        )
