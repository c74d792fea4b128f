"""Stages of runs, each spread over the ranks and kept in a folder of its own."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sewave._base.checks import Array
from sewave._base.parallel import together
from sewave._risk.limited import Limited
from sewave._sampling.checkpoint import Checkpoint
from sewave._sampling.sampler import Sampler, Work
from sewave._sampling.tally import Tally


class Finding(NamedTuple):
    """What a method has found.

    Attributes:
        curve: Rows of a factor on all limits, the probability of passing that, and its error.
        example: The normals of a sample that fails, if one was met.
        bounded: Whether none was, so that `probability` is only an upper bound.
    """

    probability: float
    stderr: float
    curve: Array
    example: Array | None
    bounded: bool = False


class Runs:
    """Runs samples by their numbers. Collective on the sampler's ranks.

    A method is a fixed function of what its runs give. So a job that resumes goes through it again
    from the start, and finds the finished runs in the checkpoint.

    Attributes:
        count: The samples that were run or found so far.
        median: The ratios, as (times, values), of the sample whose normals are all zero.
    """

    def __init__(
        self, sampler: Sampler, limited: Limited, checkpoint: str | os.PathLike[str] | None
    ) -> None:
        self.sampler, self.limited, self._folder = sampler, limited, checkpoint
        self._identity = sampler.identify(limited.identity, checkpoint)
        self.count = 0
        with together(sampler.comm):
            self.median = limited.ratios(np.zeros((1, limited.layout.size)))[..., 0]

    def tally(self, stage: str, indices: np.ndarray, work: Work) -> Tally:
        """Return that of any work. The stage's name and an index must settle what the work does."""
        store = None
        with together(self.sampler.comm):
            if self._folder is not None:
                store = Checkpoint(
                    Path(self._folder, stage) if stage else self._folder, self._identity
                )
        ticks = self.limited.stepper.steps + 1
        return self.sampler.run(work, self.limited.lanes, indices, store, ticks=ticks)

    def measured(
        self,
        stage: str,
        indices: np.ndarray,
        normals: Callable[[np.ndarray], Array],
        measure: Callable[[Array, np.ndarray], Array] | None = None,
    ) -> Array:
        """Return a row for each of some rising indices, which `measure` takes from its ratios.

        By default that is a sample's score and its peak.
        """

        def work(some: np.ndarray, tick: Callable[[], object]) -> Tally:
            ratios = self.limited.ratios(normals(some), some, tick)
            rows = measure(ratios, some) if measure else np.c_[self._scores(ratios), peaks(ratios)]
            return Tally.of(some, {}, {"measures": rows})

        self.count += len(indices)
        return self.tally(stage, indices, work).table("measures")[1]

    def _scores(self, ratios: Array) -> Array:
        """Return the largest share of a margin that each sample uses up. It fails above 1.

        By its peak alone, a preloaded value would seem the nearest to failure in every sample, and
        hide the others.
        """
        used = np.where(abs(self.median) < 1, abs(self.median), 0)[..., None]
        return ((abs(ratios) - used) / (1 - used)).max(axis=(0, 1))

    def independent(self, indices: np.ndarray) -> Array:
        """Return the normals of the plain samples with these numbers."""
        return self.limited.layout.draw(self.limited.seed, indices.tolist())


def peaks(ratios: Array) -> Array:
    """Return each sample's largest size. It fails if that is above 1."""
    return abs(ratios).max(axis=(0, 1))
