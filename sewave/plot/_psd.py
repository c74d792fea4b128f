"""Power spectral densities against frequency."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sewave._base.checks import one_of
from sewave._sampling.traces import Spectrum
from sewave._spectra.response import StationaryResponse
from sewave.plot._axes import NORMAL_95, Component, axes, index_of, plain


def psd(
    result: StationaryResponse | Spectrum,
    ax: Axes | None = None,
    *,
    name: str = "u",
    receiver: int = 0,
    component: Component = 0,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw a PSD at a receiver on log-log axes. Any rank may call.

    Args:
        result: A result of `stationary_response`, or of `Traces.spectrum`, which is drawn with its
            95 % confidence interval.
        ax: The Axes; by default a new figure's.
        name: Which of a stationary response's PSDs to draw.
        receiver: The receiver's position in the run's list.
        component: The component, such as 1 or (0, 0).
        label: Plain text for the legend.
        **style: For Matplotlib's line, such as `color`.

    Returns:
        The Axes.
    """
    if isinstance(result, StationaryResponse):
        if not result.psd:
            raise ValueError("the response has no PSD: run with receivers=points")
        values, title = result.psd[one_of("name", name, result.psd)], f"PSD of {name}, per Hz"
    elif isinstance(result, Spectrum):
        values, title = result.psd, "PSD, per Hz"
    else:
        raise TypeError(
            f"expected a result of stationary_response or Traces.spectrum, got "
            f"{type(result).__name__}"
        )
    order = np.argsort(result.frequencies)
    rows = order[result.frequencies[order] > 0]
    which: tuple = (
        rows,
        *index_of("receiver", receiver, values.shape[1:2]),
        *index_of("component", component, values.shape[2:]),
    )
    frequencies, curve = result.frequencies[rows], values[which]
    if not (curve > 0).any():
        raise ValueError(f"component {component} of the PSD is zero at receiver {receiver}")
    drawn = axes(ax)
    text = None if label is None else plain(label)
    (line,) = drawn.loglog(frequencies, np.where(curve > 0, curve, np.nan), label=text, **style)
    if isinstance(result, Spectrum):
        half = NORMAL_95 * result.stderr[which]
        low = np.maximum(curve - half, curve / 100)
        drawn.fill_between(frequencies, low, curve + half, color=line.get_color(), alpha=0.3, lw=0)
    drawn.set_xlabel("frequency (Hz)")
    drawn.set_ylabel(plain(title), usetex=False)
    if label is not None:
        drawn.legend()
    return drawn
