"""The probability of failure against the limit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sewave._risk.result import Risk
from sewave.plot._axes import NORMAL_95, axes, plain


def risk(result: Risk, ax: Axes | None = None, *, label: str | None = None, **style: Any) -> Axes:
    """Draw the probability of passing each limit, with 95 % intervals. Any rank may call.

    Args:
        result: A result of `failure_probability`.
        ax: The Axes; by default a new figure's.
        label: Plain text for the legend.
        **style: For Matplotlib's error bars, such as `color`.

    Returns:
        The Axes.
    """
    if not isinstance(result, Risk):
        raise TypeError(f"expected a result of failure_probability, got {type(result).__name__}")
    (name, limit), *others = result.limits.items()
    unit, title = (1.0, "factor on all limits") if others else (limit, f"limit of |{name}|")
    factors, probabilities, stderrs = result.curve
    reach = np.exp(NORMAL_95 * stderrs / probabilities)  # an interval of the logarithm
    bars = probabilities * np.array([1 - 1 / reach, reach - 1])
    drawn = axes(ax)
    text = None if label is None else plain(label)
    drawn.errorbar(unit * factors, probabilities, bars, label=text, **{"marker": "o", **style})
    drawn.axvline(unit, color="grey", linestyle=":")
    drawn.set_yscale("log")
    drawn.set_xlabel(plain(title), usetex=False)
    drawn.set_ylabel(f"probability of passing it by T = {result.settings['T']:g}")
    if label is not None:
        drawn.legend()
    return drawn
