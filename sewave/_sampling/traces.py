"""Statistics of histories at the receivers."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, betaincinv, ndtri

from sewave._base.checks import Array, finite_array, integer
from sewave._base.display import Summary, counted, with_error
from sewave._base.errors import warn_of_run
from sewave._results.result import Result
from sewave._results.settings import Settings
from sewave._sampling.tally import Moments

_TAIL = 0.025  # on each side of a 95 % interval


class Exceedance(NamedTuple):
    """The probability of exceeding a level, with its confidence interval, at each receiver.

    Where no sample or every sample exceeds the level, `stderr` is not 0: it is such that 1.96 of
    them span the 95 % interval.
    """

    probability: Array
    stderr: Array
    low: Array
    high: Array


class Interval(NamedTuple):
    """A confidence interval. An end that the samples cannot bound is infinite."""

    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Spectrum(Result):
    """The result of `Traces.spectrum`.

    Attributes:
        frequencies: In Hz, from 0 in equal steps.
        psd: The one-sided power spectral density per Hz, of shape (frequencies, points, *shape).
        stderr: Its standard error.
        seed: The run's.
        settings: The run's, with the `start` and the number of `samples` that the spectrum took.
    """

    frequencies: Array
    psd: Array
    stderr: Array
    seed: int | None = None
    settings: Settings = field(default_factory=dict)

    def _summary(self) -> Summary:
        if not self.psd.size:
            return Summary(f"Spectrum: shape {self.psd.shape}")
        frequencies, peak = self.frequencies, self.psd.argmax()
        where = frequencies[np.unravel_index(peak, self.psd.shape)[0]]
        largest = with_error(self.psd.flat[peak], self.stderr.flat[peak])
        return Summary(
            f"Spectrum: shape {self.psd.shape}, every {frequencies[1]:.4g} Hz to "
            f"{frequencies[-1]:.4g} Hz",
            [f"largest PSD {largest}, at {where:.4g} Hz"],
        )


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Traces(Result):
    """Statistics over the samples at the receivers, of shape (steps + 1, points, *shape).

    The shape is that of the quantity; for the displacement, its number of components.

    Attributes:
        mean: The mean.
        stderr: Its standard error.
        variance: The variance.
        variance_stderr: Its standard error.
        peaks: The largest size over time in every sample, of shape (samples, points). The size is
            the root of the sum of the components' squares.
        kept: The whole traces of the first samples, which quantiles and spectra come from.
        rms: The root of the mean square.
        rms_stderr: Its standard error.
        component_peaks: The largest absolute value of each component, of shape
            (samples, points, *shape). None if a checkpoint holds samples without them.
        times: The steps + 1 times.
        seed: The run's.
        settings: The run's, as in `Estimate`.
    """

    mean: Array
    stderr: Array
    variance: Array
    variance_stderr: Array
    peaks: Array
    kept: Array
    rms: Array = field(default_factory=_nothing)
    rms_stderr: Array = field(default_factory=_nothing)
    component_peaks: Array | None = None
    times: Array = field(default_factory=_nothing)
    seed: int | None = None
    settings: Settings = field(default_factory=dict)

    def quantile(self, q: ArrayLike) -> Array:
        """Return pointwise quantiles of the kept traces; several `q` add a first axis.

        Warns:
            RuntimeWarning: If too few traces were kept to bound a quantile with 95 % confidence.
        """
        return np.quantile(self.kept, self._shares(q), axis=0)

    def quantile_stderr(self, q: ArrayLike) -> Array:
        """Return the standard error of `quantile(q)`, from the neighbouring order statistics."""
        shares = self._shares(q)
        spread = np.sqrt(shares * (1 - shares) / len(self.kept))
        around = np.clip([shares - spread, shares + spread], 0, 1)
        low, high = np.quantile(self.kept, around.ravel(), axis=0).reshape(
            around.shape + self.kept.shape[1:]
        )
        return (high - low) / 2

    def quantile_interval(self, q: ArrayLike, confidence: float = 0.95) -> Interval:
        """Return two order statistics that enclose each quantile, whatever the distribution."""
        n, tail = len(self.kept), _tail(confidence)
        shares = self._shares(q, tail)
        # The k-th smallest sample is above the quantile if fewer than k samples fall below it.
        at_most = bdtr(np.arange(n), n, shares[..., None])
        low, high = (at_most <= tail).sum(axis=-1), (at_most < 1 - tail).sum(axis=-1) + 1
        endless = np.full((1, *self.kept.shape[1:]), np.inf)
        ranked = np.concatenate([-endless, np.sort(self.kept, axis=0), endless])
        return Interval(ranked[low], ranked[high])

    def exceedance(
        self,
        level: ArrayLike | None = None,
        confidence: float = 0.95,
        *,
        levels: ArrayLike | None = None,
        component: int | tuple[int, ...] | None = None,
    ) -> Exceedance:
        """Return P(peak > level) at each receiver, with its Clopper-Pearson interval.

        Args:
            level: One number, or one for each receiver.
            confidence: Of the interval.
            levels: In place of `level`, a list of them. It adds a first axis.
            component: Take the peaks of this component, and not those of the size.
        """
        tail, peaks = _tail(confidence), self._peaks_of(component)
        n, points = peaks.shape
        if (level is None) == (levels is None):
            raise TypeError("exceedance takes either level or levels")
        given = finite_array("level", [level] if levels is None else levels)
        if given.ndim == 0:
            raise ValueError("levels must be a list: pass a single one as level")
        if given.shape[1:] not in ((), (points,)):
            raise ValueError(
                f"a level must be one number, or one for each of the {points} receivers. For "
                "several at once, pass levels=[...]"
            )
        hits = np.array([(peaks > each).sum(axis=0) for each in given]).reshape(-1, points)
        k = hits[0] if levels is None else hits
        low = np.where(k > 0, betaincinv(np.maximum(k, 1), n - k + 1, tail), 0.0)
        high = np.where(k < n, betaincinv(k + 1, np.maximum(n - k, 1), 1 - tail), 1.0)
        unseen = (1 - _TAIL ** (1 / n)) / ndtri(1 - _TAIL)
        stderr = np.where((k > 0) & (k < n), np.sqrt(k / n * (1 - k / n) / n), unseen)
        return Exceedance(k / n, stderr, low, high)

    def spectrum(self, start: float = 0.0) -> Spectrum:
        """Return the mean of the kept traces' periodograms from `start` to T, with a Hann window.

        The mean over those times and samples is taken out first. The frequencies are
        1 / (T - start) apart, and a peak that is not several of those wide comes out too low.
        """
        from scipy.signal import periodogram  # slow to import, so only when needed

        tau, earliest = self.times[1], finite_array("start", start)
        if earliest.ndim or not 0 <= earliest <= self.times[-1] - (4 - 1e-6) * tau:
            raise ValueError(
                f"start must be a time from 0 to 4 steps before T = {self.times[-1]:g}, got {start}"
            )
        # The window vanishes at both ends, so the last time is not needed.
        records = self.kept[:, math.ceil(earliest / tau - 1e-6) : -1]
        offset = records.mean(axis=(0, 1))

        def power(some: Array) -> Moments:
            _, psd = periodogram(some - offset, 1 / tau, "hann", detrend=False, axis=1)
            return Moments.of(np.moveaxis(psd, 0, -1))

        parts = map(power, np.array_split(records, math.ceil(len(records) / 32)))
        total = sum(parts, next(parts))
        settings = self.settings | {"start": float(earliest), "samples": len(records)}
        frequencies = np.fft.rfftfreq(records.shape[1], tau)
        return Spectrum(frequencies, total.mean, total.stderr, self.seed, settings)

    def _summary(self) -> Summary:
        samples = f"{counted(len(self.peaks), 'sample')}, {len(self.kept):,} kept whole"
        peak = f"largest peak {self.peaks.max(initial=0):.5g}"
        return Summary(
            f"Traces: shape {self.mean.shape}, {samples}",
            [f"largest RMS {largest_rms(self)}, {peak}"],
        )

    def _peaks_of(self, component: int | tuple[int, ...] | None) -> Array:
        if component is None:
            return self.peaks
        index = component_index(component, self.mean.shape[2:])
        if self.component_peaks is None:
            raise ValueError(
                "the checkpoint holds samples of an earlier sewave, which did not store each "
                "component's peak: use another folder"
            )
        return np.moveaxis(self.component_peaks, (0, 1), (-2, -1))[index]

    def _shares(self, q: ArrayLike, tail: float = _TAIL) -> Array:
        """Return `q`, checked. A quantile is unbounded if all traces may well lie on one side."""
        shares = finite_array("q", q)
        if ((shares < 0) | (shares > 1)).any():
            raise ValueError(f"q must lie between 0 and 1, got {shares}")
        inner = shares[(shares > 0) & (shares < 1)]
        needed = np.ceil(np.log(tail) / np.log1p(-np.minimum(inner, 1 - inner)))
        if needed.max(initial=0) > len(self.kept):
            warn_of_run(
                f"{len(self.kept)} kept traces are too few for the quantile "
                f"{inner[needed.argmax()]:g}, which may lie beyond them all: raise samples and "
                f"kept_traces to at least {needed.max():.0f}"
            )
        return shares


def largest_rms(traces: Traces) -> str:
    """Return the largest RMS at any time, receiver and component, with its standard error."""
    if not traces.rms.size:
        return "none"
    place = traces.rms.argmax()
    return with_error(traces.rms.flat[place], traces.rms_stderr.flat[place])


def component_index(component: int | tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return `component` as an index into `shape`. A scalar has the component 0."""
    given = component if isinstance(component, tuple | list) else (component,)
    index = tuple(integer("component", i, 0) for i in given)
    if not shape and index == (0,):
        return ()
    if len(index) != len(shape) or any(i >= size for i, size in zip(index, shape, strict=True)):
        limit = shape if len(shape) > 1 else max(shape, default=1)
        raise ValueError(f"component must be below {limit}, got {component}")
    return index


def _tail(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence}")
    return (1 - confidence) / 2
