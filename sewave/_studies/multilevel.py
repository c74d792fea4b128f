"""Multilevel Monte Carlo."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np

from sewave._base.checks import Array, integer, positive
from sewave._base.cores import sharing_cores
from sewave._base.errors import SolverError, warn_of_run
from sewave._base.parallel import together
from sewave._model.problem import Problem, equation_of
from sewave._noise.batch import Batch
from sewave._results.settings import settings_of
from sewave._sampling.checkpoint import Checkpoint
from sewave._sampling.digest import Description
from sewave._sampling.identity import Identity
from sewave._sampling.sampler import Paths, Progress, Sampler
from sewave._sampling.tails import sum_is_carried, warn_of_carried
from sewave._sampling.tally import Tally
from sewave._schemes.scheme import Scheme
from sewave._stepping.engine import Engine, Observable
from sewave._stepping.stepper import Stepper
from sewave._studies.multilevel_plan import (
    PILOT,
    Level,
    MultilevelEstimate,
    estimate,
    next_counts,
    shortfall,
)

_STRIDE = 2**40  # sample i of level l has the index l * _STRIDE + i; part of the checkpoint format


@sharing_cores()
def multilevel(
    problem_of_level: Callable[[int], Problem],
    observable: Observable,
    T: float,
    steps: int,
    tolerance: float,
    seed: int = 0,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    scheme: Scheme | None = None,
    backend: str = "auto",
    max_level: int = 8,
    max_samples: int = 1_000_000,
    checkpoint: str | os.PathLike[str] | None = None,
    ranks_per_sample: int = 1,
    petsc_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
) -> MultilevelEstimate:
    """Estimate the mean of an observable at T to a root-mean-square tolerance.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
        >>> material = sewave.Material(lam=0.0, shear=1.0)
        >>> rod = sewave.Problem(mesh, material, scalar=True, diffusion=lambda u, t: 1.0)
        >>> size = lambda u, v: ufl.inner(u, u) * ufl.dx
        >>> estimate = sewave.multilevel(lambda level: rod, size, 1.0, 16, tolerance=0.005)
        >>> estimate.converged
        True

    Levels and sample counts follow from the samples' values and a cost model, never from timing or
    the number of ranks. All ranks of `comm` call it and get the result. Other arguments are as for
    `monte_carlo`.

    Args:
        problem_of_level: Returns the problem of level 0, 1, ... All ranks call it, once a level.
        observable: A function of (u, v) that returns a scalar UFL form, on any level's mesh.
        steps: The steps of level 0. Level l has `steps * 2**l`.
        tolerance: The absolute error to reach, from sampling and discretization together.
        max_level: The finest level allowed. Levels 0, 1 and 2 always run.
        max_samples: The most samples of any one level.
        progress: As for `monte_carlo`, with the samples that are planned so far as the total.

    Warns:
        RuntimeWarning: On every rank, if a limit ends the run short of the tolerance, or if a few
            samples carry the estimate.

    Raises:
        SolverError: On every rank, if a step diverges or the observable is NaN.
    """
    counts: list[int] = []
    corrections: list[_Correction] = []
    sampler = Sampler(comm, ranks_per_sample, progress)
    with together(comm):
        if not callable(problem_of_level):
            raise TypeError(
                "problem_of_level must be a function from 0, 1, ... to a Problem. To refine only "
                "the step, pass lambda level: problem"
            )
        grid, tolerance = Paths(T, steps, seed, 1), positive("tolerance", tolerance)
        max_level = integer("max_level", max_level, 2)
        max_samples = min(integer("max_samples", max_samples, 2), _STRIDE)
    sampler.agree(tolerance=tolerance, max_level=max_level, max_samples=max_samples, **vars(grid))

    def add_level(level: int) -> _Correction:
        below = corrections[-1].members[:1] if level else []
        with together(comm):
            equation, n = equation_of(sampler.admit(problem_of_level(level))), grid.steps * 2**level
        sampler.share_bases(equation)
        with together(comm):
            # Coarse levels will get most of the samples, and so the widest batches.
            resources = sampler.resources(max(PILOT, 1024 // 4**level), engines=2)
            engine = below[0].engine if below else None
            if not (
                engine and engine.snapshot.is_of(equation) and engine.lanes <= resources.samples
            ):
                engine = Engine(equation, scheme, backend, petsc_options, resources, n)
            member = _Member(level, Stepper(engine, grid.T, n), observable)
        return _Correction([member, *below], grid.seed, checkpoint, sampler)

    planned = [min(PILOT, max_samples)] * 3
    with sampler.meter:
        while planned != counts:
            counts = planned
            for level, count in enumerate(counts):
                if level == len(corrections):
                    corrections.append(add_level(level))
                work = sum(n * c.cost for n, c in zip(counts, corrections, strict=False))
                sampler.meter.plan(sum(counts), work)
                corrections[level].extend(sampler, count)
            result = estimate([correction.report() for correction in corrections], tolerance)
            planned = comm.bcast(next_counts(result, tolerance, max_level, max_samples))
    if not result.converged:
        warn_of_run(shortfall(result, tolerance, max_level))
    if sum_is_carried([correction.samples for correction in corrections]):
        warn_of_carried(["the observable"], comm)
    finest = corrections[-1].members[0]
    return dataclasses.replace(
        result,
        seed=grid.seed,
        backend=finest.engine.system.name,
        solver=finest.engine.solver,
        settings=settings_of(finest.engine.equation, finest.stepper) | {"tolerance": tolerance},
    )


class _Member:
    """The observable on one level, which is the fine member of one pair and the coarse of the next.

    Attributes:
        grid: The steps of the grid that its increments come from. The sum over the levels
            telescopes only if they have one law in both pairs, so it never sees a finer one.
    """

    def __init__(self, level: int, stepper: Stepper, observable: Observable) -> None:
        self.level, self.stepper, self.engine = level, stepper, stepper.engine
        self._form = self.engine.observable_form("observable", observable)
        self._observe = self.engine.observer(self._form)
        self.unknowns = self.engine.equation.unknowns
        self.grid = stepper.steps
        if self.engine.uses_dY:
            self.grid *= 2 ** math.ceil(math.log2(stepper.steps) / 2)

    def identity(self, kind: type[Identity], seed: int) -> Description:
        describe = kind(self.stepper)
        return describe.of_run("multilevel", seed) | {"observable": describe.of_form(self._form)}

    def values(self, drawn: Batch, tick: Callable[[], object]) -> Array:
        """Return the observable on each of any number of samples."""
        stepper, lanes = self.stepper, self.engine.lanes
        if stepper.steps < self.grid < drawn.steps:
            drawn = drawn.coarsen(drawn.steps // self.grid).forgetting_finer_steps()
        drawn = drawn.coarsen(drawn.steps // stepper.steps)
        values = []
        try:
            for start in range(0, drawn.lanes, lanes):
                batch = drawn.chosen([min(start + k, drawn.lanes - 1) for k in range(lanes)])
                for state in stepper.run(batch):
                    last = state
                    tick()
                with np.errstate(all="ignore"):
                    values.append(np.array(self._observe(last)))
                finite = np.isfinite(values[-1])
                if not finite.all():
                    cause = "the observable is NaN or has overflowed"
                    raise stepper.failure(batch, int(finite.argmin()), stepper.steps, cause)
        except SolverError as error:
            message = f"with problem = problem_of_level({self.level}), {error}"
            raise SolverError(message, error.seed, error.sample, error.step) from None
        return np.concatenate(values)[: drawn.lanes]


class _Correction:
    """The samples of a level and, on the same paths, of the level below.

    Attributes:
        values: The observable, with a row for each sample and a column for each member.
    """

    def __init__(
        self,
        members: list[_Member],
        seed: int,
        checkpoint: str | os.PathLike[str] | None,
        sampler: Sampler,
    ) -> None:
        self.members, self.values = members, np.empty((0, len(members)))
        self.cost = sum(member.unknowns * member.stepper.steps for member in members)
        fine, modes = members[0], max(member.engine.equation.modes for member in members)
        self._paths = Paths(fine.stepper.times[-1], max(m.grid for m in members), seed, modes)

        def identity(kind: type[Identity]) -> Description:
            below = {"the level below": members[1].identity(kind, seed)} if fine.level else {}
            return fine.identity(kind, seed) | below

        self._folder = checkpoint
        if checkpoint is not None and fine.level:
            self._folder = Path(checkpoint, f"level-{fine.level}")
        self._identity = sampler.identify(identity, self._folder)

    def extend(self, sampler: Sampler, count: int) -> None:
        """Bring the samples up to `count`. Collective on the sampler's ranks."""
        if count == len(self.values):
            return
        wanted = self.members[0].level * _STRIDE + np.arange(len(self.values), count)
        with together(sampler.comm):
            store = None if self._folder is None else Checkpoint(self._folder, self._identity)
        lanes = max(member.engine.lanes for member in self.members)
        batch = min(lanes, len(wanted))
        ticks = sum((m.stepper.steps + 1) * math.ceil(batch / m.engine.lanes) for m in self.members)
        tally = sampler.run(self._batch, lanes, wanted, store, ticks=ticks, cost=self.cost)
        self.values = np.concatenate([self.values, tally.table("values")[1]])

    def _batch(self, indices: np.ndarray, tick: Callable[[], object]) -> Tally:
        # Rows, unlike moments, let a resumed run take just the samples that each round asks for.
        drawn = self._paths.draw(indices, len(indices))
        values = [member.values(drawn, tick) for member in self.members]
        return Tally.of(indices, {}, {"values": np.transpose(values)})

    @property
    def samples(self) -> Array:
        """The observable on the level minus that on the level below."""
        return self.values[:, 0] - self.values[:, 1:].sum(axis=1)

    def report(self) -> Level:
        fine, own, correction = self.members[0], self.values[:, 0], self.samples
        return Level(
            steps=fine.stepper.steps,
            unknowns=fine.unknowns,
            samples=len(own),
            mean=float(correction.mean()),
            variance=float(correction.var(ddof=1)),
            cost=self.cost,
            plain_variance=float(own.var(ddof=1)),
        )
