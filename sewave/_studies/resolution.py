"""The errors that a standard error says nothing of: those of the step and of the mesh."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, integer, positive
from sewave._base.cores import sharing_cores
from sewave._base.display import Summary, Table, counted
from sewave._base.parallel import together
from sewave._model.modal import Modal
from sewave._model.problem import Problem, equation_of
from sewave._results.result import Result
from sewave._results.settings import Settings, settings_of
from sewave._sampling.quantities import Quantities
from sewave._sampling.recorder import Histories, Recorder
from sewave._sampling.sampler import Paths, Progress, Sampler
from sewave._sampling.tally import Moments, Tally
from sewave._schemes.scheme import Scheme
from sewave._stepping.engine import Engine, Observable
from sewave._stepping.stepper import Stepper

_QUIET = 1e-4  # a receiver's mean square counts as at least this share of the loudest one's


@dataclass(frozen=True)
class Resolution(Result):
    """The result of `check_resolution`. Printing it gives a table, and says what to refine.

    Each dict has the keys "energy", the observables, "traces" and the quantities. A value is the
    largest change of the mean over time, divided by the finer run's largest value. For traces and
    quantities it is that of the mean square, at the receiver where it is largest.

    Attributes:
        step: The relative changes with half the step.
        mesh: The relative changes with the next degree.
        tolerance: The largest change that passes.
        samples: The number of samples.
        settings: The elements, the scheme, the time grid and the seed of the run that was checked.
        basis: On a modal basis, the relative changes with twice the cut-off or twice the modes.
    """

    step: dict[str, float]
    mesh: dict[str, float]
    tolerance: float
    samples: int
    settings: Settings = field(default_factory=dict)
    basis: dict[str, float] = field(default_factory=dict)

    @property
    def refine(self) -> tuple[str, ...]:
        """Which of "step", "mesh" and "basis" change anything by more than the tolerance."""
        changes = {"step": self.step, "mesh": self.mesh, "basis": self.basis}
        largest = {which: max(change.values(), default=0.0) for which, change in changes.items()}
        return tuple(which for which, change in largest.items() if change > self.tolerance)

    def _summary(self) -> Summary:
        columns = {"half the step": self.step, "next degree": self.mesh}
        if self.basis:
            columns["higher cut-off"] = self.basis
        rows = [
            [name, *(f"{100 * column[name]:.2f} %" for column in columns.values())]
            for name in self.step
        ]
        advice = {
            "step": "Refine the step: take more steps.",
            "mesh": "Refine the mesh: take a higher degree or smaller cells.",
            "basis": "Refine the basis: take a higher cut-off or more modes.",
        }
        passed = f"Resolved: nothing changes by more than {100 * self.tolerance:g} %."
        table = Table(["change in", *columns], rows)
        verdicts = [advice[which] for which in self.refine] or [passed]
        return Summary(f"Resolution, from {counted(self.samples, 'sample')}", [table, *verdicts])


@sharing_cores()
def check_resolution(
    problem: Problem,
    T: float,
    steps: int,
    samples: int = 16,
    seed: int = 0,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    scheme: Scheme | None = None,
    backend: str = "auto",
    observables: Mapping[str, Observable] | None = None,
    receivers: ArrayLike | None = None,
    quantities: Quantities | None = None,
    tolerance: float = 0.05,
    ranks_per_sample: int = 1,
    petsc_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
) -> Resolution:
    """Rerun a few samples with half the step and with the next degree, on the same random inputs.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
        >>> material = sewave.Material(lam=0.0, shear=1.0)
        >>> rod = sewave.Problem(mesh, material, scalar=True, diffusion=lambda u, t: 1.0)
        >>> sewave.check_resolution(rod, 1.0, 200).refine  # doctest: +ELLIPSIS
        Resolution, from 16 samples
        ...
        ('mesh',)

    A modal basis is also rerun with twice its cut-off, or twice its modes. All ranks of `comm` call
    it and get the result, and the first prints it. Other arguments are as for `monte_carlo`.

    Args:
        tolerance: The largest relative change that passes.
    """
    sampler = Sampler(comm, ranks_per_sample, progress)
    with together(comm):
        equation = equation_of(sampler.admit(problem))
        grid = Paths(T, steps, seed, equation.modes)
        samples, tolerance = integer("samples", samples), positive("tolerance", tolerance)
    sampler.agree(samples=samples, tolerance=tolerance, **vars(grid))
    with together(comm):
        richer = {"higher": equation_of(problem, equation.degree + 1)}
        if equation.basis is not None:
            richer["wider"] = dataclasses.replace(equation, basis=_doubled(equation.basis))
    sampler.share_bases(equation, *richer.values())
    with together(comm):
        settings = scheme, backend, petsc_options, sampler.resources(samples, engines=2)
        engines = {"higher": Engine(richer["higher"], *settings, grid.steps)}
        own = Engine(equation, *settings, 2 * grid.steps, engines["higher"].lanes)
        if "wider" in richer:
            engines["wider"] = Engine(richer["wider"], *settings, grid.steps, own.lanes)
        recorders = {
            engine: Recorder(engine, receivers, quantities, observables)
            for engine in (own, *engines.values())
        }
        _check_names(recorders[own], receivers)
        # A richer model lowers an explicit scheme's limit, so then both take more steps.
        factor = 1
        if math.isfinite(own.scheme.stability_limit):
            factor = 4 if equation.degree == 1 else 2
        steppers: dict[int | str, Stepper] = {
            k: Stepper(own, grid.T, k * grid.steps) for k in sorted({1, 2, factor})
        }
        for name, engine in engines.items():
            steppers[name] = Stepper(engine, grid.T, factor * grid.steps)
        finer = steppers["higher"]
        paths = Paths(grid.T, max(2, factor) * grid.steps, grid.seed, grid.modes)
    sampler.identify(lambda kind: kind(finer).of_run("check_resolution", grid.seed), None)

    def batch(indices: np.ndarray, tick: Callable[[], object]) -> Tally:
        drawn, moments = paths.draw(indices, own.lanes), {}
        for run, stepper in steppers.items():
            recorder = recorders[stepper.engine]
            coarsened = drawn.coarsen(paths.steps // stepper.steps)
            histories = recorder.run(stepper, coarsened, lambda *_: tick())
            for name, values in _compared(recorder, histories).items():
                shared = values[:: stepper.steps // grid.steps, :, : len(indices)]
                moments[f"{run}/{name}"] = Moments.of(shared)
        return Tally.of(indices, moments, {})

    ticks = sum(stepper.steps + 1 for stepper in steppers.values())
    moments = sampler.run(batch, own.lanes, np.arange(samples), ticks=ticks).moments
    names = [key.removeprefix("higher/") for key in moments if key.startswith("higher/")]

    def changes(coarse: int, fine: int | str) -> dict[str, float]:
        return {
            n: _change(moments[f"{coarse}/{n}"].mean, moments[f"{fine}/{n}"].mean) for n in names
        }

    described = settings_of(equation, steppers[1]) | {"seed": grid.seed}
    basis = changes(factor, "wider") if "wider" in steppers else {}
    mesh = changes(factor, "higher")
    result = Resolution(changes(1, 2), mesh, tolerance, samples, described, basis)
    if comm.rank == 0:
        print(result, flush=True)
    return result


def _doubled(basis: Modal) -> Modal:
    return dataclasses.replace(
        basis, up_to=basis.up_to and 2 * basis.up_to, count=basis.count and 2 * basis.count
    )


def _check_names(recorder: Recorder, receivers: ArrayLike | None) -> None:
    if recorder.quantities and receivers is None:
        raise ValueError("quantities are compared at receivers: pass receivers=points")
    names = ["energy", *recorder.forms, *["traces"] * (receivers is not None), *recorder.quantities]
    names += recorder.reactions
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two results would have the name {twice[0]!r}: choose another")


def _compared(recorder: Recorder, histories: Histories) -> dict[str, Array]:
    """Return what is averaged over the samples, as (times, places, lanes)."""
    observables = dict(zip(recorder.names, histories.observables[:, :, None], strict=True))
    compared = {name: observables[name] for name in ["energy", *recorder.forms]}
    for name, trace in histories.traces.items():
        squares = (trace**2).sum(axis=tuple(range(2, trace.ndim - 1)))
        compared["traces" if name == "u" else name] = squares
    return compared


def _change(coarse: Array, fine: Array) -> float:
    """Return the largest relative change at any place, given means as (times, places)."""
    change, size = abs(fine - coarse).max(axis=0), abs(fine).max(axis=0)
    if not size.any():
        return math.inf if change.any() else 0.0
    return float((change / np.maximum(size, _QUIET * size.max())).max())
