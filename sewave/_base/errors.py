"""The error of a failed step, and the warnings."""

import sys
import warnings
from types import FrameType
from typing import Any


class SolverError(RuntimeError):
    """A step diverged or gave NaN.

    Attributes:
        seed: The seed of the failed sample's path; None for the user's own increments.
        sample: Its index.
        step: The failed step, counted from 1; 0 is the initial state.
        path: From `failure_probability`, what makes `solve` replay the sample; else None.
    """

    path: Any = None

    def __init__(
        self, message: str, seed: int | None = None, sample: int = 0, step: int = 0
    ) -> None:
        super().__init__(message)
        self.seed, self.sample, self.step = seed, sample, step


class LaneFailure(Exception):
    """One sample of a batch failed; the stepper adds which one it is and when."""

    def __init__(self, lane: int, cause: str) -> None:
        super().__init__(cause)
        self.lane = lane


class SewaveWarning(Warning):
    """The base of every warning that sewave gives.

    Each is also a `UserWarning`, if it doubts the input, or a `RuntimeWarning`, if it doubts a run.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", sewave.SewaveWarning)  # stop at any doubt
    """


class InputWarning(SewaveWarning, UserWarning):
    """The input is allowed, but is probably not what was meant."""


class RunWarning(SewaveWarning, RuntimeWarning):
    """A run's result may be wrong, or came much more slowly than it could."""


def warn_of_input(message: str) -> None:
    """Give an `InputWarning` at the user's line."""
    warnings.warn(message, InputWarning, stacklevel=_levels_to_user())


def warn_of_run(message: str) -> None:
    """Give a `RunWarning` at the user's line."""
    warnings.warn(message, RunWarning, stacklevel=_levels_to_user())


def _levels_to_user() -> int:
    """Return the caller's `stacklevel` of the nearest line that is not sewave's."""
    frame: FrameType | None = sys._getframe(1)  # noqa: SLF001  (inspect.stack reads every file)
    levels = 1
    # Our own frames are interleaved with those of decorators and context managers.
    passed = ("sewave", "contextlib", "functools")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in passed:
        frame = frame.f_back
        levels += 1
    return levels
