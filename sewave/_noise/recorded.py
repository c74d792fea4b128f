"""A signal that knows which motion it records."""

from numpy.typing import ArrayLike

from sewave._noise.signals import Signal

MOTIONS = ("displacement", "velocity", "acceleration")  # each the derivative of the one before


class RecordedMotion(Signal):
    """A `Signal` from a file that says what it measures, so that a mix-up can be noticed.

    Attributes:
        order: Its place in `MOTIONS`.
    """

    order: int

    def __init__(self, times: ArrayLike, values: ArrayLike, order: int) -> None:
        super().__init__(times, values)
        object.__setattr__(self, "order", order)
