"""The user's choice of a modal basis."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sewave._base.checks import Array, finite_array, integer, positive


@dataclass(frozen=True, eq=False)
class Modal:
    """Run a Problem on its lowest modes, and on the static response to each of its loads.

    Example:
        >>> basis = sewave.Modal(up_to=3000.0, damping=0.02)
        >>> graded = sewave.Modal(count=20, damping=lambda hertz: 0.05 if hertz < 100 else 0.02)

    With neither `up_to` nor `count` it holds every mode, which only a small model allows.

    Attributes:
        up_to: The cut-off in Hz. About 1.5 times the highest frequency of the loads will do.
        count: The number of modes, in place of a cut-off.
        damping: Each mode's fraction of critical damping, or a function from its frequency in Hz
            to that. It adds to the damping of the material and of any dashpots.
    """

    up_to: float | None = None
    count: int | None = None
    damping: float | Callable[[float], float] = 0.0

    def __post_init__(self) -> None:
        if self.up_to is not None and self.count is not None:
            raise ValueError("Modal takes up_to or count, not both")
        if self.up_to is not None and self.up_to != math.inf:
            positive("up_to", self.up_to)
        if self.count is not None:
            integer("count", self.count)
        if not callable(self.damping):
            damping_ratios(self, np.ones(1))


def damping_ratios(basis: Modal, hertz: Array) -> Array:
    """Return the ratio at each of some rising frequencies."""
    given = basis.damping
    values = [given(f) if callable(given) else given for f in hertz.tolist()]
    ratios = finite_array("Modal's damping", values)
    if ratios.shape != hertz.shape:
        raise ValueError("Modal's damping must be one ratio, or a function from Hz to one ratio")
    if (ratios < 0).any():
        raise ValueError(f"Modal's damping must not be negative, got {ratios.min():g}")
    if (ratios[:1] >= 1).any():  # a function may well rise past 1 in high modes
        raise ValueError(
            f"Modal's damping is a fraction of critical damping, and must be below 1: for "
            f"{ratios[0]:g} %, pass {ratios[0] / 100:g}"
        )
    return ratios
