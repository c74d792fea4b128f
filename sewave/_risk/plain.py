"""Plain sampling, which every estimate starts with, and which is enough for a likely event."""

import math

import numpy as np

from sewave._base.checks import Array
from sewave._risk.runs import Finding, Runs


class Plain:
    """The scores and the peaks of the samples 0, 1, 2 and so on."""

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        self.measures = np.zeros((0, 2))

    @property
    def peaks(self) -> Array:
        return self.measures[:, 1]

    @property
    def failures(self) -> int:
        return int((self.peaks > 1).sum())

    def needed(self, tolerance: float) -> float:
        """Return how many samples the tolerance needs, going by those so far."""
        share = self.failures / len(self.peaks)
        return (1 - share) / (share * tolerance**2) if share else math.inf

    def extend(self, count: int) -> None:
        """Bring the samples up to `count`."""
        indices = np.arange(len(self.peaks), count)
        if len(indices):
            more = self._runs.measured("", indices, self._runs.independent)
            self.measures = np.vstack([self.measures, more])

    def reach(self, tolerance: float, most: int) -> bool:
        """Add samples until the tolerance is met or there are `most`, and tell whether it is."""
        while not self._meets(tolerance) and len(self.peaks) < most:
            count = len(self.peaks)
            self.extend(math.ceil(min(max(self.needed(tolerance), 1.02 * count), 2 * count, most)))
        return self._meets(tolerance)

    def _meets(self, tolerance: float) -> bool:
        probability, stderr = binomial(self.failures, len(self.peaks))
        return bool(0 < stderr <= tolerance * probability)

    def curve(self) -> Array:
        """Return points at which a half, a quarter and so on of the samples pass, down to four."""
        count, falling = len(self.peaks), np.sort(self.peaks)[::-1]
        levels = [falling[count >> k] for k in range(1, count.bit_length()) if count >> k >= 4]
        passed = [int((self.peaks > level).sum()) for level in levels]
        rows = [[x, *binomial(k, count)] for x, k in zip(levels, passed, strict=True) if k]
        return np.reshape(rows, (-1, 3))

    def finding(self) -> Finding:
        """Return the estimate, once some samples have failed."""
        probability, stderr = binomial(self.failures, len(self.peaks))
        example = self._runs.independent(np.array([self.peaks.argmax()]))[0]
        return Finding(probability, stderr, self.curve(), example)


def binomial(count: int, total: int) -> tuple[float, float]:
    """Return a share and its standard error, which is not zero even if all or none count."""
    inside = min(max(count, 1), total - 1) / total
    return count / total, math.sqrt(inside * (1 - inside) / total)
