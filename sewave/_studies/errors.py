"""Mean-square errors and their orders, with standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sewave._backends.engine import Engine
from sewave._base.checks import Array
from sewave._sampling.tally import Moments, Tally

NORMS = ("u_l2", "u_h1", "v_l2")
_GROUPS = 64  # of samples, by index, for the jackknife; part of the checkpoint format


@dataclass(frozen=True, eq=False)
class Convergence:
    """The result of a study. Each dict has the keys "u_l2", "u_h1" and "v_l2".

    An error is the maximum over the coarse run's steps n >= 1 of sqrt(E |difference|^2), and "u_h1"
    is the norm of the gradient. Standard errors are NaN if there is only one sample.

    Attributes:
        variable: "tau" or "h".
        sizes: Its values, coarsest first.
        errors: The error at each size.
        stderr: The standard errors of those.
        orders: The order between each size and the next.
        orders_stderr: The standard errors of those.
        fitted: The least-squares slope of log error against log size.
        fitted_stderr: Its standard error.
        samples: The number of samples.
        seed: The seed.
        backend: The backend that ran, "ensemble" or "dolfinx".
        fallback: Why "auto" did not take the ensemble backend, or None.
        worst_steps: The n at which each error is reached. At n = 1 an error in space is mostly
            that of projecting the initial data, and says little of the scheme.
        solver: The linear solver that ran; in space, that of the finest mesh.
    """

    variable: str
    sizes: Array
    errors: dict[str, Array]
    stderr: dict[str, Array]
    orders: dict[str, Array]
    orders_stderr: dict[str, Array]
    fitted: dict[str, float]
    fitted_stderr: dict[str, float]
    samples: int
    seed: int
    backend: str
    fallback: str | None
    worst_steps: dict[str, np.ndarray] = field(default_factory=dict)
    solver: str = ""


def squared_norms(engine: Engine, du: Array, dv: Array) -> list[Array]:
    """Return the squares of the three norms of the differences, for each lane."""
    backend = engine.backend
    return [
        backend.dots(w, backend.multiply(n, w)) for n, w in [("l2", du), ("h1", du), ("l2", dv)]
    ]


def tally_of(indices: np.ndarray, squares: Sequence[Sequence[list[Array]]]) -> Tally:
    """Return the tally of `squared_norms` at each time of each level."""
    values = np.concatenate(squares)[..., : len(indices)]  # levels' times, norms, samples
    groups = indices % _GROUPS
    moments = {f"errors-{g}": Moments.of(values[..., groups == g]) for g in np.unique(groups)}
    return Tally.of(indices, moments, {})


def convergence(
    tally: Tally,
    variable: str,
    sizes: Sequence[float],
    times: Sequence[int],
    seed: int,
    engine: Engine,
) -> Convergence:
    """Reduce a tally whose levels have these numbers of times, t = 0 included.

    The levels share their paths, so their errors are correlated. The standard errors of orders
    therefore come from a jackknife over groups of samples.
    """
    groups = [tally.moments[name] for name in sorted(tally.moments)]
    total, starts = sum(groups[1:], groups[0]), np.cumsum([0, *times])
    worst_steps = np.array([1 + total.mean[a + 1 : b].argmax(axis=0) for a, b in pairwise(starts)])
    worst = starts[:-1, None] + worst_steps
    log_sizes = np.log(sizes)[:, None]
    centred = log_sizes - log_sizes.mean()

    def at_worst(values: Array) -> Array:
        return np.maximum(np.take_along_axis(values, worst, axis=0), 0.0)

    def slopes(squares: Array) -> Array:
        """Return the orders between levels and then the fitted one, for each norm."""
        logs = np.log(at_worst(squares)) / 2
        fitted = (centred * logs).sum(axis=0) / (centred**2).sum()
        return np.vstack([np.diff(logs, axis=0) / np.diff(log_sizes, axis=0), fitted])

    with np.errstate(divide="ignore", invalid="ignore"):
        errors, orders, n = np.sqrt(at_worst(total.mean)), slopes(total.mean), total.count
        stderr = at_worst(total.stderr) / np.where(errors > 0, 2 * errors, 1.0)
        spread = np.zeros_like(orders)
        for group in groups:
            rest = (n * total.mean - group.count * group.mean) / np.float64(n - group.count)
            spread += (n / group.count - 1) * (slopes(rest) - orders) ** 2 / len(groups)
    spread = np.sqrt(spread)

    def by_norm(values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(NORMS, values.T, strict=True))

    return Convergence(
        variable=variable,
        sizes=np.array(sizes),
        errors=by_norm(errors),
        stderr=by_norm(stderr),
        orders=by_norm(orders[:-1]),
        orders_stderr=by_norm(spread[:-1]),
        fitted=dict(zip(NORMS, orders[-1].tolist(), strict=True)),
        fitted_stderr=dict(zip(NORMS, spread[-1].tolist(), strict=True)),
        samples=n,
        seed=seed,
        backend=engine.backend.name,
        fallback=engine.fallback,
        worst_steps=by_norm(worst_steps),
        solver=engine.solver,
    )
