"""The noise at a lattice's sites: hashed from a generator's key, or given through a stand-in."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sewave._base.checks import Array
from sewave._noise import loops
from sewave._noise.normals import Words, key_of, normals
from sewave._noise.stand_in import StandIn, StandIns

# Returns the noise of some lanes at a row of labels, with shape (lanes, labels).
LaneNoise = Callable[[slice, Words], Array]


def lattice_noise(generator: np.random.Generator, lattices: Sequence[Words]) -> Iterator[Array]:
    """Return one sample's noise at the labels of each lattice. A generator moves on."""
    if isinstance(generator, StandIn):
        lane = slice(generator.lane, generator.lane + 1)
        return (generator.supply.at_sites(lane, labels)[0] for labels in lattices)
    key = generator.integers(2**64, dtype=np.uint64)
    return (normals(key, labels) for labels in lattices)


def lane_noise(generators: Sequence[np.random.Generator]) -> LaneNoise:
    """Return the noise of many samples. The generators are left as they were."""
    if isinstance(generators, StandIns):
        return generators.supply.at_sites
    if any(isinstance(generator, StandIn) for generator in generators):  # some lanes of a batch
        return lambda lanes, labels: np.array(
            [next(lattice_noise(generator, [labels])) for generator in generators[lanes]]
        )
    keys = np.array([key_of(generator) for generator in generators], dtype=np.uint64)
    return lambda lanes, labels: loops.normals(keys[lanes], labels)
