"""The probability of failure, as it is printed and saved."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sewave._base.checks import Array
from sewave._base.display import Summary, Table, counted
from sewave._noise.given import Block, NormalLayout
from sewave._noise.path import BrownianPath
from sewave._results.file import storable
from sewave._results.result import Result
from sewave._results.settings import Settings, run_line
from sewave._risk.limited import path_of

for _kind in (Block, NormalLayout):
    storable(_kind)


@storable
class Exceedance(NamedTuple):
    """The probability of passing `factors` times the limits, with its standard errors."""

    factors: Array
    probabilities: Array
    stderrs: Array


@dataclass(frozen=True, eq=False)
class Risk(Result):
    """The result of `failure_probability`. `sewave.plot.risk` draws its curve.

    Attributes:
        probability: That some limited value passes its limit, at some step and receiver.
        stderr: Its standard error.
        runs: The samples that were run.
        method: "importance sampling", "subset simulation" or, if failure is likely, "plain
            sampling".
        reason: Why that one ran.
        limits: By name.
        curve: The probability against a common factor on the limits.
        is_bound: Whether no sample could be brought to fail. `probability` is then an upper bound,
            and `stderr` is the same number.
        impulse_runs: The runs that importance sampling took beforehand, for impulse responses.
        seed: That of the samples.
        backend: The backend that ran.
        settings: The elements, the scheme, the time grid and the tolerance.
    """

    probability: float
    stderr: float
    runs: int
    method: str
    reason: str
    limits: dict[str, float]
    curve: Exceedance
    is_bound: bool = False
    impulse_runs: int = 0
    seed: int = 0
    backend: str = ""
    settings: Settings = field(default_factory=dict)
    _example: tuple[NormalLayout, Array] | None = None

    @property
    def example(self) -> BrownianPath | None:
        """A sample that fails, for `solve` to replay on the same problem; None if none did."""
        if self._example is None:
            return None
        T, steps, modes = (self.settings[name] for name in ("T", "steps", "modes"))
        return path_of(*self._example, float(T), int(steps), int(modes))

    def _summary(self) -> Summary:
        events = " or ".join(f"|{name}| > {limit:.6g}" for name, limit in self.limits.items())
        value = f"{self.probability:.3g} +- {self.stderr:.2g}"
        if self.is_bound:
            value = f"below {self.probability:.2g}, since no sample could be brought to fail"
        cost = counted(self.runs, "run")
        if self.impulse_runs:
            cost += f" and {counted(self.impulse_runs, 'impulse response')}"
        (name, limit), *others = self.limits.items()
        heading, unit = ("limits times", 1.0) if others else (f"limit of {name}", limit)
        rows = [
            [f"{unit * factor:.4g}", f"{probability:.3g} +- {stderr:.2g}"]
            for factor, probability, stderr in zip(*self.curve, strict=True)
        ]
        return Summary(
            f"Probability of {events} by T = {self.settings['T']:g}: {value}",
            [
                f"by {self.method} in {cost}, since {self.reason}",
                f"{run_line(self.settings, self.backend, '')}, {self.settings['steps']} steps",
                Table([heading, "probability"], rows),
            ],
        )
