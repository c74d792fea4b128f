"""A one-sided power spectral density, from a table or a function: its values and its integral."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array

_NEAR_ZERO = 1e-12  # share of the highest frequency that stands for 0, where formulas often fail
_CELLS = 2**14  # of the first search for features, on a linear and on a logarithmic axis
_MOST_CELLS = 2**20
_CELL_ERROR = 1e-9  # share of the variance by which the trapezoid rule may miss in one cell
_COPY_ERROR = 1e-9  # relative, of the parabolas that stand for a function


class Psd:
    """A checked PSD per Hz, zero outside its band. A function is read here, and never again.

    Attributes:
        band: The lowest and highest frequency.
        knots: The frequencies of a table's rows, or else the band's ends.
        edges: Frequencies between which the PSD is nearly constant.
        powers: Its integral between each two of them.
    """

    def __init__(
        self, psd: ArrayLike | Callable[[Array], ArrayLike], band: ArrayLike | None
    ) -> None:
        self._function: Callable[[Array], ArrayLike]
        if callable(psd):
            if band is None:
                raise TypeError("a PSD given as a function needs band=(lowest, highest), in Hz")
            self._function, self.knots = psd, _checked_band(band)
        else:
            self._table, measured = _checked_table(psd)
            self._function = self._straight if measured else self._log_log
            self.knots = self._table[:, 0]
            if band is not None:
                self.knots = np.unique(self.knots.clip(*_checked_band(band)))
                if len(self.knots) < 2:
                    raise ValueError(f"band={band!r} lies outside the PSD's table")
        self.band = float(self.knots[0]), float(self.knots[-1])
        self._lowest = self.band[0] or _NEAR_ZERO * self.band[1]
        self.edges, self.powers = self._integrate()
        variance = self.powers.sum()
        if variance == 0:
            raise ValueError(f"the PSD is zero all over the band {self.band}")
        if self.band[0] == 0 and self.powers[self.edges[1:] < 10 * self._lowest].sum() > (
            1e-4 * variance
        ):
            raise ValueError("the PSD grows too fast towards 0 Hz: start its band above 0")
        if callable(psd):  # whose variables may change, as those of a loop do
            self._function = _Parabolas(self._evaluate, self.edges)

    def __call__(self, frequencies: ArrayLike) -> Array:
        """Return the PSD at `frequencies`, in their shape."""
        f = finite_array("frequencies", frequencies)
        inside = (self.band[0] <= f) & (f <= self.band[1])
        values = np.zeros_like(f)
        if inside.any():
            values[inside] = self._evaluate(np.maximum(f[inside], self._lowest))
        return values

    def power_between(self, frequencies: Array) -> Array:
        """Return the integral between each two of the increasing `frequencies`, all >= 0."""
        first = max(int(np.searchsorted(self.edges, frequencies[0])) - 1, 0)
        running = np.r_[0, self.powers[first:].cumsum()]  # from here, so that weak parts survive
        return np.diff(np.interp(frequencies, self.edges[first:], running)).clip(min=0)

    def _log_log(self, f: Array) -> Array:
        knots, levels = self._table.T
        row = (np.searchsorted(knots, f, side="right") - 1).clip(0, len(knots) - 2)
        start = np.where(knots[row] > 0, knots[row], self._lowest)
        share = (np.log(f / start) / np.log(knots[row + 1] / start)).clip(0, 1)
        values = levels[row] ** (1 - share) * levels[row + 1] ** share
        if knots[0] == 0 and levels[0] != levels[1]:  # no sloping log-log line reaches 0 Hz
            return np.where(row == 0, self._straight(f), values)
        return values

    def _straight(self, f: Array) -> Array:
        return np.interp(f, self._table[:, 0], self._table[:, 1])

    def _evaluate(self, f: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self._function(f.copy()))
            except (TypeError, ValueError):  # written for one number, with `math` or `if`
                values = np.array([self._function(one) for one in f])
        if values.dtype.kind not in "fiub" or values.shape not in ((), f.shape):
            raise ValueError(
                "the PSD must return one real number for each frequency, but gave "
                f"{values.dtype} of shape {values.shape} for shape {f.shape}"
            )
        values = np.broadcast_to(values, f.shape).astype(np.float64)
        for fault, bad in ("finite", ~np.isfinite(values)), ("at least 0", values < 0):
            if bad.any():
                raise ValueError(
                    f"the PSD must be {fault}, but is {values[bad][0]:g} at {f[bad][0]:g} Hz"
                )
        return values

    def _integrate(self) -> tuple[Array, Array]:
        """Apply Simpson's rule, halving the cells in which the trapezoid rule disagrees."""
        ends = self._lowest, self.band[1]
        grids = np.linspace(*ends, _CELLS), np.geomspace(*ends, _CELLS), self.knots
        edges = np.unique(np.concatenate(grids).clip(*ends))
        for _ in range(40):
            middles, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
            values = self._evaluate(edges)
            trapezoid = widths * (values[:-1] + values[1:]) / 2
            powers = (trapezoid + 2 * widths * self._evaluate(middles)) / 3
            cells = edges, powers
            rough = np.abs(powers - trapezoid) > _CELL_ERROR * powers.sum()
            if not rough.any() or len(edges) > _MOST_CELLS:
                break
            edges = np.union1d(edges, middles[rough])
        return cells


class _Parabolas:
    """A copy of a function, as a parabola in each cell. Cells are halved until it is true."""

    def __init__(self, function: Callable[[Array], Array], edges: Array) -> None:
        # The last cell has no width, so that the band's end keeps its own value.
        starts, ends = edges, np.r_[edges[1:], edges[-1]]
        floor = 1e-12 * function(edges).max()
        finished: list[Array] = []
        while len(starts):
            points = np.linspace(starts, ends, 5)
            values = function(points.ravel()).reshape(points.shape)
            first, middle, last = values[::2]
            slope, bend = last - first, 2 * (first + last - 2 * middle)
            quarters = first + np.outer([0.25, 0.75], slope) - 3 / 16 * bend
            error = np.abs(quarters - values[1::2]).max(axis=0)
            split = error > _COPY_ERROR * (values.max(axis=0) + floor)
            split &= (starts < points[2]) & (points[2] < ends)  # a jump is found to the last bit
            if sum(map(len, finished)) + 2 * len(starts) > _MOST_CELLS:
                split[:] = False
            finished.append(np.column_stack([starts, ends - starts, first, slope, bend])[~split])
            starts, ends = points[[0, 2]][:, split].ravel(), points[[2, 4]][:, split].ravel()
        cells = np.vstack(finished)
        self._cells = cells[np.argsort(cells[:, 0])].T.copy()

    def __call__(self, f: Array) -> Array:
        cell = np.searchsorted(self._cells[0], f, side="right") - 1
        start, width, first, slope, bend = self._cells[:, cell]
        t = (f - start) / np.where(width > 0, width, 1)
        return (first + t * (slope - (1 - t) * bend)).clip(min=0)


def _checked_band(band: ArrayLike) -> Array:
    ends = finite_array("band", band)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise ValueError(f"band must be (lowest, highest) with 0 <= lowest < highest, got {ends}")
    return ends


def _checked_table(psd: ArrayLike) -> tuple[Array, bool]:
    """Return rows (frequency, PSD), and whether they are the bins of a measured spectrum.

    Bins are joined on linear axes, which keeps their sum. Log-log lines would cut a peak's power.
    """
    table = finite_array("the PSD", psd)
    pair = table.ndim == 2 and len(table) == 2 < table.shape[1] and _are_bins(table[0])
    if pair:  # (frequencies, PSD), as scipy.signal.welch returns them
        table = table.T
    if table.ndim != 2 or table.shape[1] != 2 or len(table) < 2:
        raise ValueError(
            "the PSD must be a function of frequency, or two or more rows (frequency, PSD), "
            f"got shape {table.shape}"
        )
    if (table < 0).any():
        row = table[(table < 0).any(axis=1)][0]
        raise ValueError(f"the PSD and its frequencies must not be negative, got {row.tolist()}")
    f = table[:, 0]
    if (unsorted := np.flatnonzero(np.diff(f) <= 0)).size:
        raise ValueError(
            "the PSD's frequencies must be sorted and strictly increasing, but "
            f"{f[unsorted[0] + 1]:g} follows {f[unsorted[0]]:g}"
        )
    # A profile may start with a level line from 0 Hz, which a measurement does not.
    return table, pair or (_are_bins(f) and table[0, 1] != table[1, 1])


def _are_bins(f: Array) -> bool:
    """Tell whether frequencies go from 0 Hz in equal steps, to the digits that a file keeps."""
    step = f[-1] / (len(f) - 1)
    return bool(f[0] == 0 and np.abs(f - step * np.arange(len(f))).max() <= 0.02 * step)
