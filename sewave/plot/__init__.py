"""Matplotlib helpers. Each draws on the Axes it is given, or on a new figure's, and returns it."""

from sewave.plot._convergence import convergence
from sewave.plot._field import field
from sewave.plot._histories import energy, traces

__all__ = ["convergence", "energy", "field", "traces"]
