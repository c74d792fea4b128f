"""The results of a Monte Carlo run."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from sewave._base.checks import Array, finite_array, one_of
from sewave._base.display import Summary, Table, counted, with_error
from sewave._base.errors import warn_of_run
from sewave._base.parallel import comm_of
from sewave._mesh.spaces import new_function
from sewave._results.file import storable
from sewave._results.result import Result
from sewave._results.settings import Settings, run_line
from sewave._sampling.traces import Traces, largest_rms


@storable
class FieldStatistics(NamedTuple):
    """Statistics of each nodal value of u, v or a quantity, as Functions."""

    mean: fem.Function
    stderr: fem.Function
    variance: fem.Function
    variance_stderr: fem.Function

    def __repr__(self) -> str:
        name = self.mean.name.removesuffix("_mean")
        return f"FieldStatistics of {name!r}: the Functions {', '.join(self._fields)} and rms"

    @property
    def rms(self) -> fem.Function:
        """The root of the mean square over the samples, as a new Function."""
        mean, stderr, variance, _ = (function.x.array for function in self)
        rms = new_function(self.mean.function_space, self.mean.name.removesuffix("mean") + "rms")
        rms.x.array[:] = np.sqrt(mean**2 + np.nan_to_num(variance - stderr**2, posinf=np.inf))
        return rms


@dataclass(frozen=True, eq=False)
class Estimate(Result):
    """The result of `monte_carlo`. Standard errors are NaN if there is only one sample.

    Attributes:
        times: The steps + 1 times.
        mean: The mean at each time, by name: the user's observables, "energy" (kinetic plus
            elastic), "J" (the paper's, twice the kinetic plus the elastic), and "J^2", ...
        stderr: The standard errors of those means.
        traces: The statistics of the displacement at the receivers, or None.
        samples: The number of samples.
        seed: The seed.
        backend: The backend that ran, "ensemble" or "dolfinx".
        fallback: Why "auto" did not take the ensemble backend, or None.
        solver: The linear solver of the steps.
        quantities: The statistics of each quantity at the receivers, by name.
        settings: The elements, the scheme and the time grid, and under "heavy_tails" any estimates
            that a few samples carry.
        outputs: The value of each output on every sample, by name, of shape (samples, ...).
    """

    times: Array
    mean: dict[str, Array]
    stderr: dict[str, Array]
    traces: Traces | None
    samples: int
    seed: int
    backend: str
    fallback: str | None
    _fields: dict[tuple[str, int], Callable[[], FieldStatistics]]
    solver: str = ""
    quantities: dict[str, Traces] = dataclasses.field(default_factory=dict)
    settings: Settings = dataclasses.field(default_factory=dict)
    outputs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def field(self, name: str = "u", time: float | None = None) -> FieldStatistics:
        """Return the statistics of "u", "v" or a quantity at T, or at one of `field_times`.

        A quantity's Functions are discontinuous, of the problem's degree. All ranks that hold the
        mesh call it.
        """
        names = dict.fromkeys(["u", "v", *self.quantities, *(name for name, _ in self._fields)])
        step = len(self.times) - 1 if time is None else step_at(self.times, time)
        if (one_of("name", name, names), step) not in self._fields:
            kept = sorted({float(self.times[step]) for _, step in self._fields})
            raise ValueError(f"fields were kept at the times {kept}: add {time} to field_times")
        statistics = self._fields[name, step]()
        mean = statistics.mean
        if comm_of(mean.function_space.mesh).allreduce(int(not np.isfinite(mean.x.array).all())):
            message = f"{name!r} is NaN or infinite at some nodes of its field"
            warn_of_run(message)
        return statistics

    def _summary(self) -> Summary:
        title = (
            f"Estimate: {counted(self.samples, 'sample')} of seed {self.seed}, "
            f"{counted(len(self.times) - 1, 'step')} to T = {self.times[-1]:g}"
        )
        means = [[n, with_error(mean[-1], self.stderr[n][-1])] for n, mean in self.mean.items()]
        traced = self.quantities if self.traces is None else {"u": self.traces, **self.quantities}
        largest = [[name, each.mean.shape, largest_rms(each)] for name, each in traced.items()]
        parts: list[str | Table] = [
            run_line(self.settings, self.backend, self.solver),
            Table(["observable", "mean at T"], means),
            Table(["at receivers", "shape", "largest RMS"], largest),
            Table(["output", "shape"], [[name, each.shape] for name, each in self.outputs.items()]),
        ]
        if self._fields:
            names = ", ".join(dict.fromkeys(repr(name) for name, _ in self._fields))
            steps = {step for _, step in self._fields}
            parts.append(f"fields {names} at {counted(len(steps), 'time')}")
        if carried := self.settings.get("heavy_tails"):
            parts.append(f"a few samples carry, so the standard error is too small: {carried}")
        return Summary(title, parts)


def step_at(times: Array, time: float) -> int:
    """Return the position of `time` in the grid."""
    step = int(np.argmin(abs(times - finite_array("time", time))))
    if abs(times[step] - time) > 1e-6 * times[1]:
        raise ValueError(f"no step ends at the time {time}; the nearest is {times[step]:.12g}")
    return step
