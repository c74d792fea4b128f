"""Errors against step or mesh size."""

import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer

from sewave._studies.errors import Convergence
from sewave.plot._axes import axes

_NORMS = {"u_l2": r"$u$ in $L^2$", "u_h1": r"$u$ in $H^1$", "v_l2": r"$v$ in $L^2$"}
_STYLES = [("o", "#0072B2"), ("s", "#D55E00"), ("^", "#009E73")]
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
    handles: list[Artist | ErrorbarContainer] = [
        _curve(ax, result, norm, label, style)
        for (norm, label), style in zip(_NORMS.items(), _STYLES, strict=True)
    ]
    coarsest = [errors[0] for errors in result.errors.values() if errors[0] > 0]
    if coarsest and len(result.sizes) > 1:
        handles += [_guide(ax, result, min(coarsest) / 2, p) for p in _SLOPES[result.variable]]
    _frame(ax, result, logarithmic=bool(coarsest))
    ax.legend(handles=handles, fontsize="small", loc="lower right")
    return ax


def comparison(results: Mapping[str, Convergence], ax: Axes) -> None:
    """Draw the errors of u in L2 of several studies, each above the nearest reference slope."""
    handles: list[Artist | ErrorbarContainer] = []
    for (label, result), style in zip(results.items(), cycle(_STYLES)):
        handles.append(_curve(ax, result, "u_l2", label, style))
        slope = min(_SLOPES[result.variable], key=lambda p: abs(p - result.fitted["u_l2"]))
        handles.append(_guide(ax, result, 0.6 * result.errors["u_l2"][0], slope))
    _frame(ax, result, logarithmic=True)
    ax.legend(handles=handles[::2] + handles[1::2], fontsize="small", loc="lower right", ncols=2)
    ax.set_ylabel(f"root-mean-square error of {_NORMS['u_l2']}")
    ax.set_ylim(bottom=ax.get_ylim()[0] / 3)  # room for the legend


def _curve(
    ax: Axes, result: Convergence, norm: str, label: str, style: tuple[str, str]
) -> ErrorbarContainer:
    errors = np.where(result.errors[norm] > 0, result.errors[norm], np.nan)
    if math.isfinite(result.fitted[norm]):
        label += f", order {result.fitted[norm]:.2f}"
    if math.isfinite(result.fitted_stderr[norm]):
        label += f" ± {result.fitted_stderr[norm]:.2f}"
    bars, (marker, colour) = np.nan_to_num(result.stderr[norm]), style
    return ax.errorbar(
        result.sizes, errors, bars, marker=marker, color=colour, ms=4, capsize=4, label=label
    )


def _guide(ax: Axes, result: Convergence, start: float, slope: float) -> Artist:
    sizes, line = result.sizes, _SLOPES[result.variable][slope]
    label = f"${_symbol(result)}^{{{slope:g}}}$"
    guide = start * (sizes / sizes[0]) ** slope
    return ax.plot(sizes, guide, line, color="0.5", linewidth=1, label=label)[0]


def _frame(ax: Axes, result: Convergence, logarithmic: bool) -> None:
    ax.set(xscale="log", xlabel=f"${_symbol(result)}$", ylabel="root-mean-square error")
    ax.set_yscale("log" if logarithmic else "linear")
    ax.set_xticks(result.sizes, [_tick(size) for size in result.sizes])
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.25)


def _symbol(result: Convergence) -> str:
    return r"\tau" if result.variable == "tau" else "h"


def _tick(size: float) -> str:
    fraction = Fraction(size).limit_denominator(1 << 16)
    return (
        str(fraction) if fraction.numerator == 1 and math.isclose(fraction, size) else f"{size:.3g}"
    )
