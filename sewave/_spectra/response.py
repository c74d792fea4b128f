"""A stationary response, and what follows from it: transfer functions, peaks and fatigue life."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from sewave._base.checks import Array, one_of, positive
from sewave._base.display import MOST_ROWS, Summary, Table
from sewave._mesh.layout import Layout
from sewave._noise.signals import RandomSignal, psd_of
from sewave._results.file import storable
from sewave._results.result import Result
from sewave._results.settings import Settings
from sewave._spectra.fatigue import SN, dirlik_rate, expected_peak

_LONGEST = 1e30  # seconds: what a map has in place of an infinite life, so that it can be drawn
_BAND = "give the load a band, with sewave.RandomSignal"


@storable
class MomentFields(NamedTuple):
    """The moments m1, m2 and m4 of a quantity's PSD, over the mesh."""

    first: fem.Function
    second: fem.Function
    fourth: fem.Function


@storable
class Transfer(NamedTuple):
    """The response to a unit of one signal, by name, and a few numbers that tell the signal."""

    marks: Array
    values: dict[str, np.ndarray]


def marks_of(signal: RandomSignal) -> Array:
    """Return numbers by which a loaded response knows a signal again."""
    return np.r_[signal.band, psd_of(signal).powers.sum(), signal.psd(np.linspace(*signal.band, 9))]


@dataclass(frozen=True, eq=False)
class Life(Result):
    """The mean time to a fatigue crack, by Dirlik's formula and Miner's rule.

    Attributes:
        name: That of the stress.
        curve: The material's.
        seconds: At the receivers, of shape (points, *shape), or None.
        field: Over the mesh, as a Function that may jump between cells; None for a reaction. It
            is at most 1e30.
        shortest: The least life anywhere.
        where: The point at which that is; None for a reaction.
    """

    name: str
    curve: SN
    seconds: Array | None
    field: fem.Function | None
    shortest: float
    where: Array | None

    def _summary(self) -> Summary:
        title = f"Fatigue life under {self.name!r}: {_duration(self.shortest)}"
        if self.where is not None:
            place = np.where(abs(self.where) < 1e-12 * abs(self.where).max(), 0.0, self.where)
            title += f" at the worst place, ({', '.join(f'{x:.6g}' for x in place)})"
        if self.seconds is None:
            return Summary(title)
        rows = [[k, _duration(each.min())] for k, each in enumerate(self.seconds)]
        return Summary(title, [Table(["receiver", "life"], rows)])


def _duration(seconds: float) -> str:
    for unit, size in ("years", 31_557_600), ("days", 86_400), ("hours", 3600):
        if 2 * size <= seconds < _LONGEST:
            return f"{seconds:.4g} s ({seconds / size:.3g} {unit})"
    return f"{seconds:.4g} s" if seconds < _LONGEST else "unlimited"


@dataclass(frozen=True, eq=False)
class StationaryResponse(Result):
    """Spectra and RMS values by name: "u", "v" and each quantity.

    RMS values are over all frequencies, whichever ones the PSDs are given at. Under white noise
    "v" has them only if its sum over the modes has settled.

    Attributes:
        frequencies: In Hz.
        psd: One-sided PSDs per Hz at the receivers, of shape (frequencies, points, *shape).
        rms: RMS values at the receivers, of shape (points, *shape).
        fields: RMS values over the mesh, as Functions. A quantity's may jump between cells.
        settings: The elements that were used.
        crossing_rate: Upward crossings of the mean in a second, shaped like `rms`. Under white
            noise only what depends on u alone has them, and only if all modes were summed.
    """

    frequencies: Array
    psd: dict[str, Array]
    rms: dict[str, Array]
    fields: dict[str, fem.Function]
    settings: Settings = field(default_factory=dict)
    crossing_rate: dict[str, Array] = field(default_factory=dict)
    _moments: dict[str, Array] = field(default_factory=dict)  # m0, m1, m2 and any m4, on axis 0
    _moment_fields: dict[str, Callable[[], MomentFields]] = field(default_factory=dict)
    _transfers: list[Transfer] = field(default_factory=list)
    _signals: list[RandomSignal] = field(default_factory=list, init=False)  # which are not saved

    def transfer(self, signal: RandomSignal) -> dict[str, np.ndarray]:
        """Return the complex response to a unit of one of the problem's signals, by name.

        Each has the shape (frequencies, points, *shape). The signal exp(2 pi i f t) gives that
        times it, so a lag is a negative angle. Outside the signal's band it is NaN, and a root
        such as von Mises stress has none.
        """
        if not isinstance(signal, RandomSignal):
            raise TypeError(f"transfer takes one of the problem's RandomSignals, got {signal!r}")
        if not self.psd:
            raise ValueError("the response has no transfer function: run with receivers=points")
        if self._signals:
            found = [k for k, each in enumerate(self._signals) if each is signal]
        else:
            marks = marks_of(signal)
            stored = enumerate(self._transfers)
            found = [k for k, each in stored if np.allclose(each.marks, marks, 1e-9, 0)]
        if len(found) > 1:
            raise ValueError("this response was loaded, and cannot tell signals of one PSD apart")
        if not found:
            raise ValueError(f"{signal!r} is not among the loads of this response")
        if not self._transfers[found[0]].values:
            raise ValueError("there were too many transfer functions to keep: take fewer receivers")
        return self._transfers[found[0]].values

    def peak(self, name: str, duration: float) -> Array:
        """Return the mean of the largest size that a value reaches in this time, shaped like `rms`.

        It is about the mean, by Vanmarcke's formula. A root such as von Mises stress is taken for
        a Gaussian of the same RMS, which overstates its peak where several stresses act apart.
        """
        if not self.rms:
            raise ValueError("the response has no values at receivers: run with receivers=points")
        if one_of("name", name, self.psd) not in self._moments:
            raise ValueError(f"the rate of {name!r} is not known, or is infinite: {_BAND}")
        return expected_peak(self._moments[name], positive("duration", duration))

    def life(self, name: str, curve: SN) -> Life:
        """Return the fatigue life under a quantity. All ranks that hold the mesh call it.

        For several stresses at once, let the quantity be `problem.von_mises(u)`.
        """
        if not isinstance(curve, SN):
            raise TypeError(f"curve must be sewave.SN(slope, amplitude, cycles), got {curve!r}")
        moments = self._moments.get(one_of("name", name, {**self.fields, **self.psd}), ())
        if name not in self._moment_fields and len(moments) < 4:
            raise ValueError(
                f"Dirlik's life needs the rate of peaks, which white noise makes infinite: {_BAND}."
                " A response that sewave 0.2 saved lacks that rate too"
            )
        with np.errstate(divide="ignore", over="ignore"):
            seconds = 1 / dirlik_rate(np.asarray(moments), curve) if len(moments) else None
            if name not in self._moment_fields:
                assert seconds is not None
                return Life(name, curve, seconds, None, float(seconds.min()), None)
            rms, others = self.fields[name], self._moment_fields[name]()
            layout = Layout(rms.function_space)
            nodal = np.array([rms.x.array**2, *(each.x.array for each in others)])[:, : layout.rows]
            lives = np.minimum(1 / dirlik_rate(nodal, curve), _LONGEST)
        x = rms.function_space.tabulate_dof_coordinates()[:, : rms.function_space.mesh.geometry.dim]
        worst = (
            (lives.min(), x[lives.argmin() // layout.components].tolist()) if len(lives) else None
        )
        shortest, where = min(each for each in layout.comm.allgather(worst) if each)
        lives_field = layout.function(lives, f"life under {name}")
        return Life(name, curve, seconds, lives_field, float(shortest), np.array(where))

    def _summary(self) -> Summary:
        rows, many = [], sum(map(len, self.rms.values())) > MOST_ROWS
        for name, rms in self.rms.items():
            loudest = [int(np.unravel_index(rms.argmax(), rms.shape)[0])] if many else []
            for point in loudest or range(len(rms)):
                psd = self.psd[name][:, point].reshape(len(self.frequencies), -1).sum(axis=1)
                text = ", ".join(f"{value:.5g}" for value in np.ravel(rms[point]))
                rows.append([name, point, text, f"{self.frequencies[psd.argmax()]:.5g}"])
        count = len(self.frequencies)
        ends = f"from {self.frequencies.min():.5g} to {self.frequencies.max():.5g} Hz"
        return Summary(
            f"Stationary response at {count:,} frequenc{'y' if count == 1 else 'ies'} {ends}",
            [
                Table(
                    ["name", "largest at receiver" if many else "receiver", "RMS", "peak (Hz)"],
                    rows,
                ),
                f"RMS fields: {', '.join(map(repr, self.fields))}",
            ],
        )
