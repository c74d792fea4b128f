"""The response to signals and white noise as a convolution, which needs no stepping.

A channel is a history that a run reads: the weight of one of a load's patterns, or a signal. An
envelope belongs to the history. If the system does not change with time, its response to one
impulse in each channel then gives that to any sample.
"""

import numpy as np
import scipy.fft
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._noise.path import INCREMENTS, SIGNALS
from sewave._risk.limited import Limited
from sewave._systems.inputs import Draw
from sewave._systems.patterns import Patterns

_SPECIAL = 2  # times at the start, which a scheme's first step treats in its own way
_EXACT = 1e-7  # how nearly it must give a true run, as a share of the largest value


class Convolution:
    """The change that some of the normals make in the ratios. Collective on the mesh's ranks.

    Attributes:
        columns: Whether it serves each column of the normals. It serves none if it has failed to
            give a true run, as for a load that moves or a stiffness that changes.
        runs: The number of impulse responses.
    """

    def __init__(self, limited: Limited, mean: Array) -> None:
        self._limited, self._times, self.runs = limited, len(mean), 0
        layout, stepper = limited.layout, limited.stepper
        self.columns = np.zeros(layout.size, dtype=bool)
        for stream, block in layout.blocks.items():
            self.columns[block.columns] = stream[0] in (INCREMENTS, SIGNALS)
        if not self.columns.any():
            return

        # One true run shows which channels there are, and how large they get.
        z = layout.draw(limited.seed, [0]) * self.columns
        draw = stepper.draw(limited.batch(z))
        true = limited.ratios(z, draw=draw) - mean[..., None]
        self._patterns = [each for each in draw.tables if isinstance(each, Patterns)]
        self._signals = [s for s in stepper.engine.equation.clock.symbols[1:] if draw.has(s)]
        self._rest = self._channels(stepper.draw(limited.batch(0 * z)))[..., :1]
        sizes = abs(self._channels(draw)[..., :1] - self._rest).max(axis=(0, 2))
        self._used = np.flatnonzero(sizes).tolist()
        impulses = [(time, k, sizes[k]) for k in self._used for time in range(_SPECIAL + 1)]
        if not impulses or self._times <= _SPECIAL + 1 or len(impulses) > self.columns.sum():
            self.columns[:] = False
            return

        self.runs = len(impulses)
        batches = [impulses[k : k + limited.lanes] for k in range(0, self.runs, limited.lanes)]
        responses = np.concatenate([self._responses(each, mean) for each in batches], axis=2)
        responses = responses.reshape(*mean.shape, len(self._used), _SPECIAL + 1)
        self._first = responses[..., :_SPECIAL]
        self._length = scipy.fft.next_fast_len(2 * self._times, real=True)
        self._transfer = scipy.fft.rfft(responses[_SPECIAL:, ..., _SPECIAL], self._length, axis=0)
        if abs(self(z) - true).max() > _EXACT * abs(true).max():
            self.columns[:] = False

    def _channels(self, draw: Draw) -> Array:
        """Return all histories, as (times, channels, lanes)."""
        tables = [each.table(draw, 0, self._times) for each in self._patterns]
        # Increments end a step before the times do.
        padded = [np.pad(t, [(0, self._times - len(t)), (0, 0), (0, 0)]) for t in tables]
        return np.concatenate([*padded, *map(draw.history, self._signals)], axis=1)

    def _responses(self, impulses: list[tuple[int, int, float]], mean: Array) -> Array:
        """Return the response to a unit at each of some (time, channel), from one of this size."""
        limited = self._limited
        z = np.zeros((len(impulses), limited.layout.size))
        channels = np.repeat(self._rest, limited.lanes, axis=2)
        times, numbers, sizes = map(np.array, zip(*impulses, strict=True))
        channels[times, numbers, np.arange(len(impulses))] += sizes
        draw, start = limited.stepper.draw(limited.batch(z)), 0
        owners: list[Patterns | Expr] = [*self._patterns, *self._signals]
        for owner in owners:
            width = owner.mixing.shape[0] if isinstance(owner, Patterns) else 1
            draw.impose(owner, np.ascontiguousarray(channels[:, start : start + width]))
            start += width
        return (limited.ratios(z, draw=draw) - mean[..., None]) / sizes

    def __call__(self, z: Array) -> Array:
        """Return the ratios less their mean for up to a batch, as (times, values, rows of z)."""
        draw = self._limited.stepper.draw(self._limited.batch(z))
        changes = (self._channels(draw)[..., : len(z)] - self._rest)[:, self._used]
        active = np.flatnonzero(changes.any(axis=(0, 2)) & self._transfer.any(axis=(0, 1)))
        spectra = scipy.fft.rfft(changes[_SPECIAL:, active], self._length, axis=0)
        later = scipy.fft.irfft(self._transfer[..., active] @ spectra, self._length, axis=0)
        ratios = np.tensordot(self._first, changes[:_SPECIAL], ((2, 3), (1, 0)))
        ratios[_SPECIAL:] += later[: self._times - _SPECIAL]
        return ratios
