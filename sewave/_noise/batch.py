"""A batch of samples: all that is random in each follows from its standard normals."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Protocol

import numpy as np

from sewave._noise.increments import Increments
from sewave._noise.path import INCREMENTS, BrownianPath, random_stream
from sewave._noise.seeding import streams

_IN_CACHE = 32  # lanes, that are drawn at a time


class Normals(Protocol):
    """A source of standard normals other than (seed, index)."""

    def generators(self, *stream: int) -> Sequence[np.random.Generator]:
        """Return each lane's generator of a stream, in the same state at every call."""


@dataclass(frozen=True, eq=False, repr=False)
class GivenPath(BrownianPath):
    """A path that also carries the normals of the sample's signals, fields and data."""

    normals: Normals | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Batch:
    """Some samples on equal steps of [0, T], one to a lane. Immutable.

    Attributes:
        modes: The number of Wiener processes.
        seed: With `indices`, the source of the normals. A user's own path may have none.
        indices: The number of each lane's sample.
        replay: Python that makes the path of sample {index}, for messages.
        normals: What stands in for the seed, if anything.
        made: Returns the increments, if they do not come straight from the normals.
    """

    T: float
    steps: int
    modes: int
    seed: int | None
    indices: Sequence[int]
    replay: str = ""
    normals: Normals | None = None
    made: Callable[[], Increments] | None = None

    @classmethod
    def of(cls, paths: Sequence[BrownianPath], modes: int, replay: str = "") -> "Batch":
        """Return the batch of these paths, which share a seed. Surplus modes are dropped."""
        first = paths[0]

        def stacked() -> Increments:
            dW, dZ, dY = (
                np.stack([getattr(path, name)[:, :modes] for path in paths], axis=2)
                for name in ("dW", "dZ", "dY")
            )
            return Increments(first.tau, dW, dZ, dY)

        normals = first.normals if isinstance(first, GivenPath) else None
        indices = [path.index for path in paths]
        return cls(first.T, first.steps, modes, first.seed, indices, replay, normals, stacked)

    @property
    def lanes(self) -> int:
        return len(self.indices)

    def generators(self, what: str, *stream: int) -> Sequence[np.random.Generator]:
        """Return each lane's generator for `what`, in the same state at every call."""
        if self.normals is not None:
            return self.normals.generators(*stream)
        if self.seed is None:
            raise ValueError(f"{what} is random: give the BrownianPath a seed")
        return [random_stream(self.seed, index, *stream) for index in self.indices]

    def generator(self, lane: int, what: str, *stream: int) -> np.random.Generator:
        """Return one of `generators`."""
        if self.normals is not None:
            return self.normals.generators(*stream)[lane]
        return self.chosen([lane]).generators(what, *stream)[0]

    @cached_property
    def increments(self) -> Increments:
        """Those of all lanes, each of shape (steps, modes, lanes)."""
        if self.made is not None:
            return self.made()
        tau, shape = self.T / self.steps, (self.modes, self.steps, 2)  # as in `BrownianPath.draw`
        dW, dZ = np.empty((2, self.steps, self.modes, self.lanes))
        if self.normals is None and self.seed is not None:
            generators = streams(self.seed, self.indices, INCREMENTS)
        else:
            given = self.generators("the noise", INCREMENTS)
            generators = (given[lane] for lane in range(self.lanes))
        for start in range(0, self.lanes, _IN_CACHE):
            z = np.array([each.standard_normal(shape) for each in islice(generators, _IN_CACHE)])
            drawn = Increments.of_normals(tau, z[..., 0], z[..., 1])
            dW[..., start : start + _IN_CACHE] = drawn.dW.T
            dZ[..., start : start + _IN_CACHE] = drawn.dZ.T
        return Increments(tau, dW, dZ)

    def path(self, lane: int) -> BrownianPath:
        """Return the path of one lane."""
        own = self.increments
        dW, dZ, dY = (values[..., lane] for values in (own.dW, own.dZ, own.dY))
        return BrownianPath(self.T, dW, dZ, dY=dY, seed=self.seed, index=self.indices[lane])

    def coarsen(self, factor: int) -> "Batch":
        """Return the same samples with every `factor` steps joined into one."""
        if factor == 1:
            return self
        return dataclasses.replace(
            self,
            steps=self.steps // factor,
            replay=f"{self.replay}.coarsen({factor})",
            made=lambda: self.increments.coarsen(factor),
        )

    def forgetting_finer_steps(self) -> "Batch":
        """Return the same samples with the dY that dW and dZ alone give."""
        forget = "lambda p: sewave.BrownianPath(p.T, p.dW, p.dZ, seed=p.seed, index=p.index)"
        return dataclasses.replace(
            self,
            replay=f"({forget})({self.replay})",
            made=lambda: dataclasses.replace(self.increments, given_dY=None),
        )

    def chosen(self, lanes: Sequence[int]) -> "Batch":
        """Return these lanes, which may repeat, of a batch that comes from a seed."""

        def taken() -> Increments:
            own = self.increments
            dW, dZ, dY = (values.take(lanes, axis=2) for values in (own.dW, own.dZ, own.dY))
            return Increments(own.tau, dW, dZ, dY)

        return dataclasses.replace(self, indices=[self.indices[k] for k in lanes], made=taken)
