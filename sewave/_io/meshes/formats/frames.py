"""Local coordinate systems, in which decks may give their nodes."""

from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg  # exact at right angles

from sewave._base.checks import Array


class Frame(NamedTuple):
    """A Cartesian system: its origin, and its axes as rows, in global coordinates."""

    origin: Array
    axes: Array

    def to_global(self, local: Array, kind: str = "R") -> Array:
        """Return the global coordinates of points, a row each.

        Args:
            local: The coordinates in this system, with angles in degrees.
            kind: "R" for (x, y, z), "C" for (r, azimuth, z), "S" for (r, angle from z, azimuth).
        """
        a, b, c = local.T
        if kind == "C":
            local = np.column_stack([a * cosdg(b), a * sindg(b), c])
        elif kind == "S":
            local = np.column_stack([sindg(b) * cosdg(c), sindg(b) * sindg(c), cosdg(b)])
            local *= a[:, None]
        return self.origin + local @ self.axes


GLOBAL = Frame(np.zeros(3), np.eye(3))


def frame_from(name: str, origin: Array, z: Array, towards_x: Array) -> Frame:
    """Return the system with its third axis along `z`, and `towards_x` in its x-z plane."""
    y = np.cross(z, towards_x)
    if not np.linalg.norm(y) > 1e-9 * np.linalg.norm(z) * np.linalg.norm(towards_x):
        raise ValueError(f"the points that define its {name} lie on one line")
    axes = np.array([np.cross(y, z), y, z])
    return Frame(origin, axes / np.linalg.norm(axes, axis=1, keepdims=True))
