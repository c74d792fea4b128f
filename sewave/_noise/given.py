"""Samples as functions of given standard normals, which methods for rare events supply.

All that is random takes a generator for one lane and stream. Here are two sources of stand-ins for
those. A `Survey` is for a dry run, and learns the `NormalLayout`: which numbers each stream reads.
`GivenNormals` then reads them from a matrix z, with a row for each lane.

A stream reads in two ways. It may call a generator's methods, which take numbers in turn, and it
may ask for the noise at the labelled sites of a lattice, where one label is always one number.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array
from sewave._noise.normals import Words, key_of, normals, sites
from sewave._noise.path import random_stream
from sewave._noise.stand_in import StandIn, StandIns

Stream = tuple[int, ...]

_SAME_COUNT = (
    "a RandomData function must draw the same count of numbers in every call, whatever x and the "
    "numbers themselves are"
)


@dataclass(frozen=True, eq=False)
class Block:
    """One stream's columns of z: first the numbers that it takes in turn, then its sites.

    Attributes:
        start: The first column.
        count: How many numbers it takes in turn.
        labels: Those of its sites, sorted.
        linear: Whether all that it was given is linear in z. What a `RandomData` function goes on
            to do with its numbers is not seen.
    """

    start: int
    count: int
    labels: Words
    linear: bool

    @property
    def columns(self) -> slice:
        """All of its columns."""
        return slice(self.start, self.start + self.count + len(self.labels))


@dataclass(frozen=True, eq=False)
class NormalLayout:
    """The columns of z that each stream reads."""

    blocks: Mapping[Stream, Block]

    @property
    def size(self) -> int:
        """The number of standard normals in a sample."""
        return max((block.columns.stop for block in self.blocks.values()), default=0)

    def draw(self, seed: int, indices: Sequence[int]) -> Array:
        """Return independent standard normals, a row for each index.

        A site's number depends on its label and not on its column, so a row gives the same sample
        on any partition. For a stream that is linear, that is the sample (seed, index).
        """
        z = np.empty((len(indices), self.size))
        for stream, block in self.blocks.items():
            for row, index in zip(z[:, block.columns], indices, strict=True):
                generator = random_stream(seed, index, *stream)
                if len(block.labels):
                    key = generator.integers(2**64, dtype=np.uint64)
                    row[block.count :] = normals(key, block.labels)
                row[: block.count] = generator.standard_normal(block.count)
        return z


class GivenNormals:
    """A batch of samples that are functions of `z`, of shape (lanes, layout.size). Immutable."""

    def __init__(self, layout: NormalLayout, z: ArrayLike) -> None:
        self.layout = layout
        self.z = finite_array("z", z)
        if self.z.ndim != 2 or self.z.shape[1] != layout.size:
            raise ValueError(f"z must have shape (lanes, {layout.size}), got {self.z.shape}")
        self.z.flags.writeable = False

    def generators(self, *stream: int) -> Sequence[np.random.Generator]:
        """Return a stand-in for each lane's generator. Each starts anew when it is taken out."""
        if stream not in self.layout.blocks:
            raise ValueError(f"the dry run did not ask for the random stream {stream}")
        block = self.layout.blocks[stream]
        reader = _Columns(block, self.z[:, block.columns])
        return cast(Sequence[np.random.Generator], StandIns(reader, len(self.z)))


class _Columns:
    """Reads one stream's numbers from its columns of z."""

    def __init__(self, block: Block, z: Array) -> None:
        self._block, self._z = block, z
        self._found: dict[int, tuple[Words, np.ndarray]] = {}  # lanes ask for the same labels

    def in_turn(self, reader: StandIn, count: int, linear: bool) -> Array:
        end = reader.position + count
        if end > self._block.count:
            raise ValueError(f"{_SAME_COUNT}, but drew {self._block.count} and then {end} or more")
        if self._block.linear and not linear:
            raise ValueError("a RandomData function must draw from the same laws in every call")
        return self._z[reader.lane, reader.position : end].copy()

    def at_sites(self, lanes: slice, labels: Words) -> Array:
        if id(labels) not in self._found:
            known = self._block.labels
            places = np.searchsorted(known, labels)
            if (places == len(known)).any() or (known[places] != labels).any():
                raise ValueError(
                    "a signal or a field is read at times or points that the dry run did not reach"
                )
            self._found[id(labels)] = labels, self._block.count + places  # which keeps the id
        return self._z[lanes].take(self._found[id(labels)][1], axis=1)


class Survey:
    """Gives stand-ins for a dry run, and notes what they are asked for.

    The run must have the times and the mesh of the later ones. With several lanes it also finds a
    count of numbers that depends on the numbers.
    """

    def __init__(self, lanes: int) -> None:
        self._lanes = lanes
        self._notes: dict[Stream, _Notes] = {}

    def generators(self, *stream: int) -> Sequence[np.random.Generator]:
        """Return a stand-in for each lane's generator. Each starts anew when it is taken out."""
        if stream not in self._notes:
            self._notes[stream] = _Notes(stream, self._lanes)
        return cast(Sequence[np.random.Generator], StandIns(self._notes[stream], self._lanes))

    def layout(self, comm: MPI.Comm = MPI.COMM_SELF) -> NormalLayout:
        """Return a layout for all that was read on the ranks that share the samples. Collective."""
        own = {stream: notes.summary() for stream, notes in self._notes.items()}
        ranks = comm.allgather(own)
        blocks, start = {}, 0
        for stream in sorted({stream for found in ranks for stream in found}):
            parts = [found[stream] for found in ranks if stream in found]
            counts = sorted({count for part in parts for count in part.counts})
            if len(counts) > 1:
                raise ValueError(f"{_SAME_COUNT}, but drew both {counts[0]} and {counts[-1]}")
            labels = np.unique(np.concatenate([part.labels for part in parts]))
            linear = all(part.linear for part in parts)
            blocks[stream] = Block(start, max(counts, default=0), labels, linear)
            start = blocks[stream].columns.stop
        return NormalLayout(blocks)


@dataclass(frozen=True, eq=False)
class _Summary:
    """What one rank read from a stream. `counts` has each total that a stand-in took in turn."""

    counts: set[int]
    labels: Words
    linear: bool


@dataclass(eq=False)
class _Notes:
    """Serves one stream with the numbers of seed 0, and notes what is read."""

    stream: Stream
    lanes: int
    linear: bool = True
    readers: set[StandIn] = field(default_factory=set)
    labels: dict[int, Words] = field(default_factory=dict)  # by id

    def in_turn(self, reader: StandIn, count: int, linear: bool) -> Array:
        self.readers.add(reader)
        self.linear &= linear
        # By label, since a generator would have to be kept for each reader or wound forward.
        places = np.arange(reader.position, reader.position + count)
        return normals(self._keys(slice(reader.lane, reader.lane + 1))[0], sites(-1, places))

    def at_sites(self, lanes: slice, labels: Words) -> Array:
        self.labels[id(labels)] = labels
        return normals(self._keys(lanes).reshape(-1, *[1] * labels.ndim), labels)

    def summary(self) -> _Summary:
        labels = [np.zeros(0, np.uint64), *(each.ravel() for each in self.labels.values())]
        counts = {reader.position for reader in self.readers}
        return _Summary(counts, np.unique(np.concatenate(labels)), self.linear)

    def _keys(self, lanes: slice) -> Words:
        generators = (random_stream(0, lane, *self.stream) for lane in range(self.lanes)[lanes])
        return np.array([key_of(generator) for generator in generators])
