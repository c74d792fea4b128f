"""What several test files share, on waves."""

import numpy as np

import sewave

DENSITY, VP, VS = 2000.0, 3297.849, 2222.536

ROCK = sewave.Material.from_speeds(VP, VS, DENSITY)


def exact_seismogram(times, x, z, frequency):
    """The displacement at (x, z) of a plane-strain solid under a unit Ricker force along z."""
    r, s = np.hypot(x, z), np.linspace(0, 2, 2001)

    def integral(c, weight):
        a = (np.pi * frequency * (times[:, None] - r / c * np.cosh(s)) - 1.5 * np.pi) ** 2
        values = (1 - 2 * a) * np.exp(-a) * weight
        return (values[:, 1:] + values[:, :-1]).sum(axis=1) * s[1] / (2 * c**2)

    D = integral(VP, np.sinh(s) ** 2) - integral(VS, np.sinh(s) ** 2)
    g1, g2 = integral(VP, 1) + D, D - integral(VS, 1)
    u = np.column_stack([x * z * (g1 + g2), z**2 * g1 - x**2 * g2])
    return u / (2 * np.pi * DENSITY * r**2)
