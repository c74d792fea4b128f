"""Loads in time: recorded signals, and random ones with a given spectrum."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from sewave._base.checks import Array, finite_array
from sewave._noise.filter_bank import channels
from sewave._noise.psd import Psd
from sewave._noise.synthesis import synthesise

_ROUND_OFF = 1e-12  # relative distance at which a step's time counts as a knot's
_SLACK = 1 + 1e-6  # so that a step equal to the limit passes, however it was rounded
_MISSED = 0.05  # share of a signal's area that sampling at `longest_step` may miss


class NeedsSample(TypeError):
    """A random signal was asked for a number, which only a sample has."""


class SignalValue(ufl.Constant):
    """Stands in UFL for a signal's value, until a run supplies it.

    Attributes:
        signal: The `Signal` or `RandomSignal`.
        argument: The scalar UFL expression that it was called on.
    """

    def __init__(self, signal: "Signal | RandomSignal", argument: Expr) -> None:
        domains = ufl.domain.extract_domains(argument)
        for leaf in ufl.corealg.traversal.traverse_unique_terminals(argument):
            if isinstance(leaf, ufl.Constant):  # which some versions of UFL do not search
                domains = (*domains, leaf.ufl_domain())
        if argument.ufl_shape != () or not domains:
            raise ValueError(f"a signal must be called on the time t, got {argument}")
        super().__init__(domains[0])
        self.signal, self.argument = signal, argument


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Signal:
    """A function of time through given points: linear between them, and zero outside.

    Example:
        >>> pulse = sewave.Signal([0.0, 0.1, 0.3], [0.0, 50.0, 0.0])
        >>> pulse(0.05), pulse(1.0)
        (25.0, 0.0)
        >>> hammer = sewave.PointForce([0.5, 0.5], [0, -1], pulse)

    Call it on the UFL `t` in any load, or give it as a wavelet. Called on numbers, it returns
    numbers. It is immutable.

    Args:
        times: Two or more times, strictly increasing.
        values: The value at each.

    Attributes:
        times: The times, as a read-only array.
        values: The values, likewise.
    """

    times: Array
    values: Array

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        times, values = finite_array("times", times), finite_array("values", values)
        if times.ndim != 1 or len(times) < 2 or values.shape != times.shape:
            raise ValueError(
                "a Signal needs two or more times and one value for each, got shapes "
                f"{times.shape} and {values.shape}"
            )
        if (unsorted := np.flatnonzero(np.diff(times) <= 0)).size:
            raise ValueError(
                f"times must be strictly increasing, but {times[unsorted[0] + 1]:g} follows "
                f"{times[unsorted[0]]:g}"
            )
        for name, array in ("times", times), ("values", values):
            array.flags.writeable = False
            object.__setattr__(self, name, array.view())  # a view cannot be made writeable again

    def __repr__(self) -> str:
        return f"Signal({len(self.times)} values from t = {self.times[0]:g} to {self.times[-1]:g})"

    def __call__(self, t: Expr | ArrayLike) -> Expr | Array | float:
        """Return the value at `t`: UFL for UFL, a number for a number, an array for an array."""
        if isinstance(t, Expr):
            return ufl.variable(SignalValue(self, t))
        values = self.evaluate(t)
        return values if values.ndim else float(values)

    def evaluate(self, times: ArrayLike, derivative: int = 0) -> Array:
        """Return the values, or their first or second derivative, at `times`.

        At a knot the slope is the mean of both sides. The second derivative is an impulse at each
        knot, which is shared between the two nearest of `times`, taken as a run's steps.
        """
        t = finite_array("times", times)
        if _checked_order(derivative) == 2:
            return self._impulses(t)
        reach = min(_ROUND_OFF * np.abs(self.times).max(), np.diff(self.times).min() / 4)
        if derivative == 1:
            slopes = np.r_[0, np.diff(self.values) / np.diff(self.times), 0]
            before, after = np.searchsorted(self.times, [t - reach, t + reach])
            return (slopes[before] + slopes[after]) / 2
        inside = (self.times[0] - reach <= t) & (t <= self.times[-1] + reach)
        return np.where(inside, np.interp(t, self.times, self.values), 0.0)

    def _impulses(self, t: Array) -> Array:
        if t.size < 2:
            return np.zeros_like(t)
        step = np.abs(np.gradient(t))
        step[step == 0] = np.inf
        before, now, after = np.interp([t - step, t, t + step], self.times, self.values)
        return (before - 2 * now + after) / step**2

    @cached_property
    def longest_step(self) -> float:
        """The longest step that follows the signal; never below the spacing of its times."""
        spacing, duration = np.diff(self.times).min(), self.times[-1] - self.times[0]
        if np.ptp(self.values) == 0:
            return float(duration) * _SLACK
        step = spacing * 2.0 ** math.floor(math.log2(duration / spacing))
        while step > spacing and duration / step < 2**20 and self._missed(step) > _MISSED:
            step /= 2
        return float(step) * _SLACK

    def _missed(self, step: float) -> float:
        """Return the area between the signal and samples at `step`, relative to its swing."""
        grid = np.append(np.arange(self.times[0], self.times[-1], step), self.times[-1])
        t = np.union1d(grid, self.times)
        exact = np.interp(t, self.times, self.values)
        sampled = np.interp(t, grid, np.interp(grid, self.times, self.values))
        weights = np.gradient(t)
        swing = exact - np.average(exact, weights=weights)  # a preload must not hide a vibration
        return float(weights @ np.abs(sampled - exact) / (weights @ np.abs(swing)))


class RandomSignal:
    """A stationary Gaussian function of time with mean 0, new in each sample.

    Example:
        >>> shaker = sewave.RandomSignal([(20, 0.01), (80, 0.04), (350, 0.04), (2000, 0.007)])
        >>> shaker.psd([40, 100, 3000]).round(3)
        array([0.02, 0.04, 0.  ])
        >>> shaker.draw([np.random.default_rng(0)], np.linspace(0, 0.1, 401)).shape
        (401, 1)
        >>> base_acceleration = lambda t: [0, 9.81 * shaker(t)]  # for a Problem

    Call it on the UFL `t` in any load, or give it as a wavelet. Two objects are independent, and
    one object used twice is the same load. Its variance is the integral of its PSD. A sample is
    one smooth function of t, whatever the step and the length of the run, and never repeats.

    Args:
        psd: The one-sided power spectral density per Hz. Either rows (frequency, PSD), joined by
            straight lines on log-log axes, or a function of an array of frequencies, which is read
            at once. Or what `scipy.signal.welch` returns, which is joined on linear axes.
        band: The lowest and highest frequency, outside which the PSD is zero. A function needs
            it, and a table is cut to it.

    Raises:
        ValueError: If the PSD is negative, unsorted, not finite or zero everywhere.
    """

    def __init__(
        self, psd: ArrayLike | Callable[[Array], ArrayLike], band: ArrayLike | None = None
    ) -> None:
        self._psd = Psd(psd, band)
        self._channels = channels(self._psd)

    def __repr__(self) -> str:
        low, high = self.band
        return f"RandomSignal({low:g} to {high:g} Hz, RMS {self._psd.powers.sum() ** 0.5:.6g})"

    def __call__(self, t: Expr) -> Expr:
        """Return the value at the UFL time `t`, as UFL."""
        if not isinstance(t, Expr):
            raise NeedsSample(
                "a RandomSignal has values only within a sample: call it on the UFL t of a load, "
                "or give the signal itself as a wavelet"
            )
        return ufl.variable(SignalValue(self, t))

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and highest frequency, in Hz."""
        return self._psd.band

    @property
    def longest_step(self) -> float:
        """Half the shortest period. A longer step takes high frequencies for low ones."""
        return 0.5 / self.band[1] * _SLACK

    def psd(self, frequencies: ArrayLike) -> Array:
        """Return the one-sided PSD per Hz at `frequencies`."""
        return self._psd(frequencies)

    def draw(
        self, generators: Sequence[np.random.Generator], times: ArrayLike, derivative: int = 0
    ) -> Array:
        """Return samples, or their first or second derivative, of shape (times, generators).

        A generator's state selects the sample, and is left unchanged.
        """
        _checked_order(derivative)
        t = finite_array("times", times).ravel()
        increasing, order = np.unique(t, return_inverse=True)
        values = synthesise(self._channels, generators, increasing, derivative)
        return values if np.array_equal(increasing, t) else values[order]


def psd_of(signal: RandomSignal) -> Psd:
    """Return a signal's PSD, with its knots and integrals."""
    return signal._psd  # noqa: SLF001  (the one way in)


def _checked_order(derivative: int) -> int:
    if derivative not in (0, 1, 2):
        raise ValueError(f"a signal has derivatives of order 0, 1 and 2, not {derivative!r}")
    return derivative
