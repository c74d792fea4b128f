import math

import numpy as np
import pytest
import ufl
from problems import box
from scipy.integrate import quad

import sewave
from sewave import Matern, SquaredExponential
from sewave._noise.band_limited import BandLimitedSampler, rings


def von_karman(k, a, hurst):
    """The density of a unit variance over the wave vectors k, which lie along the last axis."""
    d = len(a)
    level = np.prod(a) * math.gamma(hurst + d / 2) / (math.gamma(hurst) * np.pi ** (d / 2))
    return level / (1 + ((k * a) ** 2).sum(axis=-1)) ** (hurst + d / 2)


def filtered_density(parts, k):
    """What the filters and splines put at one wave vector: no sampling error."""
    total = 0.0
    for ring in parts:
        gain = ring.taps
        for phase in k * ring.spacing:
            lags = np.arange(len(gain)) - len(gain) // 2
            gain = np.tensordot(np.cos(phase * lags), gain, 1) * np.sinc(phase / (2 * np.pi)) ** 4
        total += gain**2 * np.prod(ring.spacing / (2 * np.pi))
    return total


@pytest.mark.parametrize(
    ("a", "hurst"),
    [
        ((1e4,), 0.1),
        ((3.0,), 0.5),
        ((200.0, 200.0), 0.1),
        ((5000.0, 20.0), 0.3),
        ((100.0, 100.0), 1.0),
        pytest.param((300.0, 100.0, 10.0), 0.1, marks=pytest.mark.slow),
    ],
)
def test_the_filters_follow_von_karman_inside_the_band_and_stop_at_its_end(a, hurst):
    a, highest = np.array(a), 2 * np.pi / 15
    parts = rings(Matern(a * (2 * hurst) ** 0.5, hurst), len(a), 15.0)
    rng = np.random.default_rng(0)

    def ratios(shares):
        directions = rng.standard_normal((len(shares), len(a))) / a ** rng.random((len(shares), 1))
        vectors = directions * (highest * shares / np.linalg.norm(directions, axis=1))[:, None]
        return np.array([filtered_density(parts, k) / von_karman(k, a, hurst) for k in vectors])

    assert ratios(np.geomspace(1e-5, 0.85, 150)) == pytest.approx(1, abs=0.05)
    assert ratios(np.linspace(1, 2, 30)).max() < 0.03


def test_the_spectrum_at_the_nodes_is_von_karmans():
    a, hurst, n, step, shortest = np.array([60.0, 20.0]), 0.1, 192, 5.0, 15.0
    points = step * np.indices((n, n)).reshape(2, -1).T + [5e5, 4e6]  # at map coordinates
    sampler = BandLimitedSampler(Matern(a * (2 * hurst) ** 0.5, hurst), shortest, points)
    rng, window = np.random.default_rng(0), np.outer(np.hanning(n), np.hanning(n))
    images = np.array([sampler(rng).reshape(n, n) for _ in range(24)])
    measured = abs(np.fft.fft2(images * window) * step / (2 * np.pi)) ** 2 / (window**2).sum()

    axis = 2 * np.pi * np.fft.fftfreq(n, step)
    k = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    ratio = measured / von_karman(k, a, hurst)
    share = np.linalg.norm(k, axis=-1) * shortest / (2 * np.pi)
    for low in np.arange(0.1, 0.85, 0.1):
        assert ratio[:, (low < share) & (share < low + 0.1)].mean() == pytest.approx(1, abs=0.1)
    assert ratio[:, share > 1.02].mean() < 1e-3
    # A Gaussian field's periodogram is exponential. Plane waves would make one sample's spiky.
    assert ratio[0, share < 0.8].std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("shortest", [1e-6, 4.0])
def test_a_smooth_kernel_keeps_the_variance_inside_the_band(shortest):
    parts = rings(SquaredExponential(1.0, variance=3), 1, shortest)
    kept = 2 * quad(lambda k: filtered_density(parts, np.array([k])), 0, 8, limit=200)[0]
    middle_of_the_fade = 0.925 * 2 * np.pi / shortest
    assert kept == pytest.approx(3 * math.erf(middle_of_the_fade / 2**0.5), rel=2e-3)


def test_a_checkpoint_notices_the_lengths_and_the_band(tmp_path):
    mesh = box(n=4)

    def run(lengths, shortest):
        field = sewave.RandomField(mesh, Matern(lengths), shortest=shortest)
        material = sewave.Material(lam=1.0, shear=1.0, density=1.0)
        problem = sewave.Problem(mesh, material, drift=lambda u, t: ufl.as_vector([field, 0]))
        sewave.monte_carlo(problem, 0.1, 2, 2, checkpoint=tmp_path / "run")

    run((1.0, 0.5), 0.5)
    run((1.0, 0.5), 0.5)
    for changed in ((0.5, 1.0), 0.5), ((1.0, 0.5), 0.51), ((1.0, 0.5), None):
        with pytest.raises(ValueError, match="field"):
            run(*changed)
