"""The memory of attenuation, psi_l' = omega_l (u - psi_l), advanced exactly for a linear u.

That gives psi^{n+1} = e psi^n + a u^n + b u^{n+1}. A state holds phi = psi - b u instead, whose
next value is known before the step is solved.
"""

import numpy as np

from sewave._base.checks import Array
from sewave._linalg.vectors import Terms
from sewave._stepping.state import State
from sewave._systems.system import System


class Memory:
    """The solids of a system, over steps of one length.

    Attributes:
        stiffening: The weight of each K_j, by name, in the stiffness that du meets within a step.
    """

    def __init__(self, system: System, tau: float) -> None:
        solids = system.equation.medium.solids
        assert solids is not None
        self._system = system
        self._mixing = dict(zip(system.equation.relaxations, solids.mixing.tolist(), strict=True))
        x = solids.rates * tau
        mean = -np.expm1(-x) / x  # of the decay over a step
        e, a, b = np.exp(-x), mean - np.exp(-x), 1 - mean
        self._at_rest = (1 - b).tolist()
        self._update = list(zip(e.tolist(), (e * b + a).tolist(), strict=True))
        weights = solids.instant - solids.mixing @ b
        self.stiffening = dict(zip(self._mixing, weights.tolist(), strict=True))

    def start(self, state: State) -> None:
        """Give the first state the memory of having been held in its place for ever."""
        state.memory = [self._system.combine([(share, state.u)]) for share in self._at_rest]
        self.finish(state)

    def advance(self, now: State, new: State) -> None:
        """Give the next state its memory."""
        pairs = zip(self._update, now.memory, strict=True)
        new.memory = [self._system.combine([(e, phi), (gain, now.u)]) for (e, gain), phi in pairs]

    def relaxation(self, now: State, new: State, weight: float) -> Terms:
        """Return the fall of the internal force over a step with no du, times a weight."""
        system, terms = self._system, []
        for name, mixing in self._mixing.items():
            later = zip(mixing, new.memory, strict=True)
            earlier = ((-w, phi) for w, phi in zip(mixing, now.memory, strict=True))
            change: Array = system.combine([*later, *earlier])
            terms.append((weight, system.multiply(name, change)))
        return terms

    def finish(self, state: State) -> None:
        """Give a state whose u is known its lags."""
        for name, mixing in self._mixing.items():
            memory = ((-w, phi) for w, phi in zip(mixing, state.memory, strict=True))
            state.lags[name] = self._system.combine([(self.stiffening[name], state.u), *memory])
