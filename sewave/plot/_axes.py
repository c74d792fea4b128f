"""What all plots share."""

from typing import Any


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
