"""What Monte Carlo keeps of each batch, and what it makes of the total."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array, integer
from sewave._mesh.layout import Layout
from sewave._results.settings import Settings, settings_of
from sewave._sampling.digest import Description, summary
from sewave._sampling.estimate import Estimate, FieldStatistics, step_at
from sewave._sampling.identity import Identity
from sewave._sampling.numbering import Numbering
from sewave._sampling.quantities import OverMesh
from sewave._sampling.recorder import Recorder, arguments
from sewave._sampling.sampler import Paths
from sewave._sampling.tails import mean_is_carried, variance_is_carried
from sewave._sampling.tally import Moments, Tally
from sewave._sampling.traces import Traces
from sewave._stepping.state import State
from sewave._stepping.stepper import Stepper


class Collector:
    """Collective on the mesh's communicator. The tally's names are in the checkpoint format."""

    def __init__(
        self,
        stepper: Stepper,
        paths: Paths,
        recorder: Recorder,
        receivers: ArrayLike | None,
        kept_traces: int,
        field_times: Sequence[float],
    ) -> None:
        self._stepper, self._paths, self._recorder = stepper, paths, recorder
        self._engine, layout = stepper.engine, stepper.engine.layout
        self._points, self._kept = receivers, integer("kept_traces", kept_traces)
        times = finite_array("field_times", field_times).ravel()
        self._field_steps = sorted({stepper.steps, *(step_at(stepper.times, t) for t in times)})
        names = sorted(recorder.quantities)
        self._prefixes = {"u": "", "v": ""} | {n: f"quantity-{k}-" for k, n in enumerate(names)}
        self._traced = [] if receivers is None else ["u", *recorder.quantities]
        self._over_mesh = {name: OverMesh(recorder.quantities[name], layout) for name in names}
        self._layouts = {"u": layout, "v": layout}
        self._numberings = dict.fromkeys("uv", Numbering(layout))
        for name, probe in self._over_mesh.items():
            self._layouts[name], self._numberings[name] = probe.layout, Numbering(probe.layout)

    def check_memory(self, samples: int, memory: float) -> None:
        """Refuse statistics that would not fit. Every rank gets them whole, in about 4 copies."""
        engine, numbers = self._engine, 0
        for layout in self._layouts.values():
            size = layout.components * layout.space.dofmap.index_map.size_global
            numbers += 4 * size * len(self._field_steps)
        for name in self._traced:
            given = np.asarray(self._points)
            points = (
                given.size if engine.equation.dim == given.ndim == 1 else len(np.atleast_2d(given))
            )
            width = points * self._layouts[name].components
            histories = min(self._kept, samples) + engine.lanes + 4
            numbers += width * (self._stepper.steps + 1) * histories + (points + width) * samples
        if (need := 4 * 8 * numbers) > memory:
            raise MemoryError(
                f"the traces and fields need about {need / 1e9:.2g} GB on each rank, which has "
                f"{memory / 1e9:.2g} GB. Lower kept_traces, or take fewer receivers, quantities or "
                "field_times"
            )

    def identity(self, kind: type[Identity]) -> Description:
        """Describe the run."""
        describe, recorder = kind(self._stepper), self._recorder
        identity = describe.of_run("monte_carlo", self._paths.seed) | {
            "observables": {name: describe.of_form(form) for name, form in recorder.forms.items()},
            "moments": recorder.powers,
            "receivers": None if self._points is None else summary(self._points),
            "kept_traces": None if self._points is None else self._kept,
            "field_times": self._field_steps,
        }
        if recorder.quantities:
            identity["quantities"] = {
                name: [list(quantity.shape), describe.of(quantity.expression)]
                for name, quantity in sorted(recorder.quantities.items())
            }
        return identity

    def batch(self, indices: np.ndarray, tick: Callable[[], object]) -> Tally:
        """Run these samples."""
        count, moments, rows = len(indices), {}, {}

        def visit(step: int, state: State) -> None:
            if step in self._field_steps:
                for name in self._layouts:
                    moments[self._field_key(name, step)] = self._field(name, state, count)
            tick()

        paths = self._paths.draw(indices, self._engine.lanes)
        histories = self._recorder.run(self._stepper, paths, self._paths.code(), visit)
        with np.errstate(over="ignore", invalid="ignore"):  # in the higher powers
            moments["observables"] = Moments.of(histories.observables[..., :count], powers=4)
        for name, history in histories.traces.items():
            prefix, recorded = self._prefixes[name], history[..., :count]
            by_sample = np.moveaxis(recorded, -1, 0)
            components = recorded.reshape(
                *recorded.shape[:2], math.prod(recorded.shape[2:-1]), count
            )
            moments[f"{prefix}traces"] = Moments.of(recorded, powers=4)
            rows[f"{prefix}peaks"] = np.linalg.norm(components, axis=2).max(axis=0).T
            rows[f"{prefix}component-peaks"] = abs(by_sample).max(axis=1)
            rows[f"{prefix}traces"] = by_sample[indices < self._kept]
        if (watch := self._stepper.watch) and watch.steps_needed:
            moments["steps needed"] = Moments.of(np.array([[float(watch.steps_needed)]]))
        return Tally.of(indices, moments, rows)

    def estimate(self, tally: Tally, carried: Sequence[str]) -> Estimate:
        """Return the result, which remembers the names that `carried` gave."""
        engine, values, names = self._engine, tally.moments["observables"], self._recorder.names
        fields: dict[tuple[str, int], Callable[[], FieldStatistics]] = {}
        for name, layout in self._layouts.items():
            for step in self._field_steps:
                whole = tally.moments[self._field_key(name, step)]
                own = Moments(whole.count, whole.sums[:, self._numberings[name].positions])
                fields[name, step] = functools.partial(_functions, layout.space, name, own)
        settings = settings_of(engine.equation, self._stepper)
        if carried:
            settings["heavy_tails"] = ", ".join(carried)
        traces = {n: self._traces(tally, self._prefixes[n], settings) for n in self._traced}
        return Estimate(
            times=self._stepper.times,
            mean=dict(zip(names, values.mean, strict=True)),
            stderr=dict(zip(names, values.stderr, strict=True)),
            traces=traces.pop("u", None),
            samples=values.count,
            seed=self._paths.seed,
            backend=engine.backend.name,
            fallback=engine.fallback,
            _fields=fields,
            solver=engine.solver,
            quantities=traces,
            settings=settings,
        )

    def carried(self, tally: Tally) -> list[str]:
        """Name the estimates that a few samples carry."""
        values, recorder, found = tally.moments["observables"], self._recorder, []
        for name, sums in zip(recorder.names, values.sums.swapaxes(0, 1), strict=True):
            if mean_is_carried(Moments(values.count, sums), positive=name not in recorder.forms):
                found.append(repr(name))
        for name in self._traced:
            if variance_is_carried(tally.moments[f"{self._prefixes[name]}traces"], history=True):
                found.append(f"the variance of {name!r} at the receivers")
        for name in self._layouts:
            fields = (tally.moments[self._field_key(name, step)] for step in self._field_steps)
            if any(variance_is_carried(field, history=False) for field in fields):
                found.append(f"the variance of the field {name!r}")
        return found

    def _field_key(self, name: str, step: int) -> str:
        return f"{self._prefixes[name]}field-{step}" if self._prefixes[name] else f"{name}-{step}"

    def _field(self, name: str, state: State, count: int) -> Moments:
        """Return a field's moments, whole on the mesh's first rank."""

        def by_row(values: Array) -> Array:
            with np.errstate(over="ignore", invalid="ignore"):
                return np.moveaxis(Moments.of(values[..., :count], powers=4).sums, 0, -1)

        if name in self._over_mesh:
            given = arguments(self._recorder.quantities[name], state)
            sums = self._over_mesh[name].reduce(by_row, *given, fields=state.inputs)
        else:
            sums = by_row(getattr(state, name))
        return Moments(count, self._numberings[name].gather(sums.reshape(-1, 4)).T.copy())

    def _traces(self, tally: Tally, prefix: str, settings: Settings) -> Traces:
        moments = tally.moments[f"{prefix}traces"]
        peaks, kept = (tally.table(f"{prefix}{name}")[1] for name in ("peaks", "traces"))
        of_kept = abs(kept).max(axis=1)
        component_peaks: Array | None = of_kept
        if len(kept) < moments.count:
            # Checkpoints of version 0.1.0 lack these rows, and their kept traces stand in.
            key = f"{prefix}component-peaks"
            indices, rows = tally.table(key) if key in tally.rows else (np.empty(0), kept[:0, 0])
            joined = np.concatenate([of_kept, rows[indices >= len(kept)]])
            component_peaks = joined if len(joined) == moments.count else None
        return Traces(
            *_statistics(moments),
            peaks=peaks,
            kept=kept,
            rms=moments.rms,
            rms_stderr=moments.rms_stderr,
            component_peaks=component_peaks,
            times=self._stepper.times,
            seed=self._paths.seed,
            settings=settings,
        )


def _statistics(moments: Moments) -> tuple[Array, Array, Array, Array]:
    return moments.mean, moments.stderr, moments.variance, moments.variance_stderr


def _functions(space: fem.FunctionSpace, name: str, moments: Moments) -> FieldStatistics:
    """Make the Functions on request, since most runs need none."""
    layout, named = Layout(space), zip(FieldStatistics._fields, _statistics(moments), strict=True)
    return FieldStatistics(*(layout.function(values, f"{name}_{kind}") for kind, values in named))
