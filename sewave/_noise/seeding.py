"""The generators of many samples, seeded together. They equal those of `random_stream`.

NumPy takes 20 us to seed one, which is as long as a small model's whole run. Only the last word of
the seed differs between samples, so this does the last stage of its hash on arrays.
"""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import DTypeLike, NDArray

from sewave._noise.path import random_stream

Words = NDArray[np.uint32]

# The constants of NumPy's SeedSequence, whose numbers it promises never to change.
_ABSORB, _EMIT = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_MIX = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_POOL = 4  # words
_FEW = 8  # samples, for which arrays would save nothing


class _Known(ISeedSequence):
    """A seed whose words are worked out already."""

    def __init__(self, words: NDArray[np.uint64]) -> None:
        self._words = words

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[np.uint64]:
        return self._words


def streams(seed: int, indices: Sequence[int], *stream: int) -> Iterator[np.random.Generator]:
    """Yield `random_stream(seed, index, *stream)` for each index. They cannot spawn others."""
    if len(indices) < _FEW or max(seed, *indices, *stream) >= 2**32:
        yield from (random_stream(seed, index, *stream) for index in indices)
        return
    pool = np.random.SeedSequence(seed, spawn_key=stream).pool
    index = np.array(indices, dtype=np.uint32)[:, None]
    hashed = _hashed(index, _ABSORB, _POOL * (_POOL + len(stream)), _POOL)
    pools = _folded(_MIX[0] * pool - _MIX[1] * hashed)
    halves = _hashed(np.tile(pools, 2), _EMIT, 0, 2 * _POOL).astype(np.uint64)
    for words in halves[:, ::2] | halves[:, 1::2] << np.uint64(32):
        yield np.random.Generator(np.random.PCG64(cast(np.random.SeedSequence, _Known(words))))


def _hashed(words: Words, sequence: tuple[int, int], used: int, count: int) -> Words:
    """Hash each column with the next constant of a sequence, of which some are used already."""
    first, factor = sequence
    powers = [first * pow(factor, used + k, 2**32) % 2**32 for k in range(count + 1)]
    constants = np.array(powers, dtype=np.uint32)
    return _folded((words ^ constants[:-1]) * constants[1:])


def _folded(words: Words) -> Words:
    return words ^ words >> np.uint32(16)
