"""Running samples on groups of ranks, and reducing what they give."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from sewave._base.checks import integer, positive
from sewave._base.errors import RunWarning, warn_of_run
from sewave._base.launcher import check_launch
from sewave._base.parallel import comm_of, large, merged, together, wait_until
from sewave._base.progress import Meter, Progress
from sewave._model.equation import Equation
from sewave._model.problem import Problem, equation_of
from sewave._noise.batch import Batch
from sewave._sampling.checkpoint import FORMAT_VERSION, Checkpoint, check_shared, holds_format_1
from sewave._sampling.digest import Description, differences
from sewave._sampling.dispatch import Dispatcher
from sewave._sampling.identity import Describe, Identity
from sewave._sampling.identity_1 import Identity1
from sewave._sampling.tally import Tally
from sewave._systems.modal.projection import projection_of
from sewave._systems.resources import Resources, memory_per_rank

# Runs the samples of these indices, at most a batch, and calls its second argument at each step.
# Only the first rank of a group needs to return the whole tally.
Work = Callable[[np.ndarray, Callable[[], object]], Tally]


def split_ranks(ranks_per_sample: int, comm: MPI.Comm = MPI.COMM_WORLD) -> MPI.Comm:
    """Return this rank's group of `ranks_per_sample` neighbours, to build the mesh on.

    All ranks of `comm` call it. Pass the same `ranks_per_sample` to the sampling function.
    """
    _groups(comm, ranks_per_sample)
    return comm.Split(comm.rank // ranks_per_sample, comm.rank)


def _groups(comm: MPI.Comm, ranks_per_sample: int) -> int:
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an mpi4py communicator, got {comm!r}")
    with together(comm):
        if comm.size % integer("ranks_per_sample", ranks_per_sample):
            raise ValueError(f"{comm.size} ranks do not split into groups of {ranks_per_sample}")
    return comm.size // ranks_per_sample


@dataclass(frozen=True)
class Paths:
    """The paths of all samples of a run."""

    T: float
    steps: int
    seed: int
    modes: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "T", positive("T", self.T))
        object.__setattr__(self, "steps", integer("steps", self.steps))
        object.__setattr__(self, "seed", integer("seed", self.seed, 0))

    def draw(self, indices: np.ndarray, lanes: int) -> Batch:
        """Return the batch of these samples, with the last repeated to fill the lanes."""
        numbers = indices.tolist()
        replay = (
            f"sewave.BrownianPath.draw(T={self.T!r}, steps={self.steps}, seed={self.seed}, "
            f"index={{index}}, modes={self.modes})"
        )
        numbers += numbers[-1:] * (lanes - len(numbers))
        return Batch(self.T, self.steps, self.modes, self.seed, numbers, replay)


class Sampler:
    """The ranks of a run, in groups that each hold the mesh. Every method is collective.

    Attributes:
        meter: The progress. Calls of `run` inside `with sampler.meter` count as one.
    """

    def __init__(self, comm: MPI.Comm, ranks_per_sample: int, progress: Progress | None) -> None:
        self.comm, self._group_size = comm, ranks_per_sample
        self._groups = _groups(comm, ranks_per_sample)
        if comm == MPI.COMM_WORLD:
            check_launch()
        self._memory = memory_per_rank(comm)
        with together(comm):
            self.meter = Meter(progress, "samples")

    def admit(self, problem: Problem) -> Problem:
        """Return `problem` if its mesh is spread as the groups are. Not collective."""
        mesh = comm_of(equation_of(problem).mesh)
        if mesh.size != self._group_size:
            raise ValueError(
                f"the mesh is spread over {mesh.size} of the sampling ranks, but ranks_per_sample "
                f"is {self._group_size}. Build the mesh on MPI.COMM_SELF, or build it on "
                "sewave.split_ranks(n) and pass ranks_per_sample=n"
            )
        ours, theirs = mesh.Get_group(), self.comm.Get_group()
        members = ours.Translate_ranks(range(mesh.size), theirs)
        ours.Free()
        theirs.Free()
        if MPI.UNDEFINED in members:
            raise ValueError("the mesh is spread over ranks that are not in comm")
        self._group = mesh
        return problem

    def agree(self, **settings: Any) -> None:
        """Refuse settings that differ between ranks, whose samples would not belong together."""
        everyone = self.comm.allgather(settings)
        if differing := [name for name in settings if len({repr(s[name]) for s in everyone}) > 1]:
            raise ValueError(f"all ranks must pass the same {', '.join(differing)}")

    def share_bases(self, *equations: Equation) -> None:
        """Work out any modal bases now, so that one rank can do it for all."""
        self.agree(basis=[equation.basis is not None for equation in equations])
        for equation in equations:
            if equation.basis is not None:
                projection_of(equation, self.comm)

    def identify(self, describe: Describe, folder: object) -> dict[int, Description]:
        """Return the run's identity in each format that a checkpoint in `folder` needs.

        It also refuses ranks whose runs differ.
        """
        check_shared(self.comm, folder)
        kinds = {FORMAT_VERSION: Identity}
        if self.comm.bcast(self.comm.rank == 0 and holds_format_1(folder)):
            kinds[1] = Identity1
        identities: dict[int, Description] = {FORMAT_VERSION: {}}
        with together(self.comm):
            if folder is not None or self._groups > 1:
                identities = {version: describe(kind) for version, kind in kinds.items()}
        first = self.comm.bcast(identities)
        with together(self.comm):
            if differing := differences(first[FORMAT_VERSION], identities[FORMAT_VERSION]):
                raise ValueError(
                    f"all ranks must set up the same run, but rank {self.comm.rank} differs from "
                    f"rank 0 in: {'; '.join(differing)}. Seed any random data"
                )
        return first

    def open(self, folder: Any, describe: Describe) -> Checkpoint | None:
        """Call `identify`, and return the checkpoint in `folder` unless that is None."""
        identity = self.identify(describe, folder)
        with together(self.comm):
            store = None if folder is None else Checkpoint(folder, identity)
        return store

    def resources(self, samples: int, engines: int = 1) -> Resources:
        """Return what each of some engines that live side by side can plan with. Not collective."""
        return Resources(self._memory / engines, math.ceil(samples / self._groups))

    def run(
        self,
        work: Work,
        lanes: int,
        wanted: np.ndarray,
        checkpoint: Checkpoint | None = None,
        *,
        ticks: int | None = None,
        cost: float = 1.0,
    ) -> Tally:
        """Return, on every rank, the tally of the samples with the indices `wanted`.

        Args:
            ticks: How often `work` calls back in a batch. It lets the bar move within one.
            cost: That of a sample, in the units of `meter.plan`.
        """
        comm = self.comm
        lanes = comm.allreduce(lanes, op=MPI.MIN)
        with self.meter, self._leaders() as leaders:
            root = comm.allreduce(comm.rank if leaders and leaders.rank == 0 else 0)
            stored = Tally()
            with together(comm):
                if checkpoint and comm.rank == root:
                    stored = checkpoint.resume(wanted)
            missing = large(comm).bcast(np.setdiff1d(wanted, stored.samples), root)
            batches = [missing[k : k + lanes] for k in range(0, len(missing), lanes)]
            report = _Report(self.meter, batches, self._groups, ticks)
            queue = None
            if leaders:
                names = leaders.gather(f"rank {comm.rank} on {MPI.Get_processor_name()}")
                silent = partial(report.silent, names, checkpoint)
                queue = Dispatcher(leaders, len(batches), report.finished, silent)
            with together(comm):
                if comm.rank == root:
                    report.begin(len(wanted), len(wanted) - len(missing), cost)
                tally = self._loop(work, batches, queue, checkpoint, report)
            if leaders:
                tally = merged(leaders, tally, Tally.merge)
        with together(comm):
            if comm.rank == root:
                tally = stored.merge(tally)
                if checkpoint and batches:
                    checkpoint.consolidate(tally)
        return large(comm).bcast(tally if comm.rank == root else None, root)

    def _loop(
        self,
        work: Work,
        batches: list[np.ndarray],
        queue: Dispatcher | None,
        checkpoint: Checkpoint | None,
        report: "_Report",
    ) -> Tally:
        """Work until no batch is left. Only the first rank of a group has a queue."""
        tally, errors = Tally(), report.errors
        unsaved = False

        def tick() -> None:
            if queue:
                queue.tick()
                report.tick()

        def save(at_once: bool = False) -> None:
            nonlocal unsaved
            if checkpoint and unsaved and (at_once or checkpoint.due()):
                unsaved = False
                with report.deferring_errors():
                    checkpoint.save(tally)

        batch = self._follow(queue.first() if queue else None)
        while batch is not None:
            try:
                part = work(batches[batch], tick)
                if queue:
                    tally.merge(part)
                    unsaved = True
                    save()
            except (Exception, SystemExit) as error:
                errors.append(error)
            # A rank also saves while it waits, as the answer never comes if the link has died.
            batch = self._follow(queue.after(None if errors else batch, save) if queue else None)
        if queue:
            save(at_once=True)
            queue.finish()
        if errors:
            raise errors[0]
        return tally

    def _follow(self, batch: int | None) -> int | None:
        """Give the group the batch of its first rank."""
        if self._group.size > 1:
            wait_until(self._group.Ibarrier().Test)
        return self._group.bcast(batch)

    @contextmanager
    def _leaders(self) -> Iterator[Any]:
        """Yield the communicator of the groups' first ranks, which is false on the others."""
        leaders = self.comm.Split(MPI.UNDEFINED if self._group.rank else 0, self.comm.rank)
        try:
            yield leaders
        finally:
            if leaders:
                leaders.Free()


class _Report:
    """Tells the user of the batches, on the rank that hands them out.

    Other ranks report only whole batches, so they are taken to step at this rank's pace.

    Attributes:
        errors: What has gone wrong on this rank. The first ends the run.
    """

    def __init__(
        self, meter: Meter, batches: list[np.ndarray], groups: int, ticks: int | None
    ) -> None:
        self._meter, self._batches, self._ticks = meter, batches, ticks
        self._clock = 0  # this rank's ticks so far
        self._started = dict.fromkeys(range(min(groups, len(batches))), 0)  # batch -> clock
        self._waiting = iter(range(groups, len(batches)))
        self.errors: list[BaseException] = []

    def begin(self, samples: int, stored: int, cost: float) -> None:
        with self.deferring_errors():
            self._meter.begin(samples, stored, cost)

    def tick(self) -> None:
        self._clock += 1
        if self._ticks and self._meter.due():
            under_way = sum(
                len(self._batches[batch]) * min((self._clock - start) / self._ticks, 0.99)
                for batch, start in self._started.items()
            )
            self._meter.draw(under_way)

    def finished(self, batch: int) -> None:
        self._started.pop(batch, None)
        if (following := next(self._waiting, None)) is not None:
            self._started[following] = self._clock
        if not self.errors:
            with self.deferring_errors():
                self._meter.advance(len(self._batches[batch]))

    def silent(
        self, names: list[str], checkpoint: Checkpoint | None, silences: dict[int, float]
    ) -> None:
        who = ", ".join(f"{names[group]} for {s:.0f} s" for group, s in silences.items())
        advice = (
            "Finished samples are kept in the checkpoint, so you can end the job and run it again"
            if checkpoint
            else "There is no checkpoint, so ending the job loses the finished samples"
        )
        message = f"silent ranks: {who}. A host or link may be down; the run waits. {advice}"
        try:
            warn_of_run(message)
        except RunWarning as error:  # a filter has made it an error, which needs all ranks to raise
            print(f"sewave: {message}", file=sys.stderr, flush=True)
            self.errors.append(error)

    @contextmanager
    def deferring_errors(self) -> Iterator[None]:
        """Keep what the block raises for later: now it would leave a rank unanswered."""
        try:
            yield
        except BaseException as error:
            self.errors.append(error)
