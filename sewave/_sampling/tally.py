"""Streamed statistics that merge stably and in any order."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sewave._base.checks import Array

_IN_CACHE = 2**14  # numbers


@dataclass(frozen=True)
class Moments:
    """The mean of `count` samples, and their centred sums of squares and perhaps higher powers.

    Attributes:
        sums: The mean, then the sums of (x - mean)^p for p = 2, or for p = 2, 3, 4.
    """

    count: int
    sums: Array

    @classmethod
    def of(cls, values: Array, powers: int = 2) -> "Moments":
        """Summarise values whose last axis is the sample."""
        count = values.shape[-1]
        rows = values.reshape(-1, count)
        sums, size = np.empty((powers, len(rows))), max(1, _IN_CACHE // count)
        for start in range(0, len(rows), size):
            # NumPy is slow at sums along a short last axis, so the longer one is made contiguous.
            deviation = rows[start : start + size].T.copy("C" if count < size else "F")
            part = sums[:, start : start + size]
            part[0] = deviation.sum(axis=0) / count
            deviation -= part[0]
            square = deviation * deviation
            part[1] = square.sum(axis=0)
            if powers > 2:
                part[2] = np.einsum("ij,ij->j", square, deviation)
                part[3] = np.einsum("ij,ij->j", square, square)
        return cls(count, sums.reshape(powers, *values.shape[:-1]))

    def __add__(self, other: "Moments") -> "Moments":
        """Merge by the pairwise formulas of Chan, Golub and LeVeque, and of Pébay.

        Only the powers that both have are known of the whole.
        """
        n, powers = self.count + other.count, min(len(self.sums), len(other.sums))
        p, q, a, b = self.count / n, other.count / n, self.sums[:powers], other.sums[:powers]
        d, sums = b[0] - a[0], a + b
        sums[0] = a[0] + q * d
        sums[1] += n * p * q * d * d
        if powers > 2:
            with np.errstate(over="ignore", invalid="ignore"):  # the mean may yet be of use
                dd, w = d * d, n * p * q
                sums[2] += d * (w * (p - q) * dd + 3 * (p * b[1] - q * a[1]))
                sums[3] += 4 * d * (p * b[2] - q * a[2])
                sums[3] += dd * (w * (1 - 3 * p * q) * dd + 6 * (p * p * b[1] + q * q * a[1]))
        return Moments(n, sums)

    @property
    def mean(self) -> Array:
        return self.sums[0]

    @property
    def variance(self) -> Array:
        """The unbiased variance; NaN for one sample."""
        return self.sums[1] / (self.count - 1 or np.nan)

    @property
    def stderr(self) -> Array:
        """The standard error of the mean."""
        return np.sqrt(self.variance / self.count)

    @property
    def variance_stderr(self) -> Array:
        """The standard error of the variance."""
        n = self.count
        spread = self.sums[3] / n - (n - 3) / (n - 1 or np.nan) * self.variance**2
        return np.sqrt(np.maximum(spread, 0) / n)

    @property
    def rms(self) -> Array:
        """The root of the mean square."""
        return np.sqrt(self.mean**2 + self.sums[1] / self.count)

    @property
    def rms_stderr(self) -> Array:
        """Its standard error, from that of the mean square."""
        n, (mean, second, third, fourth) = self.count, self.sums
        spread = fourth - second**2 / n + 4 * mean * (third + mean * second)  # of the squares
        rms = self.rms
        stderr = np.sqrt(np.maximum(spread, 0) / (n * (n - 1) or np.nan))
        return stderr / np.where(rms > 0, 2 * rms, 1.0)


@dataclass
class Tally:
    """What a set of samples gave: moments, and rows that are kept for each sample.

    Attributes:
        chunks: The samples' indices, in pieces.
        moments: By name.
        rows: By name, pieces of (indices, values with the sample as first axis).
    """

    chunks: list[np.ndarray] = field(default_factory=list)
    moments: dict[str, Moments] = field(default_factory=dict)
    rows: dict[str, list[tuple[np.ndarray, Array]]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, samples: np.ndarray, moments: Mapping[str, Moments], rows: Mapping[str, Array]
    ) -> "Tally":
        """Make a batch's tally."""
        tally = cls([samples], dict(moments))
        for name, values in rows.items():
            tally.keep(name, values)
        return tally

    def keep(self, name: str, values: Array) -> None:
        """Give a batch's tally a copy of these rows, which belong to its first samples."""
        if len(values):
            self.rows[name] = [(self.samples[: len(values)], np.array(values))]

    @property
    def samples(self) -> np.ndarray:
        """The indices of the samples."""
        return np.concatenate([np.empty(0, dtype=np.int64), *self.chunks])

    def merge(self, other: "Tally") -> "Tally":
        """Add a tally of other samples to this one, and return this one."""
        self.chunks += other.chunks
        for name, moments in other.moments.items():
            self.moments[name] = self.moments[name] + moments if name in self.moments else moments
        for name, pieces in other.rows.items():
            self.rows.setdefault(name, []).extend(pieces)
        return self

    def table(self, name: str) -> tuple[np.ndarray, Array]:
        """Return the indices and the rows of this name, in the order of the samples."""
        shapes = sorted({values.shape[1:] for _, values in self.rows[name]})
        if len(shapes) > 1:
            raise ValueError(f"{name} must have one shape on all samples, but has {shapes}")
        indices, values = (np.concatenate(part) for part in zip(*self.rows[name], strict=True))
        order = np.argsort(indices)
        return indices[order], values[order]

    def within(self, wanted: np.ndarray) -> "Tally":
        """Return as much as can be kept with no sample outside `wanted`. Moments do not split."""
        inside = np.isin(self.samples, wanted)
        if self.moments:
            return self if inside.all() else Tally()
        part = Tally([self.samples[inside]])
        for name in self.rows:
            indices, values = self.table(name)
            keep = np.isin(indices, wanted)
            part.rows[name] = [(indices[keep], values[keep])]
        return part
