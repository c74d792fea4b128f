"""A few points whose covariances stand for those of all the rest."""

import numpy as np

from sewave._base.checks import Array
from sewave._noise.covariance import Kernel
from sewave._noise.user_kernel import covariances, variances

NOT_DEFINITE = "the kernel is not positive semi-definite, so it is not a covariance"
_ROUNDING = 1e-13  # share of the largest variance at which the factorization ends


def choose_landmarks(kernel: Kernel, x: Array, limit: int) -> tuple[Array, Array]:
    """Return up to `limit` of the points `x`, and the Cholesky factor of their covariance.

    Taking the largest pivot would let rounding decide between symmetric points. This takes the
    first in the order of `x` that is above about half of the largest.
    """
    sample = covariances(kernel, x[:256], x[:256])
    if np.abs(sample - sample.T).max() > 1e-10 * np.abs(sample).max():
        raise ValueError("the kernel is not symmetric: k(x, y) must be the transpose of k(y, x)")
    if np.linalg.eigvalsh(sample)[0] < -1e-9 * np.abs(sample).max():
        raise ValueError(NOT_DEFINITE)
    left = variances(kernel, x)
    floor = _ROUNDING * left.max()
    if floor <= 0:
        raise ValueError("the kernel's variance k(x, x) is zero on this mesh")
    factor = np.zeros((min(limit, len(x)), len(x)))
    chosen: list[int] = []
    while len(chosen) < len(factor) and left.max() > floor:
        start, bar = len(chosen), 0.5317 * left.max()
        batch = np.flatnonzero(left > bar)[:32]
        rows = covariances(kernel, x[batch], x) - factor[:start, batch].T @ factor[:start]
        for i, row in zip(batch, rows, strict=True):
            k = len(chosen)
            if left[i] > bar and k < len(factor):
                factor[k] = (row - factor[start:k, i] @ factor[start:k]) / np.sqrt(left[i])
                factor[k, i] = np.sqrt(left[i])
                left -= factor[k] ** 2
                chosen.append(i)
    return x[chosen], np.tril(factor[: len(chosen), chosen].T)
