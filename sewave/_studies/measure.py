"""How a convergence study measures its errors, from a batch's differences to the orders."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import stdtrit

from sewave._base.checks import Array
from sewave._results.settings import settings_of
from sewave._sampling.digest import Description
from sewave._sampling.identity import Identity
from sewave._sampling.tally import Moments, Tally
from sewave._stepping.engine import Engine, Observable
from sewave._stepping.state import State
from sewave._studies.errors import NORMS, Convergence

Observables = Mapping[str, Observable] | Observable | None
_CHANCE = 0.0027  # that noise passes for a weak error; a Gaussian's beyond 3 standard errors
_ROUND_OFF = 1e-12  # a weak error below this share of the observable is noise too
_GROUPS = 64  # of samples, by index, for the jackknife; part of the checkpoint format


class Observer:
    """The observables of a study on one engine. A lone function goes by its own name."""

    def __init__(self, engine: Engine, observables: Observables) -> None:
        if callable(observables):
            observables = {getattr(observables, "__name__", "observable"): observables}
        observables = {} if observables is None else observables
        if not isinstance(observables, Mapping) or not all(isinstance(n, str) for n in observables):
            raise TypeError("observables must be a dict from names to functions of (u, v)")
        self.names = sorted(observables)
        self._forms = [
            engine.observable_form(f"the observable {name!r}", observables[name])
            for name in self.names
        ]
        self._assemblers = [engine.observer(form) for form in self._forms]
        self._lanes = engine.lanes

    def identity(self, describe: Identity) -> Description:
        """Describe the observables. A study with none keeps the identity that it always had."""
        forms = dict(zip(self.names, map(describe.of_form, self._forms), strict=True))
        return {"observables": forms} if forms else {}

    def __call__(self, state: State) -> Array:
        """Return their values, as (observables, lanes)."""
        values = np.empty((len(self.names), self._lanes))
        for row, assemble in enumerate(self._assemblers):
            with np.errstate(all="ignore"):
                values[row] = assemble(state)
            if not np.isfinite(values[row]).all():
                raise ValueError(f"the observable {self.names[row]!r} is NaN or has overflowed")
        return values


def squared_norms(engine: Engine, du: Array, dv: Array) -> list[Array]:
    """Return the squares of the three norms of the differences, for each lane."""
    mesh = engine.system.mesh
    return [mesh.dots(w, mesh.multiply(n, w)) for n, w in [("l2", du), ("h1", du), ("l2", dv)]]


def tally_of(
    indices: np.ndarray,
    squares: Sequence[Sequence[list[Array]]],
    observed: Sequence[Sequence[Array]],
) -> Tally:
    """Return the tally of a batch, given these at each time of each level.

    Args:
        indices: The samples.
        squares: The `squared_norms`.
        observed: The observables of the level and of its reference, as (2, observables, lanes).
    """
    count = len(indices)
    errors = np.concatenate(squares)[..., :count]  # levels' times, norms, samples
    coarse, fine = np.concatenate(observed)[..., :count].swapaxes(0, 1)
    by_kind = {"errors": errors}
    moments = {}
    if fine.size:
        by_kind["weak"] = coarse - fine
        moments["size of the observables"] = Moments.of(abs(fine))
    groups = indices % _GROUPS
    for kind, values in by_kind.items():
        moments |= {f"{kind}-{g}": Moments.of(values[..., groups == g]) for g in np.unique(groups)}
    return Tally.of(indices, moments, {})


class _Measured:
    """The means of one kind in a tally, at the time at which each level's error is taken.

    Arrays have a row for each level, and a column for each norm or observable.

    Attributes:
        steps: Those times, as steps of their levels.
        mean: The means there.
        stderr: Their standard errors.
    """

    def __init__(self, tally: Tally, kind: str, times: Sequence[int], at: str) -> None:
        names = sorted(name for name in tally.moments if name.startswith(f"{kind}-"))
        self._groups = [tally.moments[name] for name in names]
        total = sum(self._groups[1:], self._groups[0])
        starts = np.cumsum([0, *times])
        levels = [abs(total.mean[start + 1 : end]) for start, end in pairwise(starts)]
        self.steps = np.array([1 + level.argmax(axis=0) for level in levels])
        if at == "end":
            self.steps[:] = np.subtract(times, 1)[:, None]
        self._rows = starts[:-1, None] + self.steps
        self.count = total.count
        self.mean = self.pick(total.mean)
        self.stderr = self.pick(total.stderr)

    def pick(self, values: Array) -> Array:
        """Take those times from an array of all levels' times."""
        return np.take_along_axis(values, self._rows, axis=0)

    def jackknife(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return a function of the means, and its standard error.

        The levels share their paths, so their errors are correlated. Leaving out one group of
        samples at a time takes that into account.
        """
        n = self.count
        with np.errstate(divide="ignore", invalid="ignore"):
            value = function(self.mean)
            variance = np.zeros_like(value)
            for group in self._groups:
                rest = n * self.mean - group.count * self.pick(group.mean)
                without = function(rest / np.float64(n - group.count))
                variance += (n / group.count - 1) * (without - value) ** 2 / len(self._groups)
        return value, np.sqrt(variance)


def _slopes(sizes: Sequence[float], errors: Array, used: np.ndarray) -> Array:
    """Return the orders between levels and then the fitted one, from the errors that are used."""
    log_sizes = np.log(sizes)[:, None]
    logs = np.where(used, np.log(errors), np.nan)
    centred = used * (log_sizes - (used * log_sizes).sum(axis=0) / used.sum(axis=0))
    fitted = np.where(used, centred * logs, 0.0).sum(axis=0) / (centred**2).sum(axis=0)
    return np.vstack([np.diff(logs, axis=0) / np.diff(log_sizes, axis=0), fitted])


def convergence(
    tally: Tally,
    variable: str,
    sizes: Sequence[float],
    times: Sequence[int],
    seed: int,
    engine: Engine,
    at: str,
    observables: Sequence[str],
    **grid: str | int | float,
) -> Convergence:
    """Reduce a tally whose levels have these numbers of times, t = 0 included."""
    squares = _Measured(tally, "errors", times, at)

    def roots(means: Array) -> Array:
        return np.sqrt(np.maximum(means, 0.0))

    errors = roots(squares.mean)
    every = np.ones(errors.shape, dtype=bool)
    orders, spread = squares.jackknife(lambda means: _slopes(sizes, roots(means), every))
    return Convergence(
        variable=variable,
        sizes=np.array(sizes),
        errors=_named(NORMS, errors),
        stderr=_named(NORMS, squares.stderr / np.where(errors > 0, 2 * errors, 1.0)),
        orders=_named(NORMS, orders[:-1]),
        orders_stderr=_named(NORMS, spread[:-1]),
        fitted=_named(NORMS, orders[-1]),
        fitted_stderr=_named(NORMS, spread[-1]),
        samples=squares.count,
        seed=seed,
        backend=engine.system.name,
        fallback=engine.fallback,
        worst_steps=_named(NORMS, squares.steps),
        solver=engine.solver,
        settings=settings_of(engine.equation) | {"scheme": repr(engine.scheme)} | grid,
        at=at,
        **(_weak(tally, sizes, times, at, observables) if observables else {}),
    )


def _weak(
    tally: Tally, sizes: Sequence[float], times: Sequence[int], at: str, names: Sequence[str]
) -> dict[str, Any]:
    """Return the attributes of a `Convergence` that concern the observables."""
    differences = _Measured(tally, "weak", times, at)
    errors = abs(differences.mean)
    # The largest of many noisy means is several standard errors with no true error at all. So the
    # chance of a false error is shared among the steps that were searched (Bonferroni).
    searched = np.subtract(times, 1)[:, None] if at == "max" else 1
    noise = stdtrit(differences.count - 1, 1 - _CHANCE / 2 / searched) * differences.stderr
    round_off = _ROUND_OFF * differences.pick(tally.moments["size of the observables"].mean)
    # One sample has no standard error, so its difference cannot be told from noise.
    in_noise = np.isnan(noise) | (errors <= np.maximum(noise, round_off))
    orders, spread = differences.jackknife(lambda means: _slopes(sizes, abs(means), ~in_noise))
    return {
        "weak": _named(names, errors),
        "weak_stderr": _named(names, differences.stderr),
        "weak_in_noise": _named(names, in_noise),
        "weak_orders": _named(names, orders[:-1]),
        "weak_orders_stderr": _named(names, spread[:-1]),
        "weak_fitted": _named(names, orders[-1]),
        "weak_fitted_stderr": _named(names, spread[-1]),
    }


def _named(names: Sequence[str], values: np.ndarray) -> dict[str, Any]:
    """Return the columns of a matrix, or the numbers in a vector, by name."""
    return dict(zip(names, values.T if values.ndim > 1 else values.tolist(), strict=True))
