"""What single precision cannot hold."""

from mpi4py import MPI

import numpy as np

from sewave._base.errors import warn_of_run
from sewave._stepping.state import State

_SHORTEST_STEP = 1e-9  # whose fourth power, in a scheme's weights, is still a float
_SMALLEST = 1e-25  # displacement, whose last digits and whose changes are still floats
# K u has the round-off of u itself, so a's is about 2e-6 times the square of this number of steps.
_MOST_STEPS = 150  # that the largest velocity takes to cover the largest displacement
_EVERY = 16  # steps between two looks


class PrecisionWatch:
    """Warns when a run in floats has lost its digits. Collective.

    Raises:
        ValueError: If the step is too short for floats.
    """

    def __init__(self, tau: float, steps: int) -> None:
        if tau < _SHORTEST_STEP:
            raise ValueError(
                f'precision="single" cannot hold the powers of a step of {tau:.2g}: take double '
                "precision, or a shorter unit of time"
            )
        self._tau, self._steps = tau, steps
        self._largest = np.zeros(2)

    def see(self, state: State, step: int) -> None:
        """Note the sizes of u and v, and judge them at the last step."""
        if step % _EVERY and step < self._steps:
            return
        sizes = [max(x.max(initial=0), -x.min(initial=0)) for x in (state.u, state.v)]
        self._largest = np.maximum(self._largest, sizes)
        if step < self._steps:
            return
        state.system.constraint.comm.Allreduce(MPI.IN_PLACE, self._largest, op=MPI.MAX)
        (u, v), self._largest = self._largest, np.zeros(2)
        if 0 < u < _SMALLEST:
            warn_of_run(
                f'precision="single" cannot hold displacements below {_SMALLEST:g}, and loses '
                "them: take double precision, or a shorter unit of length"
            )
        elif u > _MOST_STEPS * self._tau * v:
            warn_of_run(
                'in precision="single" the accelerations and stresses may be mostly round-off, '
                "since u is large beside its change in a step, as under a preload or in a stiff "
                "part on a soft one: take double precision"
            )
