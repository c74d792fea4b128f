"""What all plots share."""

import math
from typing import Any

import numpy as np

from sewave._base.checks import integer

Component = int | tuple[int, ...]
NORMAL_95 = 1.96  # standard errors to each side of a 95 % interval


def axes(ax: Any, projection: str | None = None) -> Any:
    """Return `ax`, or if it is None the Axes of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot  # late, since it picks a display

        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if not hasattr(ax, "plot"):
        raise TypeError(f"ax must be a Matplotlib Axes, got {type(ax).__name__}")
    return ax


def plain(name: str) -> str:
    """Escape a name: Matplotlib reads $...$ as mathematics, and hides labels that start with _."""
    text = str(name).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def index_of(name: str, given: Component, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return an index into `shape`, given one or a position among its entries, row by row."""
    if not isinstance(given, tuple | list):
        if integer(name, given, 0) >= math.prod(shape):
            raise ValueError(f"{name} must be below {math.prod(shape)}, got {given}")
        return tuple(map(int, np.unravel_index(given, shape)))
    index = tuple(integer(name, i, 0) for i in given)
    if len(index) != len(shape) or any(i >= n for i, n in zip(index, shape, strict=True)):
        raise ValueError(f"{name} must be an index into the shape {shape}, got {given}")
    return index
