"""A one-sided power spectral density, from a table or a function: its values and its integral."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array

_NEAR_ZERO = 1e-12  # share of the highest frequency that stands for 0, where formulas often fail
_CELLS = 2**14  # of the first search for features, on a linear and on a logarithmic axis
_MOST_CELLS = 2**20
_CELL_ERROR = 1e-9  # share of the variance by which the trapezoid rule may miss in one cell


class Psd:
    """A checked PSD per Hz, zero outside its band.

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
            self._table = _checked_table(psd)
            self._function, self.knots = self._log_log, self._table[:, 0]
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
        return levels[row] ** (1 - share) * levels[row + 1] ** share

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


def _checked_band(band: ArrayLike) -> Array:
    ends = finite_array("band", band)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise ValueError(f"band must be (lowest, highest) with 0 <= lowest < highest, got {ends}")
    return ends


def _checked_table(psd: ArrayLike) -> Array:
    table = finite_array("the PSD", psd)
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
    if f[0] == 0 and table[0, 1] != table[1, 1]:
        raise ValueError(
            "the PSD is straight on log-log axes, where only a level line reaches frequency 0: "
            "start the table at a positive frequency, or give a function and band="
        )
    return table
