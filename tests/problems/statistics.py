"""What several test files share, on statistics."""

import numpy as np

from problems import distance


def assert_statistics(found, samples):
    n, variance = len(samples), samples.var(axis=0, ddof=1)
    fourth = ((samples - samples.mean(axis=0)) ** 4).mean(axis=0)
    assert distance(found.mean, samples.mean(axis=0)) < 1e-8
    assert distance(found.variance, variance) < 1e-7
    assert distance(found.stderr, np.sqrt(variance / n)) < 1e-7
    spread = np.sqrt((fourth - (n - 3) / (n - 1) * variance**2) / n)
    assert distance(found.variance_stderr, spread) < 1e-6
