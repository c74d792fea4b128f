"""Batches handed out on request, so that a slow rank holds no one up and a lost one is named."""

import time
from collections.abc import Callable

from mpi4py import MPI

from sewave._base.parallel import wait_until

_PATIENCE = 30.0  # seconds of silence that are never reported
_MARGIN = 10  # nor is a silence of this many of rank 0's longest time steps
_BATCH, _ALIVE = 0, 1  # tags


class Dispatcher:
    """Numbers of batches, for the ranks of a communicator that carries nothing else.

    Rank r starts with batch r and then asks rank 0 for more. Rank 0 works too, and answers
    between its time steps. Only `finish` is collective.

    A silent rank is reported but never given up, since a link can come back, and the rank's
    results may be nowhere else.

    Args:
        comm: The ranks.
        batches: How many there are.
        finished: Called on rank 0 with the number of each batch that is done.
        silent: Called on rank 0 with the ranks that have fallen silent, and for how many seconds.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        batches: int,
        finished: Callable[[int], object],
        silent: Callable[[dict[int, float]], object],
    ) -> None:
        self._comm, self._batches = comm, batches
        self._finished, self._silent = finished, silent
        self._unassigned = comm.size
        self._status = MPI.Status()
        now = time.monotonic()
        # When rank 0 last heard from each rank that it still waits for.
        self._heard = dict.fromkeys(range(1, min(comm.size, batches)), now)
        self._patience = _PATIENCE
        self._last_tick = now
        self._last_round = now

    def first(self) -> int | None:
        """Return this rank's first batch, if there are enough."""
        return self._comm.rank if self._comm.rank < self._batches else None

    def after(self, done: int | None, waiting: Callable[[], object] = lambda: None) -> int | None:
        """Report a batch as done and get the next. None reports a failure, which stops all.

        `waiting` is called again and again until rank 0 answers.
        """
        if self._comm.rank == 0:
            self.tick()
            return self._assign(done)
        self._comm.send(done, 0, _BATCH)
        return self._answer(waiting)

    def tick(self) -> None:
        """Between time steps: rank 0 answers requests, and the others show that they are alive."""
        now = time.monotonic()
        due = now - self._last_round > _PATIENCE / _MARGIN
        if due:
            self._last_round = now
        if self._comm.rank == 0:
            # The others speak only between their steps, which are about as long as ours.
            self._patience = max(self._patience, _MARGIN * (now - self._last_tick))
            self._last_tick = now
            self._serve()
            if due:
                self._report_silence(now)
        elif due:
            self._comm.send(None, 0, _ALIVE)

    def finish(self) -> None:
        """Wait until every batch is done.

        A roll call follows, or a rank that was lost after its last batch would go unnoticed.
        """
        if self._comm.rank:
            self._answer(lambda: None)
            self.after(None)
            return
        wait_until(self._all_answered)
        for rank in range(1, self._comm.size):
            self._comm.send(None, rank, _BATCH)
            self._heard[rank] = time.monotonic()
        wait_until(self._all_answered)

    def _answer(self, waiting: Callable[[], object]) -> int | None:
        def arrived() -> bool:
            waiting()
            return self._comm.iprobe(0)

        wait_until(arrived)
        return self._comm.recv(source=0)

    def _all_answered(self) -> bool:
        self.tick()
        return not self._heard

    def _serve(self) -> None:
        while self._heard and self._comm.Iprobe(status=self._status):
            rank, tag = self._status.source, self._status.tag
            done = self._comm.recv(source=rank, tag=tag)
            self._heard[rank] = time.monotonic()
            if tag == _BATCH:
                batch = self._assign(done)
                self._comm.send(batch, rank, _BATCH)
                if batch is None:
                    del self._heard[rank]

    def _report_silence(self, now: float) -> None:
        silences = {rank: now - heard for rank, heard in self._heard.items()}
        longest = max(silences.values(), default=0.0)
        if longest > self._patience:
            # The ranks of a lost host spoke last at different times, but belong in one report.
            self._silent({rank: s for rank, s in silences.items() if s > self._patience / 2})
            self._patience = 2 * longest

    def _assign(self, done: int | None) -> int | None:
        if done is None:
            self._unassigned = self._batches
        else:
            self._finished(done)
        self._unassigned += 1
        return self._unassigned - 1 if self._unassigned <= self._batches else None
