"""Batches handed out on request, so that a slow rank holds no one up."""

from collections.abc import Callable

from mpi4py import MPI

from sewave._base.parallel import wait_until


class Dispatcher:
    """Numbers of batches, for the ranks of a communicator that carries nothing else.

    Rank r starts with batch r and then asks rank 0 for more. Rank 0 works too, and answers
    between its time steps. No call is collective.

    Args:
        comm: The ranks.
        batches: How many there are.
        finished: Called on rank 0 with the number of each batch that is done.
    """

    def __init__(self, comm: MPI.Comm, batches: int, finished: Callable[[int], object]) -> None:
        self._comm, self._batches, self._finished = comm, batches, finished
        self._unassigned = comm.size
        self._working = min(comm.size, batches) - 1  # ranks other than 0
        self._status = MPI.Status()

    def first(self) -> int | None:
        """Return this rank's first batch, if there are enough."""
        return self._comm.rank if self._comm.rank < self._batches else None

    def after(self, done: int | None) -> int | None:
        """Report a batch as done and get the next. None reports a failure, which stops all."""
        if self._comm.rank == 0:
            self.serve()
            return self._assign(done)
        self._comm.send(done, 0)
        wait_until(lambda: self._comm.iprobe(0))
        return self._comm.recv(source=0)

    def serve(self) -> bool:
        """On rank 0, answer any requests. Return whether no other rank needs it any more."""
        while self._comm.rank == 0 and self._working > 0:
            if not self._comm.Iprobe(status=self._status):
                return False
            rank = self._status.source
            batch = self._assign(self._comm.recv(source=rank))
            self._comm.send(batch, rank)
            self._working -= batch is None
        return True

    def _assign(self, done: int | None) -> int | None:
        if done is None:
            self._unassigned = self._batches
        else:
            self._finished(done)
        self._unassigned += 1
        return self._unassigned - 1 if self._unassigned <= self._batches else None
