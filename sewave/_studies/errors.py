"""The result of a convergence study: errors and their orders, with standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from sewave._base.checks import Array
from sewave._base.display import Summary, Table, counted, with_error
from sewave._base.errors import warn_of_input
from sewave._base.parallel import printing_once
from sewave._results.result import Result
from sewave._results.settings import Settings, run_line
from sewave._sampling.tails import mean_is_carried, warn_of_carried
from sewave._sampling.tally import Moments

NORMS = ("u_l2", "u_h1", "v_l2")
FIRST_STEP = "* Largest at the first step, so it is mostly the error of the initial data."
IN_NOISE = "~ Within its own noise, so it gets no order. More samples may resolve it."


@dataclass(frozen=True, eq=False)
class Convergence(Result):
    """The result of a study. Each dict has the keys "u_l2", "u_h1" and "v_l2".

    An error is sqrt(E |difference|^2), and "u_h1" is the norm of the gradient. A weak error is
    |E difference| of an observable, and the dicts `weak...` have the observables' names as keys.
    Standard errors are NaN if there is only one sample.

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
        at: "max" if each error is the largest over the coarse run's steps n >= 1, or "end" if it
            is that at T.
        weak: The weak error at each size.
        weak_stderr: The standard errors of those, from the differences on the same paths.
        weak_in_noise: Whether each is too near zero to tell: within 3 standard errors, or more
            with few samples or if it is the largest of many steps. One sample never tells.
        weak_orders: The order between each size and the next, or NaN if either is in the noise.
        weak_orders_stderr: The standard errors of those.
        weak_fitted: The least-squares slope of the weak errors that are not in the noise.
        weak_fitted_stderr: Its standard error.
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
    at: str = "max"
    weak: dict[str, Array] = field(default_factory=dict)
    weak_stderr: dict[str, Array] = field(default_factory=dict)
    weak_in_noise: dict[str, np.ndarray] = field(default_factory=dict)
    weak_orders: dict[str, Array] = field(default_factory=dict)
    weak_orders_stderr: dict[str, Array] = field(default_factory=dict)
    weak_fitted: dict[str, float] = field(default_factory=dict)
    weak_fitted_stderr: dict[str, float] = field(default_factory=dict)

    def _summary(self) -> Summary:
        kind = "time" if self.variable == "tau" else "space"
        title = f"Convergence in {kind}: {counted(self.samples, 'sample')}, seed {self.seed}"
        parts: list[str | Table] = [run_line(self.settings, self.backend, self.solver)]
        parts.append(self._table(strong_curves(self)))
        parts += [self._table([curve]) for curve in weak_curves(self)]
        return Summary(title + ", errors at T" * (self.at == "end"), [*parts, *notes(self)])

    def _table(self, curves: Sequence["Curve"]) -> Table:
        def order(value: float, stderr: float) -> str:
            if math.isnan(value):
                return ""
            return f"{value:.2f}" + f" +- {stderr:.2f}" * math.isfinite(stderr)

        heading = [self.variable]
        rows = [[f"{size:.6g}"] for size in self.sizes]
        fitted = ["fitted"]
        for curve in curves:
            heading += [curve.name, "order"]
            orders = ["", *map(order, curve.orders, curve.orders_stderr)]
            for k, row in enumerate(rows):
                error = with_error(curve.errors[k], curve.stderr[k], digits=3)
                row += [error + curve.marks[k], orders[k]]
            fitted += ["", order(curve.fitted, curve.fitted_stderr)]
        return Table(heading, [*rows, fitted] if len(rows) > 1 else rows)


class Curve(NamedTuple):
    """One kind of error at all sizes, as tables and plots show it. `marks` refer to `notes`."""

    name: str
    errors: Array
    stderr: Array
    orders: Array
    orders_stderr: Array
    fitted: float
    fitted_stderr: float
    marks: list[str]


def strong_curves(result: Convergence) -> list[Curve]:
    """Return a curve for each norm."""
    return [
        Curve(
            norm,
            result.errors[norm],
            result.stderr[norm],
            result.orders[norm],
            result.orders_stderr[norm],
            result.fitted[norm],
            result.fitted_stderr[norm],
            [" *" * at_first_step(result, norm, k) for k in range(len(result.sizes))],
        )
        for norm in NORMS
    ]


def weak_curves(result: Convergence) -> list[Curve]:
    """Return a curve for each observable."""
    return [
        Curve(
            f"weak {name}",
            result.weak[name],
            result.weak_stderr[name],
            result.weak_orders[name],
            result.weak_orders_stderr[name],
            result.weak_fitted[name],
            result.weak_fitted_stderr[name],
            [" ~" if noisy else "" for noisy in result.weak_in_noise[name]],
        )
        for name in result.weak
    ]


def notes(result: Convergence) -> list[str]:
    """Explain the marks that the curves have."""
    early = bool(norms_at_first_step(result))
    noisy = any(marks.any() for marks in result.weak_in_noise.values())
    return [FIRST_STEP] * early + [IN_NOISE] * noisy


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
    warn_of_carried([repr(norm) for norm in heavy], comm)
