"""Plain Monte Carlo."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace

from sewave._backends.engine import Engine, Observable
from sewave._backends.layout import Layout
from sewave._backends.stepper import Stepper
from sewave._base.checks import Array, finite_array, integer
from sewave._base.cores import sharing_cores
from sewave._base.parallel import together
from sewave._model.problem import Problem, equation_of
from sewave._sampling.digest import Description, summary
from sewave._sampling.estimate import Estimate, FieldStatistics, Traces, step_at
from sewave._sampling.identity import Identity
from sewave._sampling.numbering import Numbering
from sewave._sampling.sampler import Paths, Progress, Sampler
from sewave._sampling.tally import Moments, Tally
from sewave._schemes.scheme import Scheme


@sharing_cores()
def monte_carlo(
    problem: Problem,
    T: float,
    steps: int,
    samples: int,
    seed: int = 0,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    scheme: Scheme | None = None,
    backend: str = "auto",
    observables: Mapping[str, Observable] | None = None,
    moments: Sequence[int] = (),
    receivers: Any = None,
    kept_traces: int = 1000,
    field_times: Sequence[float] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    ranks_per_sample: int = 1,
    petsc_options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimate means, with standard errors. All ranks of `comm` call it and get the result.

    Sample i runs on `BrownianPath.draw(T, steps, seed, i, problem.modes)`.

    Args:
        problem: The problem, with its mesh on MPI.COMM_SELF unless `ranks_per_sample` is set.
        T: The final time.
        steps: The number of equal steps.
        samples: The number of samples.
        seed: The seed of the paths.
        comm: The ranks that share the samples.
        scheme: By default `FengLiVo()`.
        backend: "ensemble", "dolfinx", or "auto" for the first wherever it applies.
        observables: By name, functions of (u, v) that return a scalar UFL form.
        moments: Powers p of the paper's energy to estimate as "J^p".
        receivers: Points, of shape (points, d), at which to record the displacement.
        kept_traces: How many samples' whole traces to keep, for quantiles.
        field_times: Times besides T at which to keep the mean and variance of u and v.
        checkpoint: A folder to save finished samples in, and to resume from.
        ranks_per_sample: The ranks that each copy of the mesh is spread over; see `split_ranks`.
        petsc_options: "snes_" options for the nonlinear solver; others for the linear ones.
        progress: Called on the first rank as `progress(done, samples)`.

    Raises:
        SolverError: On every rank, if a step of any sample diverges or gives NaN.
    """
    sampler = Sampler(comm, ranks_per_sample, progress)
    with together(comm):
        equation = equation_of(sampler.admit(problem))
        paths = Paths(T, steps, seed, equation.modes)
        samples = integer("samples", samples)
    sampler.agree(samples=samples, **vars(paths))
    with together(comm):
        engine = Engine(equation, scheme, backend, petsc_options, sampler.resources(samples), steps)
        run = _Run(
            Stepper(engine, T, steps),
            paths,
            observables,
            moments,
            receivers,
            kept_traces,
            field_times,
        )
        run.check_memory(samples, sampler.resources(samples).memory)
    store = sampler.open(checkpoint, run.identity)
    return run.estimate(sampler.run(run.batch, engine.lanes, np.arange(samples), store))


class _Run:
    """What is recorded of each batch, and what is made of the total."""

    def __init__(
        self,
        stepper: Stepper,
        paths: Paths,
        observables: Mapping[str, Observable] | None,
        moments: Sequence[int],
        receivers: Any,
        kept_traces: int,
        field_times: Sequence[float],
    ) -> None:
        self._stepper, self._paths, self._engine = stepper, paths, stepper.engine
        engine, observables = self._engine, {} if observables is None else observables
        if not isinstance(observables, Mapping) or not all(isinstance(n, str) for n in observables):
            raise TypeError("observables must be a dict from names to functions of (u, v)")
        self._powers = sorted({integer("moments", p) for p in np.ravel(moments).tolist()})
        self._names = ["energy", "J", *(f"J^{p}" for p in self._powers)]
        if taken := [name for name in self._names if name in observables]:
            raise ValueError(f"the observable {taken[0]!r} is built in: choose another name")
        self._forms = {
            name: engine.observable_form(f"the observable {name!r}", observables[name])
            for name in sorted(observables)
        }
        self._names += self._forms
        self._observers = [engine.observer(form) for form in self._forms.values()]
        self._points, self._kept = receivers, integer("kept_traces", kept_traces)
        self._receivers = None if receivers is None else engine.receivers(receivers)
        times = finite_array("field_times", field_times).ravel()
        self._field_steps = sorted({stepper.steps, *(step_at(stepper.times, t) for t in times)})
        self._numbering = Numbering(engine.layout)

    def check_memory(self, samples: int, memory: float) -> None:
        """Refuse statistics that would not fit. Every rank gets them whole, in about 4 copies."""
        engine, points = (
            self._engine,
            0 if self._points is None else len(np.atleast_2d(self._points)),
        )
        unknowns = engine.layout.components * engine.equation.space.dofmap.index_map.size_global
        trace = (self._stepper.steps + 1) * points * engine.layout.components
        numbers = trace * (min(self._kept, samples) + engine.lanes + 4) + points * samples
        if (need := 4 * 8 * (numbers + 8 * unknowns * len(self._field_steps))) > memory:
            raise MemoryError(
                f"the traces and fields need about {need / 1e9:.2g} GB on each rank, which has "
                f"{memory / 1e9:.2g} GB. Lower kept_traces, or take fewer receivers or field_times"
            )

    def identity(self, kind: type[Identity]) -> Description:
        describe = kind(self._stepper)
        return describe.of_run("monte_carlo", self._paths.seed) | {
            "observables": {name: describe.of_form(form) for name, form in self._forms.items()},
            "moments": self._powers,
            "receivers": self._receivers and summary(self._points),
            "kept_traces": self._receivers and self._kept,
            "field_times": self._field_steps,
        }

    def batch(self, indices: np.ndarray, tick: Callable[[], object]) -> Tally:
        engine, stepper, count = self._engine, self._stepper, len(indices)
        paths, replay = self._paths.draw(indices, engine.lanes), self._paths.code()
        values = np.empty((len(self._names), stepper.steps + 1, engine.lanes))
        moments, rows, traces = {}, {}, []
        for step, state in enumerate(stepper.run(paths, replay)):
            u, v = state.u, state.v
            with np.errstate(all="ignore"):
                kinetic, elastic = state.energies()
                J = 2 * kinetic + elastic
                own = [observer(u, v) for observer in self._observers]
                values[:, step] = [kinetic + elastic, J, *(J**p for p in self._powers), *own]
            if not (finite := np.isfinite(values[:, step])).all():
                lane, which = np.argwhere(~finite.T)[0]
                cause = f"{self._names[which]!r} is NaN or has overflowed"
                raise stepper.failure(paths[lane], step, cause, replay)
            if self._receivers:
                traces.append(self._receivers(u)[..., :count])
            if step in self._field_steps:
                for name, batch in (("u", u), ("v", v)):
                    whole = self._numbering.gather(batch)[:, :count]
                    moments[f"{name}-{step}"] = Moments.of(whole, powers=4)
            tick()
        moments["observables"] = Moments.of(values[..., :count])
        if self._receivers:
            recorded = np.array(traces)
            moments["traces"] = Moments.of(recorded, powers=4)
            rows["peaks"] = np.linalg.norm(recorded, axis=2).max(axis=0).T
            rows["traces"] = np.moveaxis(recorded, -1, 0)[indices < self._kept]
        return Tally.of(indices, moments, rows)

    def estimate(self, tally: Tally) -> Estimate:
        engine, values, traces = self._engine, tally.moments["observables"], None
        if self._receivers:
            peaks, kept = (tally.table(name)[1] for name in ("peaks", "traces"))
            traces = Traces(*_statistics(tally.moments["traces"]), peaks, kept)
        fields: dict[tuple[str, int], Callable[[], FieldStatistics]] = {}
        for name in "uv":
            for step in self._field_steps:
                whole = tally.moments[f"{name}-{step}"]
                own = Moments(whole.count, whole.sums[:, self._numbering.positions])
                fields[name, step] = functools.partial(_functions, engine.equation.space, name, own)
        return Estimate(
            times=self._stepper.times,
            mean=dict(zip(self._names, values.mean, strict=True)),
            stderr=dict(zip(self._names, values.stderr, strict=True)),
            traces=traces,
            samples=values.count,
            seed=self._paths.seed,
            backend=engine.backend.name,
            fallback=engine.fallback,
            _fields=fields,
        )


def _statistics(moments: Moments) -> tuple[Array, Array, Array, Array]:
    return moments.mean, moments.stderr, moments.variance, moments.variance_stderr


def _functions(space: FunctionSpace, name: str, moments: Moments) -> FieldStatistics:
    """Make the Functions on request."""
    layout = Layout(space)
    named = zip(FieldStatistics._fields, _statistics(moments), strict=True)
    return FieldStatistics(*(layout.function(values, f"{name}_{kind}") for kind, values in named))
