"""Mean-square errors and their orders, with standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from sewave._base.checks import Array
from sewave._base.display import Summary, Table, counted, with_error
from sewave._base.errors import warn_of_input
from sewave._base.parallel import printing_once
from sewave._results.result import Result
from sewave._results.settings import Settings, run_line, settings_of
from sewave._sampling.tails import mean_is_carried, warn_of_carried
from sewave._sampling.tally import Moments, Tally
from sewave._stepping.engine import Engine

NORMS = ("u_l2", "u_h1", "v_l2")
FIRST_STEP = "* Largest at the first step, so it is mostly the error of the initial data."
_GROUPS = 64  # of samples, by index, for the jackknife; part of the checkpoint format


@dataclass(frozen=True, eq=False)
class Convergence(Result):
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
        settings: The elements, scheme and time grid; in space, those of the finest mesh.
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
    settings: Settings = field(default_factory=dict)

    def _summary(self) -> Summary:
        def error(norm: str, k: int) -> str:
            text = with_error(self.errors[norm][k], self.stderr[norm][k], digits=3)
            return text + " *" * at_first_step(self, norm, k)

        def order(value: float, stderr: float) -> str:
            return f"{value:.2f}" + f" +- {stderr:.2f}" * math.isfinite(stderr)

        rows = []
        for k, size in enumerate(self.sizes):
            rows.append([f"{size:.6g}"])
            for norm in NORMS:
                between = k and order(self.orders[norm][k - 1], self.orders_stderr[norm][k - 1])
                rows[-1] += [error(norm, k), between or ""]
        if len(self.sizes) > 1:
            fitted = (order(self.fitted[norm], self.fitted_stderr[norm]) for norm in NORMS)
            rows.append(["fitted", *(cell for slope in fitted for cell in ("", slope))])
        heading = [self.variable, *(cell for norm in NORMS for cell in (norm, "order"))]
        kind = "time" if self.variable == "tau" else "space"
        return Summary(
            f"Convergence in {kind}: {counted(self.samples, 'sample')}, seed {self.seed}",
            [
                run_line(self.settings, self.backend, self.solver),
                Table(heading, rows),
                *[FIRST_STEP] * bool(norms_at_first_step(self)),
            ],
        )


def at_first_step(result: Convergence, norm: str, level: int) -> bool:
    """Tell whether an error in space is largest at n = 1. In time, all runs start alike."""
    if result.variable != "h" or not result.worst_steps:
        return False
    return bool(result.worst_steps[norm][level] == 1 and result.errors[norm][level] > 0)


def norms_at_first_step(result: Convergence) -> list[str]:
    """Return the norms for which `at_first_step` holds on some mesh."""
    levels = range(len(result.sizes))
    return [norm for norm in NORMS if any(at_first_step(result, norm, k) for k in levels)]


def warn_of_doubts(result: Convergence, comm: MPI.Comm) -> None:
    """Warn a study's caller of errors that are those of the initial data, or of a few samples."""
    if early := norms_at_first_step(result):
        with printing_once(comm):
            warn_of_input(
                f"the error in {', '.join(early)} is largest at the first step on some mesh, so "
                "it mostly measures the projection of the initial data. To measure the solver, "
                "start from u0 = 0 or run to a later T"
            )

    def carried(error: float, stderr: float) -> bool:
        n, stderr_of_square = result.samples, 2 * error * stderr
        squares = Moments(n, np.array([error**2, n * (n - 1) * stderr_of_square**2]))
        return mean_is_carried(squares, positive=True)

    heavy = [norm for norm in NORMS if any(map(carried, result.errors[norm], result.stderr[norm]))]
    warn_of_carried([repr(norm) for norm in heavy], comm, stacklevel=5)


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
    **grid: str | int | float,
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
        settings=settings_of(engine.equation) | {"scheme": repr(engine.scheme)} | grid,
    )
