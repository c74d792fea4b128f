"""A watch on the term D_uG[v] dZ, which has a step limit if G depends on grad u.

It then feeds the gradient of v back into v, at a rate of tau^2 / h^2 times the noise's strength.
"""

import math

import numpy as np
import ufl

from sewave._base.errors import warn_of_run
from sewave._stepping.engine import Engine
from sewave._stepping.state import State

_LARGEST = 0.5  # of the correction's size over that of G dW, as root mean squares so far
_SAFE = 0.2
_GRACE = 4  # steps, since G may start from zero


class CorrectionWatch:
    """Compares the energy that D_uG[v] dZ has put into each lane with that of G dW. Collective.

    Attributes:
        steps_needed: What would do, if the correction has outgrown its bound; else 0.
    """

    def __init__(self, engine: Engine, T: float, steps: int) -> None:
        equation, s = engine.equation, engine.symbols
        self._T, self._steps, self.steps_needed = T, steps, 0
        self._warned = False
        self._squares = [
            engine.observer(ufl.inner(term, term) / equation.medium.density * equation.dx)
            for term in (s.G, s.DG(s.v[0]))
        ]

    def start(self) -> None:
        """Begin a batch."""
        self._sums, self._gain, self._first_ratio = np.zeros((2, 1)), 0.0, 0.0

    def see(self, state: State, step: int) -> None:
        """Take in the state from which `step` starts, counted from 1."""
        tau = self._T / self._steps
        noise, slope = (square(state) for square in self._squares)
        self._sums = self._sums + np.array([noise, tau**2 / 3 * slope])
        with np.errstate(all="ignore"):
            gains, ratios = slope / (2 * state.energies[0]), self._sums[1] / self._sums[0]
        self._gain = max(self._gain, gains[np.isfinite(gains)].max(initial=0))
        ratio = math.sqrt(ratios[np.isfinite(ratios)].max(initial=0))
        if ratio > _LARGEST and not self._first_ratio and step >= min(_GRACE, self._steps):
            self._first_ratio = ratio
        if self._first_ratio:
            # If |D_uG[v]|^2 = gain |v|^2, and |v|^2 grows like t |G|^2, the ratio's square comes
            # to tau^2 gain T / 6. Unlike the ratio itself, the gain does not blow up.
            by_gain = self._T * math.sqrt(self._gain * self._T / 6) / _SAFE
            by_ratio = self._steps * min(self._first_ratio, 2.0) / _SAFE
            self.steps_needed = max(self.steps_needed, math.ceil(max(by_gain, by_ratio)))

    def warn(self, steps_needed: int = 0) -> None:
        """Warn once, if this rank's batches or a given result need more steps."""
        self.steps_needed = max(self.steps_needed, steps_needed)
        if self.steps_needed and not self._warned:
            self._warned = True
            warn_of_run(self.message())

    def message(self) -> str:
        return (
            f"the step {self._T / self._steps:.3g} is too long for noise that depends on grad u: "
            "the scheme's correction D_uG[v] dZ has outgrown the noise G dW, and adds energy that "
            f"is not there. Take about {self.steps_needed} steps (a step of "
            f"{self._T / self.steps_needed:.2g}), and more on a finer mesh; or take "
            "KickedTrapezoid or ImplicitEuler, which have no such term"
        )
