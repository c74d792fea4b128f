"""White noise on an unbounded lattice, of which any part can be read without the rest."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from sewave._base.checks import Array

Words = NDArray[np.uint64]


def key_of(generator: np.random.Generator) -> np.uint64:
    """Return the generator's next 64 bits, and leave it as it was."""
    state = generator.bit_generator.state
    key = generator.integers(2**64, dtype=np.uint64)
    generator.bit_generator.state = state
    return key


def sites(*indices: ArrayLike) -> Words:
    """Return a label for each point of a lattice, given integer coordinates that broadcast."""
    labels = np.zeros(1, dtype=np.uint64)
    for index in indices:
        counter = np.atleast_1d(index).astype(np.int64).view(np.uint64) + np.uint64(1)
        labels = _mix(labels + counter * np.uint64(0x9E3779B97F4A7C15))
    return labels


def normals(keys: Words | np.uint64, labels: Words) -> Array:
    """Return an independent standard normal number for each key and label, which broadcast."""
    bits = _mix(labels + keys)
    bits >>= np.uint64(12)
    uniform = bits.view(np.int64) + 0.5
    uniform *= 2.0**-52
    return ndtri(uniform, out=uniform)


def _mix(words: Words) -> Words:
    """Scramble in place, by the output function of SplitMix64."""
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words
