"""Warnings of heavy tails, intervals that hold for any law, RMS values and spectra."""

import importlib.util
import warnings

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import ufl
from conftest import TESTS
from hypothesis import given
from hypothesis import strategies as st
from problems import distance, oscillator, wave

import sewave
from sewave._sampling import checkpoint
from sewave._sampling.tails import mean_is_carried, sum_is_carried
from sewave._sampling.tally import Moments
from sewave._sampling.traces import Traces


def traces_of(kept, T=1.0):
    """Traces of samples with the shape (samples, times, points, components)."""
    return Traces(
        *[kept.mean(axis=0)] * 4,
        peaks=np.linalg.norm(kept, axis=3).max(axis=1),
        kept=kept,
        component_peaks=abs(kept).max(axis=1),
        times=np.linspace(0, T, kept.shape[1]),
    )


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(warning.message) for warning in caught]


def heavy(**options):
    return said(sewave.monte_carlo, oscillator(), 3.0, 24, 256, moments=[4], **options)


def test_heavy_tails_are_warned_of_once_and_by_name():
    (message,) = heavy(observables={"x": lambda u, v: u[0] * ufl.dx})
    assert "a few samples carry the estimate of" in message
    assert "'J^4'" in message and "'x'" not in message
    (message,) = said(sewave.monte_carlo, oscillator(c=3.0), 6.0, 48, 256, receivers=[[0, 0]])
    assert "'energy'" in message and "the variance of 'u' at the receivers" in message


def test_light_tails_and_round_off_raise_no_alarm():
    assert not said(sewave.monte_carlo, wave(), 1.0, 16, 256, receivers=[[0, 0], [1, 1]])
    one_off = np.ones(256)
    one_off[0] += 1e-13
    assert not mean_is_carried(Moments.of(one_off, 4))
    assert not sum_is_carried([one_off, np.zeros(32)])


@pytest.mark.slow
def test_every_rank_gets_the_serial_warning_and_one_prints_it(mpirun):
    printed = mpirun(
        2,
        """
        import sys, sewave
        from test_error_bars import heavy, oscillator
        assert heavy() == heavy(comm=MPI.COMM_SELF) != []
        sys.stderr = sys.stdout
        sewave.monte_carlo(oscillator(), 3.0, 24, 256, moments=[4])
        """,
    )
    assert printed.count("a few samples carry") == 1


@given(st.sampled_from([1e-100, 1.0, 1e100]), st.sampled_from([2, 4]))
def test_one_dominant_sample_is_found_at_any_scale_and_without_fourth_powers(scale, powers):
    values = scale * np.random.default_rng(0).exponential(size=256)
    with np.errstate(all="ignore"):
        assert not mean_is_carried(Moments.of(values, powers), positive=True)
        values[0] *= 1e3
        assert mean_is_carried(Moments.of(values, powers), positive=True)


def test_a_small_run_is_warned_of_only_if_one_sample_holds_nearly_all():
    normal = np.random.default_rng(0).normal(size=(500, 16))
    light, wild = (
        np.mean([mean_is_carried(Moments.of(run, 4)) for run in runs])
        for runs in (normal**2, np.exp(8 * normal))
    )
    assert light < 0.02 and wild > 0.5


def test_multilevel_warns_of_heavy_tails():
    def run(problem, power, tolerance):
        def observable(u, v):
            return u[0] ** power * ufl.dx

        options = dict(max_level=2, max_samples=256)
        return " ".join(
            said(sewave.multilevel, lambda _: problem, observable, 3.0, 12, tolerance, **options)
        )

    assert "a few samples carry" in run(oscillator(), 8, 1e-3)
    assert "a few samples carry" not in run(oscillator(), 1, 1e-3)


@given(st.integers(1, 9), st.integers(1, 9), st.booleans())
def test_moments_of_different_lengths_merge_to_what_both_know(first, second, short_first):
    values = np.random.default_rng(0).exponential(size=first + second)
    a, b = Moments.of(values[:first], 2), Moments.of(values[first:], 4)
    merged = a + b if short_first else b + a
    assert merged.sums == pytest.approx(Moments.of(values, 2).sums)


def test_a_checkpoint_without_the_newer_entries_extends(tmp_path, monkeypatch):
    def run(samples, kept, **options):
        options |= dict(receivers=[[0, 0]], kept_traces=kept)
        return sewave.monte_carlo(oscillator(), 1.0, 4, samples, **options)

    def save_as_before(self, tally, *more, **options):
        if (moments := tally.moments.get("observables")) is not None:
            tally.moments["observables"] = Moments(moments.count, moments.sums[:2])
        tally.rows.pop("component-peaks", None)
        return save(self, tally, *more, **options)

    save = checkpoint.Checkpoint.save
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "save", save_as_before)
        for kept in (3, 6):
            run(5, kept, checkpoint=tmp_path / str(kept))
    done = []
    whole = run(9, 6)
    extended = run(9, 6, checkpoint=tmp_path / "6", progress=lambda n, _: done.append(n))
    assert done[0] == 5
    assert distance(extended.stderr["energy"], whole.stderr["energy"]) < 1e-10
    assert distance(extended.traces.component_peaks, whole.traces.component_peaks) < 1e-10
    with pytest.raises(ValueError, match="earlier sewave"):
        run(9, 3, checkpoint=tmp_path / "3").traces.exceedance(1.0, component=0)


@given(st.integers(1, 150), st.floats(0.01, 0.99), st.sampled_from([0.8, 0.95]))
def test_quantile_intervals_are_the_tightest_with_both_tails_small(n, q, confidence):
    ranks = np.random.default_rng(0).permutation(n).reshape(n, 1, 1, 1) + 1.0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ends = np.ravel(traces_of(ranks).quantile_interval(q, confidence))
    assert bool(caught) == np.isinf(ends).any()
    low, high = np.clip(ends, 0, n + 1)
    below, tail = scipy.stats.binom(n, q), (1 - confidence) / 2
    assert below.cdf(low - 1) <= tail < below.cdf(low) + 1e-12
    assert below.sf(high - 1) <= tail + 1e-12 and tail < below.sf(high - 2) + 1e-12


def test_quantile_intervals_cover_under_a_law_with_no_mean():
    kept = np.random.default_rng(0).standard_cauchy((200, 2000, 1, 1))
    low, high = traces_of(kept).quantile_interval([0.5, 0.95])
    truth = scipy.stats.cauchy.ppf([0.5, 0.95]).reshape(2, 1, 1, 1)
    covered = ((low <= truth) & (truth <= high)).mean(axis=(1, 2, 3))
    assert ((covered > 0.94) & (covered < 0.99)).all()


def test_too_few_kept_traces_are_warned_of():
    few = traces_of(np.zeros((71, 2, 1, 1)))
    with pytest.warns(RuntimeWarning, match="71 kept traces .* quantile 0.95.* at least 72"):
        few.quantile([0.5, 0.95])
    assert not said(few.quantile, [0, 0.1, 1])


def test_exceedance_of_a_component_and_of_several_levels():
    kept = np.random.default_rng(0).normal(size=(50, 4, 3, 2))
    traces, levels = traces_of(kept), [1.0, 2.0, 9.0]
    found = traces.exceedance(levels=levels, component=1)
    for k, level in enumerate(levels):
        assert (found.probability[k] == (abs(kept[..., 1]) > level).any(axis=1).mean(axis=0)).all()
        assert np.array_equal(np.array(found)[:, k], traces.exceedance(level, component=1))
    each = traces.exceedance(levels, component=1)  # one level for each receiver
    assert (each.probability == found.probability.diagonal()).all()
    with pytest.raises(ValueError, match="component must be below 2"):
        traces.exceedance(1.0, component=2)
    with pytest.raises(TypeError, match="either level or levels"):
        traces.exceedance(1.0, levels=levels)


def test_an_exceedance_with_no_hit_does_not_read_as_certain():
    traces = traces_of(np.ones((100, 2, 1, 1)))
    never, always = traces.exceedance(2.0), traces.exceedance(0.5)
    assert never.probability == 0 and never.high == pytest.approx(0.0362, abs=1e-4)
    assert 1.96 * never.stderr == pytest.approx(never.high, rel=1e-4)
    assert always.probability - 1.96 * always.stderr == pytest.approx(always.low, rel=1e-4)


@given(st.integers(2, 40), st.sampled_from([0.0, 5.0]))
def test_rms_and_its_standard_error_are_those_of_the_squares(n, offset):
    values = offset + np.random.default_rng(0).normal(size=n)
    moments, rms = Moments.of(values, 4), np.sqrt((values**2).mean())
    assert moments.rms == pytest.approx(rms)
    assert moments.rms_stderr == pytest.approx(scipy.stats.sem(values**2) / (2 * rms))


@pytest.mark.parametrize("steps", [40, 41])
def test_the_spectrum_is_the_mean_periodogram(steps):
    kept = 7 + np.random.default_rng(0).normal(size=(70, steps + 1, 3, 2))
    found = traces_of(kept, T=steps / 20).spectrum(start=0.5)
    used = kept[:, 10:-1] - kept[:, 10:-1].mean(axis=(0, 1))
    frequencies, each = scipy.signal.periodogram(used, 20, "hann", detrend=False, axis=1)
    assert found.frequencies == pytest.approx(frequencies)
    assert distance(found.psd, each.mean(axis=0)) < 1e-12
    assert distance(found.stderr, scipy.stats.sem(each)) < 1e-12
    assert found.psd[1:-1].mean() == pytest.approx(2 / 20, rel=0.05)  # unit variance up to 10 Hz
    with pytest.raises(ValueError, match="start must be a time"):
        traces_of(kept).spectrum(start=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["G = 1, T = 1", "G = 3u, T = 1"])
def test_each_estimate_covers_or_is_warned_of(case):
    path = TESTS.parent / "benchmarks/coverage_study.py"
    spec = importlib.util.spec_from_file_location("coverage_study", path)
    spec.loader.exec_module(study := importlib.util.module_from_spec(spec))
    shares = study.shares(case, seeds=50, samples=256)
    if case == "G = 1, T = 1":  # Gaussian, so a warning is no excuse
        for name in ["energy", "mean of u", "variance of u", "RMS of u"]:
            covered, warned = shares[name]
            assert covered >= 0.88 and warned < 0.1
    assert shares["mean of u"][0] >= 0.88
    assert all(covered >= 0.88 or warned > 0.5 for covered, warned in shares.values())
