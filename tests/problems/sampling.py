"""What several test files share, on sampling."""

import ufl

from problems import oscillator


def size(u, v):
    return ufl.inner(u, u) * ufl.dx


def exploding(**options):
    """The drift is NaN once x is below -1.2, which few samples reach."""
    return oscillator(drift=lambda u, t: -2 * u + 1e-3 * ufl.ln(1.2 + u[0]) * u, **options)
