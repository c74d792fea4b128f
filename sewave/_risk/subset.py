"""Subset simulation (Au and Beck, Prob. Eng. Mech. 16, 2001), for any problem.

A population of samples climbs through rising levels of their score. The worst tenth at each seed
Markov chains that stay above it, and the probability is the product of the shares that passed.
"""

import math
from dataclasses import dataclass

import numpy as np

from sewave._base.checks import Array
from sewave._risk.plain import Plain
from sewave._risk.runs import Finding, Runs

FIRST = 1000  # samples of the first population, which are the plain ones
SMALLEST = 1e-12  # probability, at which the climb gives up
MOST_RUNS = 2_000_000
_KEPT = 0.1
_ALIKE = 0.8  # the share of the worst by score that must also be the worst by peak
_ACCEPTED = 0.44  # the share of moves that the step is tuned towards
_NUMBERS = 2**26  # in the normals of a population
_STRIDE = 2**40  # between the numbers of one population's runs and the next one's


@dataclass
class _Climb:
    """One population's result.

    Attributes:
        curve: Rows of a level, the probability of passing it, and its squared relative error.
        peaks: Those that go with its first levels, for as long as scores and peaks rank alike.
        example: The normals of its worst sample, if that fails.
    """

    size: int
    curve: Array
    peaks: list[float]
    example: Array | None


def subset_simulation(runs: Runs, plain: Plain, tolerance: float) -> Finding:
    """Send up one population after another, until their mean meets the tolerance."""
    largest = max(_NUMBERS // runs.limited.layout.size, FIRST // 2)
    climbs = [_climb(runs, 0, plain.measures[:FIRST])]
    if climbs[0].example is None:
        _, probability, spread = climbs[0].curve[-1]
        bound = min(probability * (1 + 3 * math.sqrt(spread)), 1.0)
        return Finding(bound, bound, _curve(climbs, plain), None, bounded=True)
    while True:
        size = sum(climb.size for climb in climbs)
        probability, stderr = _pooled(climbs, 1.0)
        wanted = size * ((stderr / probability / tolerance) ** 2 * 1.25 - 1)
        affordable = (MOST_RUNS - runs.count) * size / runs.count
        # One small population knows too little of its own error to be believed.
        if (stderr <= tolerance * probability and size > FIRST) or affordable < FIRST:
            break
        count = int(min(max(wanted, FIRST), affordable, largest))
        first = len(climbs) * _STRIDE
        found = runs.measured(_stage(first, count, 0), first + np.arange(count), runs.independent)
        climbs.append(_climb(runs, first, found))
    example = next(climb.example for climb in climbs if climb.example is not None)
    return Finding(probability, stderr, _curve(climbs, plain), example)


def _curve(climbs: list[_Climb], plain: Plain) -> Array:
    """Return rows of a peak below the limit, the probability of passing it, and its error."""
    best = max(climbs, key=lambda climb: climb.size)
    pairs = zip(best.peaks, best.curve[:-1, 0], strict=False)
    rows = [[peak, *_pooled(climbs, level)] for peak, level in pairs]
    return np.array(rows) if rows else plain.curve()


def _pooled(climbs: list[_Climb], level: float) -> tuple[float, float]:
    """Return the probability of passing a level, and its standard error."""
    shares = np.array([climb.size for climb in climbs]) / sum(climb.size for climb in climbs)
    found, spreads = [], []
    for climb in climbs:
        levels, probabilities, squares = climb.curve.T
        reached = level <= levels[-1]
        found.append(reached * np.exp(np.interp(level, levels, np.log(probabilities))))
        spreads.append(np.interp(level, levels, squares))
    probability = float(shares @ found)
    return probability, probability * math.sqrt(shares**2 @ spreads)


def _stage(first: int, size: int, level: int) -> str:
    return f"population-{first // _STRIDE}-of-{size}-level-{level}"


def _climb(runs: Runs, first: int, measures: Array) -> _Climb:
    """Climb from the independent samples with these measures, whose numbers start at `first`."""
    size = len(measures)
    states: list[Array] | None = None
    families = np.arange(size)  # the independent sample that each descends from
    probability, step, curve = 1.0, 0.6, []
    passed: list[float] = []
    for depth in range(1, 1000):
        scores, peaks = measures.T
        level = min(np.sort(scores)[-1 - round(_KEPT * size)], 1.0)
        above = np.flatnonzero(scores > level)
        if not len(above):  # the worst tenth are all alike, and cannot climb
            curve.append([level, probability * 3 / (size if depth == 1 else _KEPT * size), 0.0])
            break
        probability *= len(above) / size
        curve.append([level, probability, _spread(families[above], size)])
        peak = np.sort(peaks)[max(size - 1 - len(above), 0)]
        if len(passed) == depth - 1 and (peaks[above] > peak).mean() >= _ALIKE:
            passed.append(peak)
        if level == 1:
            above = above[[peaks[above].argmax()]]
        seeds = (
            runs.independent(first + above)
            if states is None
            else np.array([states[k] for k in above])
        )
        if level == 1:
            return _Climb(size, np.array(curve), passed, seeds[0])
        if probability < SMALLEST:
            break
        chains = _Chains(runs, _stage(first, size, depth), first + depth * size, level, step)
        states, measures, parents = chains.grow(seeds, measures[above], size)
        families, step = families[above][parents], chains.step
    return _Climb(size, np.array(curve), passed, None)


def _spread(families: np.ndarray, size: int) -> float:
    """Return the squared relative error of a probability, from the ancestry of those who passed.

    Families are nearly independent, and their shares carry all correlation along the chains and
    between the levels (Chan and Lai, Ann. Statist. 41, 2013). A sum that is near 1 rests on one
    family and is too low, which the divisor allows for.
    """
    squares = ((np.bincount(families) / len(families)) ** 2).sum()
    return float((squares - 1 / size) / max(1 - squares, 0.25))


class _Chains:
    """Markov chains above a level, one to a lane, by the move z' = sqrt(1 - s^2) z + s z_new.

    That move keeps the standard normal law, so it is accepted whenever it stays above the level.

    Attributes:
        step: The s, as it has been tuned.
    """

    def __init__(self, runs: Runs, stage: str, first: int, level: float, step: float) -> None:
        self._runs, self._stage, self._first = runs, stage, first
        self._level, self.step = level, step

    def grow(self, seeds: Array, found: Array, size: int) -> tuple[list[Array], Array, np.ndarray]:
        """Return `size` states with their measures, and the seed that each comes from."""
        count = len(seeds)
        states, measures = list(seeds), list(found)
        for sweep, start in enumerate(range(count, size, count), 1):
            # The state at each position follows the one `count` places before it.
            before = range(start - count, min(start, size - count))
            moves, tried = self._try(np.array([states[k] for k in before]), self._first + start)
            accepted = tried[:, 0] > self._level
            for k, move, measure, stays in zip(before, moves, tried, accepted, strict=True):
                states.append(move.copy() if stays else states[k])
                measures.append(measure if stays else measures[k])
            self.step = min(self.step * math.exp((accepted.mean() - _ACCEPTED) / sweep**0.5), 1.0)
        return states, np.array(measures), np.arange(size) % count

    def _try(self, states: Array, first: int) -> tuple[Array, Array]:
        indices = first + np.arange(len(states))
        moves = math.sqrt(1 - self.step**2) * states + self.step * self._runs.independent(indices)
        return moves, self._runs.measured(self._stage, indices, lambda some: moves[some - first])
