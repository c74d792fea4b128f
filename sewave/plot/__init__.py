"""Matplotlib helpers. Each draws on the Axes it is given, or on a new figure's, and returns it."""

from sewave.plot._convergence import convergence
from sewave.plot._field import deformed, field, mode
from sewave.plot._histories import energy, traces
from sewave.plot._psd import psd
from sewave.plot._risk import risk

__all__ = ["convergence", "deformed", "energy", "field", "mode", "psd", "risk", "traces"]
