"""Telling the user how far a run has come, by a bar or through their own function."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from mpi4py import MPI

from sewave._base.launcher import stderr_is_terminal
from sewave._base.parallel import together

if TYPE_CHECKING:
    from tqdm import tqdm

Progress = Callable[[int, int], object] | bool
Item = TypeVar("Item")

_DELAY = 2.0  # seconds before a bar appears unasked
_REDRAW, _REDRAW_IN_LOGS = 0.1, 2.0  # seconds


class Meter:
    """The progress of one or more stages, which share a bar while an outer `with` lasts.

    Only the rank that reports calls `begin`, `advance` and `draw`. Nothing is collective.

    Args:
        progress: A function of (done, total), True for a bar, False for none, or None for a bar
            where someone watches, once the run has taken a while.
        unit: What is counted.
    """

    def __init__(self, progress: Progress | None, unit: str) -> None:
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(
                f"progress must be a function of ({unit} done, {unit} in all), True, False or "
                f"None, got {progress!r}"
            )
        self._progress, self._unit = progress, unit
        self._depth = 0
        self._reset()

    def _reset(self) -> None:
        self._bar: tqdm | None = None
        self._done = self._total = 0
        self._work_done = self._work = 0.0
        self._cost = 1.0
        self._next_draw = 0.0

    def __enter__(self) -> "Meter":
        self._depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            if self._bar is not None:
                self._bar.close()
            self._reset()

    def plan(self, total: int, work: float) -> None:
        """Set the count and the summed cost of all stages, the finished ones included."""
        self._total, self._work = total, work

    def begin(self, count: int, stored: int = 0, cost: float = 1.0) -> None:
        """Start a stage of `count` items of one cost, of which `stored` need no work."""
        self._cost = cost
        self._total = max(self._total, self._done + count)
        self._work = max(self._work, self._work_done + count * cost)
        if self._bar is None:
            self._bar = self._open(stored)
        else:
            self._bar.initial += stored * cost  # they say nothing of the time left
        self.advance(stored)

    def advance(self, count: int) -> None:
        """Count finished items."""
        self._done += count
        self._work_done += count * self._cost
        if callable(self._progress):
            self._progress(self._done, self._total)
        self.draw(0.0)

    def due(self) -> bool:
        """Tell whether there is a bar and it is time to draw it."""
        return self._bar is not None and time.monotonic() >= self._next_draw

    def draw(self, under_way: float) -> None:
        """Move the bar to the finished items plus this many items' worth of unfinished ones."""
        if (bar := self._bar) is None:
            return
        bar.total = self._work
        bar.set_description_str(f"{self._done}/{self._total} {self._unit}", refresh=False)
        position = min(self._work_done + under_way * self._cost, self._work)
        bar.update(max(position - bar.n, 0))
        self._next_draw = time.monotonic() + _REDRAW

    def _open(self, stored: int) -> "tqdm | None":
        asked = self._progress is True
        if not (asked or (self._progress is None and MPI.COMM_WORLD.rank == 0)):
            return None
        watched = _watched()
        if sys.stderr is None or not (asked or watched):
            return None
        return _bar_class()(
            total=self._work,
            initial=self._work_done + stored * self._cost,
            desc=f"{self._done + stored}/{self._total} {self._unit}",
            bar_format="{percentage:3.0f}%|{bar}| {desc} [{elapsed}, {remaining} left]",
            delay=0 if asked else _DELAY,
            mininterval=_REDRAW if watched else _REDRAW_IN_LOGS,
            miniters=0,
            smoothing=0,
            **_missing_size(),
        )


def counted(
    states: Iterable[Item], steps: int, progress: Progress | None, comm: MPI.Comm
) -> Iterator[Item]:
    """Yield the initial state and that of each step, and report on the first rank. Collective."""
    with together(comm):
        meter = Meter(progress, "steps")
    # Only a user's function can fail, so only that is worth a wait at each step.
    guarded = comm if comm.bcast(callable(progress)) else MPI.COMM_SELF
    with meter:
        for step, state in enumerate(states):
            yield state
            with together(guarded):
                if comm.rank == 0 and step == 0:
                    meter.begin(steps)
                elif comm.rank == 0:
                    meter.advance(1)


def _bar_class() -> "type[tqdm]":
    """Return a bar that starts no thread and shares no lock with other processes."""
    from tqdm import tqdm  # here, so that only a rank that draws loads it

    class Bar(tqdm):
        monitor_interval = 0
        _lock = threading.RLock()

    return Bar


def _missing_size() -> dict[str, int]:
    """Return a size for a terminal that reports none, as in a container: tqdm would not draw."""
    with suppress(AttributeError, OSError, ValueError):
        if 0 in os.get_terminal_size(sys.stderr.fileno()):
            return {"ncols": 79, "nrows": 24}
    return {}


def _watched() -> bool:
    """Tell whether standard error leads to a terminal or a notebook."""
    return type(sys.stderr).__module__.startswith("ipykernel") or stderr_is_terminal()
