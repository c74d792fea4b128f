"""Errors against step or mesh size."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sewave._studies.errors import Convergence
from sewave.plot._axes import axes

_NORMS = {
    "u_l2": (r"$u$ in $L^2$", "o", "#0072B2"),
    "u_h1": (r"$u$ in $H^1$", "s", "#D55E00"),
    "v_l2": (r"$v$ in $L^2$", "^", "#009E73"),
}
_SLOPES = {"tau": {1.0: "--", 1.5: "-.", 2.0: ":"}, "h": {1.0: "--", 2.0: ":"}}


def convergence(result: Convergence, ax: Axes | None = None) -> Axes:
    """Draw a study's errors on log-log axes, with bars of one standard error and reference slopes.

    Any one rank can call it. Errors of exactly zero are left out.

    Args:
        result: From `time_convergence` or `space_convergence`.
        ax: Where to draw; by default a new pyplot figure.

    Returns:
        The axes.
    """
    if not isinstance(result, Convergence):
        raise TypeError(f"result must be a sewave.Convergence, got {type(result).__name__}")
    ax = axes(ax)
    sizes = result.sizes
    handles: list[Any] = []
    for norm, (label, marker, colour) in _NORMS.items():
        errors = np.where(result.errors[norm] > 0, result.errors[norm], np.nan)
        if math.isfinite(result.fitted[norm]):
            label += f", order {result.fitted[norm]:.2f}"
        if math.isfinite(result.fitted_stderr[norm]):
            label += f" ± {result.fitted_stderr[norm]:.2f}"
        bars = np.nan_to_num(result.stderr[norm])
        style = {"marker": marker, "color": colour, "markersize": 4, "capsize": 4, "label": label}
        handles.append(ax.errorbar(sizes, errors, bars, **style))  # type: ignore[arg-type]

    symbol = r"\tau" if result.variable == "tau" else "h"
    coarsest = [errors[0] for errors in result.errors.values() if errors[0] > 0]
    if coarsest and len(sizes) > 1:
        for slope, line in _SLOPES[result.variable].items():
            guide = min(coarsest) / 2 * (sizes / sizes[0]) ** slope
            label = f"${symbol}^{{{slope:g}}}$"
            handles += ax.plot(sizes, guide, line, color="0.5", linewidth=1, label=label)
    ax.set(xscale="log", xlabel=f"${symbol}$", ylabel="root-mean-square error")
    ax.set_yscale("log" if coarsest else "linear")
    ax.set_xticks(sizes, [_tick(size) for size in sizes])
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.25)
    ax.legend(handles=handles, fontsize="small", loc="lower right")
    return ax


def _tick(size: float) -> str:
    fraction = Fraction(size).limit_denominator(1 << 16)
    return (
        str(fraction) if fraction.numerator == 1 and math.isclose(fraction, size) else f"{size:.3g}"
    )
