import math
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, trapezoid
from scipy.signal import welch

from sewave import RandomSignal, Signal
from sewave._noise import loops
from sewave._noise.normals import normals, sites

PROFILE = [(20, 0.01), (80, 0.04), (350, 0.04), (2000, 0.007)]
SHAKER = RandomSignal(PROFILE)


def generators(count, seed=0):
    return [np.random.default_rng([seed, k]) for k in range(count)]


def test_signal_is_linear_inside_zero_outside_and_immutable():
    values = np.array([2.0, 4.0, 1.0])
    signal = Signal([1, 2, 5], values)
    values[:] = 0
    assert signal([0.999, 1, 1.5, 3, 5, 5.001]).tolist() == [0, 2, 3, 3, 1, 0]
    assert signal(1.5) == 3.0 and isinstance(signal(1.5), float)
    assert signal.evaluate([0, 1, 1.5, 2, 3, 5, 6], 1).tolist() == [0, 1, 2, 0.5, -1, -0.5, 0]
    assert signal.evaluate(np.arange(1.5, 3, 0.25), 2) == pytest.approx([0, 0, -12, 0, 0, 0])
    with pytest.raises(ValueError, match="read-only"):
        signal.values[0] = 0
    with pytest.raises(AttributeError):
        signal.times = values


def test_rounded_step_times_count_as_knots():
    signal = Signal([0.1, 0.3], [1, 2])
    assert 3 * 0.1 > 0.3 and signal(3 * 0.1) == 2 and signal(0.3 - 0.2) == 1
    assert signal.evaluate([3 * 0.1, 0.3 - 0.2], 1) == pytest.approx([2.5, 2.5])


def test_longest_step_follows_the_content_of_a_signal():
    t = np.arange(4001) / 1000
    assert Signal(t, generators(1)[0].normal(size=len(t))).longest_step == pytest.approx(1e-3, 1e-5)
    assert Signal(t, 30 + np.sin(100 * np.pi * t)).longest_step < 0.005
    assert 0.03 < Signal(t, np.sin(2 * np.pi * t)).longest_step < 0.25
    assert Signal([0, 1, 1.001, 1.002, 9], [0, 0, 1, 0, 0]).longest_step < 0.002  # a pulse
    assert Signal([0, 1, 1 + 1e-9, 9], [0, 0, 1, 1]).longest_step > 0.1  # a switch


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Signal([0, 1, 1], [1, 2, 3]), "increasing"),
        (lambda: Signal([0, 1], [1, np.nan]), "finite"),
        (lambda: Signal([0, 1], [1, 2, 3]), "one value for each"),
        (lambda: RandomSignal([(1, 1), (2, -1)]), "negative"),
        (lambda: RandomSignal([(2, 1), (1, 1)]), "sorted"),
        (lambda: RandomSignal([(1, 1), (2, np.inf)]), "finite"),
        (lambda: RandomSignal([(1, 1)]), "two or more rows"),
        (lambda: RandomSignal([(1, 0), (2, 0)]), "zero all over"),
        (lambda: RandomSignal(PROFILE, band=(1, 2)), "outside"),
        (lambda: RandomSignal(np.sin, band=(0, 9)), "at least 0"),
        (lambda: RandomSignal(lambda f: np.sqrt(f - 1), band=(0, 9)), "finite"),
        (lambda: RandomSignal(lambda f: 1 / f, band=(0, 9)), "towards 0"),
        (lambda: RandomSignal(lambda f: 1j * f, band=(0, 9)), "real number"),
        (lambda: RandomSignal(np.exp, band=(2, 1)), "lowest < highest"),
        (lambda: RandomSignal(np.exp), "needs band="),
        (lambda: SHAKER(0.5), "only within a sample"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_psd_of_tables_and_functions():
    assert SHAKER.psd([19, 20, 40, 100, 2000, 2001]) == pytest.approx(
        [0, 0.01, 0.02, 0.04, 0.007, 0]
    )
    assert RandomSignal(PROFILE, band=(40, 9999)).band == (40, 2000)
    scalar = RandomSignal(lambda f: math.exp(-f) if f < 2 else 0, band=(0, 3))
    assert scalar.psd([0, 1, 2.5]) == pytest.approx([1, math.exp(-1), 0])
    assert RandomSignal(lambda f: 2, band=(1, 3)).psd(2) == 2
    copy = pickle.loads(pickle.dumps(SHAKER))
    assert np.array_equal(copy.draw(generators(1), [0.5]), SHAKER.draw(generators(1), [0.5]))


def test_a_psd_function_is_read_once():
    signals = []
    for level in 1.0, 4.0:
        signals.append(RandomSignal(lambda f: level + 0 * f, band=(1, 9)))  # noqa: B023
    assert [signal.psd(5) for signal in signals] == [1, 4]

    knots, levels = np.array([1, 2.3, 7, 9]), np.array([1, 5, 0.1, 2])

    def kinks_and_a_jump(f):
        return np.interp(f, knots, levels) * np.where(f <= 4, 1, 1e-3) / f**3

    f = np.r_[knots, 4, np.nextafter(4, 5), np.linspace(1, 9, 999)]
    signal, exact = RandomSignal(kinks_and_a_jump, band=(1, 9)), kinks_and_a_jump(f)
    levels[:] = 0
    assert pickle.loads(pickle.dumps(signal)).psd(f) == pytest.approx(exact, rel=1e-8)


def test_a_measured_psd_keeps_its_power():
    # Log-log lines between the bins would lose a fifth of the tone's power.
    record = generators(1)[0].normal(0, 1, 20000) + 4 * np.sin(np.pi * np.arange(20000) / 4)
    f, psd = welch(record, fs=500, nperseg=256)
    psd[[0, 50, 51, -1]] = 0
    for table in np.column_stack([f, psd]), np.column_stack([f.round(2), psd]), (f, psd):
        variance = filtered_psd(RandomSignal(table))[1].sum()
        assert variance == pytest.approx(trapezoid(psd, f), rel=1e-3)
        assert variance == pytest.approx(9, rel=0.02)


def test_a_profile_from_0_hz_stays_on_log_log_axes():
    assert RandomSignal([(0, 0), *PROFILE]).psd([5, 40]) == pytest.approx([0.0025, 0.02])
    assert RandomSignal([(0, 4), (10, 4), (20, 1)]).psd(15) == pytest.approx(16 / 9)


def filtered_psd(signal):
    """Frequencies, and the power that the filters put at each: no sampling error."""
    offsets, f, power = np.fft.fftfreq(2**16), [], []
    for channel in signal._channels:
        gain = np.fft.fft(channel.taps, len(offsets)) * np.sinc(offsets) ** 10
        f.append(abs(channel.centre + channel.rate * offsets))
        power.append(abs(gain) ** 2 / len(offsets))
    return np.concatenate(f), np.concatenate(power)


@pytest.mark.parametrize(
    ("psd", "band", "resonances"),
    [
        (PROFILE, None, [18, 20, 80, 219, 1990]),
        ([(0, 2), (100, 2)], None, [0.01, 1, 100]),
        ([(9.99, 1), (10.01, 1)], None, [10]),
        ([(1e-3, 1e6), (1e3, 1e-6)], None, [2e-3, 1, 500]),
        (lambda f: 1 + 1e4 * (abs(f - 100) < 0.01), (10, 1000), [30, 100]),
        (lambda f: f**-5 * np.exp(-1e-4 / f**4), (0, 2), [0.1, 1]),  # sea waves
    ],
)
def test_variance_and_resonant_response_are_those_of_the_psd(psd, band, resonances):
    signal = RandomSignal(psd, band)
    f, power = filtered_psd(signal)
    low, high = signal.band
    edges = np.geomspace(low or 1e-9, high, 2_000_001)
    grid = (edges[1:] + edges[:-1]) / 2
    exact = signal.psd(grid) * np.diff(edges)
    assert power.sum() == pytest.approx(exact.sum(), rel=2e-3 if callable(psd) else 1e-5)
    for resonance in resonances:  # with 1 % damping
        gains = [1 / ((resonance**2 - x**2) ** 2 + (0.02 * resonance * x) ** 2) for x in (f, grid)]
        assert gains[0] @ power == pytest.approx(gains[1] @ exact, rel=0.02)


@pytest.mark.parametrize("band", [(0, 5), pytest.param((4.9, 5.1), marks=pytest.mark.slow)])
def test_samples_are_gaussian_and_stationary_with_the_right_covariance(band):
    signal, n = RandomSignal(lambda f: 1 + f, band), 2000
    lags = np.array([0, 0.03, 0.1, 0.55, 3])
    exact = [quad(lambda f: 1 + f, *band, weight="cos", wvar=2 * np.pi * lag)[0] for lag in lags]
    for start in 0, -1234.567:
        x = signal.draw(generators(n), start + lags)
        products = x * x[0]
        assert np.all(abs(products.mean(axis=1) - exact) < 4 * products.std(axis=1) / n**0.5)
        assert abs(np.mean(x[0] ** 4) / np.mean(x[0] ** 2) ** 2 - 3) < 4 * (24 / n) ** 0.5


@pytest.fixture(scope="module")
def long_run():
    t = np.arange(-5000, 35000) / 4000
    return t, SHAKER.draw(generators(3), t)


@given(start=st.integers(0, 20000), count=st.integers(1, 500), stride=st.integers(1, 40))
def test_a_sample_is_one_function_of_time(long_run, start, count, stride):
    t, whole = long_run
    part = slice(start, start + count * stride, stride)
    assert abs(SHAKER.draw(generators(3)[2:], t[part][::-1])[::-1] - whole[part, 2:]).max() < 1e-9


def test_a_sample_does_not_repeat():
    x = SHAKER.draw(generators(1), np.arange(2**18) / 5000)[:, 0]
    correlation = np.fft.irfft(abs(np.fft.rfft(x, 2 * len(x))) ** 2)[: len(x)]
    assert correlation[0] / len(x) == pytest.approx(6.058**2, rel=0.02)
    assert abs(correlation[500:]).max() < 0.03 * correlation[0]


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives(order):
    t, rngs = np.linspace(-0.01, 0.01, 50), generators(2)
    above, below = (SHAKER.draw(rngs, t + h, order - 1) for h in (1e-8, -1e-8))
    exact = SHAKER.draw(rngs, t, order)
    assert abs((above - below) / 2e-8 - exact).max() < 1e-7 * abs(exact).max()


def test_a_sample_does_not_depend_on_its_batch():
    t, rngs = np.arange(500) / 4e4, generators(45)
    batch = SHAKER.draw(rngs, t)
    for lane in 3, 40:  # in a full group of lanes, and in the rest
        assert np.array_equal(batch[:, [lane]], SHAKER.draw([rngs[lane]], t))


def test_a_long_delay_takes_no_memory():
    t = np.arange(100) / 4e4
    tracemalloc.start()
    both = SHAKER.draw(generators(1), np.r_[t, t - 1e6])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6
    assert np.array_equal(both[100:], SHAKER.draw(generators(1), t - 1e6))


def test_a_long_run_takes_little_memory_beside_its_values():
    def overhead(steps):
        tracemalloc.start()
        values = SHAKER.draw(generators(8), np.arange(steps) / 2e4)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - values.nbytes

    assert overhead(300_000) - overhead(100_000) < 200_000 * 48  # a few arrays of the times


def test_compiled_normals_are_the_plain_ones():
    keys, labels = np.array([0, 2**64 - 1, 77], np.uint64), sites(np.arange(100_001))
    assert abs(loops.normals(keys, labels) - normals(keys[:, None], labels)).max() < 1e-14
    zero = np.zeros(8, np.uint64)  # hashes to the farthest number that there is
    assert loops.normals(zero[:1], zero) == pytest.approx(-8.2095, abs=1e-4)


@pytest.mark.parametrize("order", [0, 2])
def test_a_signal_needs_no_compiler(monkeypatch, order):
    t = np.arange(300) / 9e3
    compiled = SHAKER.draw(generators(3), t, order)
    monkeypatch.setattr(loops, "_library", lambda: None)
    assert abs(SHAKER.draw(generators(3), t, order) - compiled).max() < 1e-13 * abs(compiled).max()
