"""Receiver traces and energy against time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from sewave._base.checks import Array, integer, one_of
from sewave._sampling.estimate import Estimate
from sewave._sampling.solve import Solution
from sewave._sampling.traces import Traces, component_index
from sewave.plot._axes import NORMAL_95, axes, plain


def traces(
    result: Solution | Estimate,
    ax: Axes | None = None,
    *,
    receiver: int = 0,
    component: int | tuple[int, ...] = 0,
    quantity: str | None = None,
    band: float | None = 0.9,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw one component of the displacement or of a quantity at a receiver. Any rank may call.

    An `Estimate` shows as its mean, a dark band for the mean's 95 % confidence interval, and a
    light band between two quantiles of the samples.

    Args:
        result: A result of `solve` or `monte_carlo` with receivers.
        ax: The Axes; by default a new figure's.
        receiver: The receiver's position in the run's list.
        component: The index of a vector, or the indices of a tensor.
        quantity: The name of one of the run's quantities to draw instead of the displacement.
        band: The share of the samples between the two quantiles, or None for no such band.
        label: Plain text for the legend.
        **style: For Matplotlib's line, such as `color`.

    Returns:
        The Axes.
    """
    recorded = _checked(result).traces
    if recorded is None:
        raise ValueError("the result has no traces: run with receivers=points")
    if quantity is not None:
        recorded = result.quantities[one_of("quantity", quantity, result.quantities)]
    if band is not None and not 0 < band <= 1:
        raise ValueError(f"band must be a share between 0 and 1, got {band}")
    values = recorded.mean if isinstance(recorded, Traces) else recorded
    if integer("receiver", receiver, 0) >= values.shape[1]:
        raise ValueError(f"receiver must be below {values.shape[1]}, got {receiver}")
    index = component_index(component, values.shape[2:])
    ax = axes(ax)
    which: Any = (..., receiver, *index)
    stderr = recorded.stderr[which] if isinstance(recorded, Traces) else None
    colour = _curve(ax, result.times, values[which], stderr, label, style)
    if isinstance(recorded, Traces) and band is not None:
        low, high = np.quantile(recorded.kept[which], [(1 - band) / 2, (1 + band) / 2], axis=0)
        text = f"{100 * band:g} % of samples" if label is None else None
        ax.fill_between(result.times, low, high, color=colour, alpha=0.15, lw=0, label=text)
    if quantity is not None:
        return _finish(ax, f"{quantity}{list(index) or ''}")
    return _finish(ax, f"displacement along {'xyz'[index[0]]}" if values.shape[2] > 1 else "u")


def energy(
    result: Solution | Estimate,
    ax: Axes | None = None,
    *,
    name: str = "energy",
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw the energy; of an `Estimate`, its mean with a 95 % interval. Any rank may call.

    Args:
        result: A result of `solve` or `monte_carlo`.
        ax: The Axes; by default a new figure's.
        name: Another of an `Estimate`'s observables to draw instead.
        label: Plain text for the legend.
        **style: For Matplotlib's line, such as `color`.

    Returns:
        The Axes.
    """
    result = _checked(result)
    if isinstance(result, Estimate):
        values, stderr = result.mean[one_of("name", name, result.mean)], result.stderr[name]
    else:
        one_of("name", name, ["energy"])
        values, stderr = result.energy, None
    ax = axes(ax)
    _curve(ax, result.times, values, stderr, label, style)
    return _finish(ax, name)


def _checked(result: object) -> Solution | Estimate:
    if not isinstance(result, Solution | Estimate):
        raise TypeError(f"expected a result of solve or monte_carlo, got {type(result).__name__}")
    return result


def _curve(
    ax: Axes,
    times: Array,
    values: Array,
    stderr: Array | None,
    label: str | None,
    style: dict[str, Any],
) -> ColorType:
    """Draw a line with any confidence interval, and return its colour."""
    if label is None and stderr is not None:
        label = "mean, with 95 % interval"
    (line,) = ax.plot(times, values, label=None if label is None else plain(label), **style)
    if stderr is not None:
        low, high = values - NORMAL_95 * stderr, values + NORMAL_95 * stderr
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.4, lw=0)
    return line.get_color()


def _finish(ax: Axes, quantity: str) -> Axes:
    ax.set_xlabel("time")
    ax.set_ylabel(plain(quantity), usetex=False)
    ax.margins(x=0)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize="small").get_texts():
            text.set_usetex(False)
    return ax
