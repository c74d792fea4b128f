"""The user's functions of one sample."""

import dataclasses
import functools
import threading
import tracemalloc
import types

import numpy as np
import pytest
from problems import BACKENDS, distance, wave
from problems.sampling import size

import sewave
from sewave._sampling.fingerprint import fingerprint
from sewave._sampling.tally import Tally

POINTS = [[0.1, 0.2], [-0.3, 0.4]]
OUTPUTS = {
    "top": lambda run: run.traces.max(),
    "last": lambda run: run.traces[-1],
    "a/b": lambda run: run.observables["energy"][-1] > run.observables["energy"][0],
}


def sampled(outputs, samples=5, **options):
    options = {"receivers": POINTS, "kept_traces": 1} | options
    return sewave.monte_carlo(wave(), 1.0, 4, samples, outputs=outputs, **options)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_output_sees_what_solve_gives_for_that_sample(backend):
    options = dict(receivers=POINTS, quantities={"speed": lambda u, v, a: v[0]}, backend=backend)
    outputs = OUTPUTS | {
        "speed": lambda run: run.quantities["speed"],
        "size": lambda run: run.times * run.observables["size"],
    }
    estimate = sampled(outputs, observables={"size": size}, **options)
    found = estimate.outputs
    alone = sewave.solve(wave(), sewave.BrownianPath.draw(1.0, 4, 0, 3), **options)
    assert found["top"].shape == (5,) and found["a/b"].dtype == bool
    assert found["top"][3] == pytest.approx(alone.traces.max(), rel=1e-8)
    assert distance(found["last"][3], alone.traces[-1]) < 1e-8
    assert distance(found["speed"][3], alone.quantities["speed"]) < 1e-8
    assert distance(found["size"].mean(axis=0), estimate.times * estimate.mean["size"]) < 1e-12


def test_outputs_resume_extend_and_are_saved(tmp_path):
    sampled(OUTPUTS, 3, checkpoint=tmp_path)
    counts = []
    resumed = sampled(OUTPUTS, 7, checkpoint=tmp_path, progress=lambda n, _: counts.append(n))
    resumed.save(tmp_path / "estimate.h5")
    loaded, fresh = sewave.load(tmp_path / "estimate.h5"), sampled(OUTPUTS, 7)
    assert counts[0] == 3 and "last    (7, 2, 2)" in repr(loaded)
    for name, values in fresh.outputs.items():
        np.testing.assert_allclose(loaded.outputs[name], values, rtol=1e-8)


def test_a_changed_output_gets_no_old_values_even_if_all_samples_agree(tmp_path):
    def passing(level):
        return {"fails": lambda run: run.traces.max() > level}

    sampled(passing(100.0), checkpoint=tmp_path)
    sampled(passing(100.0), checkpoint=tmp_path)
    for other in (passing(101.0), None):
        with pytest.raises(ValueError, match=r"differs in: outputs\."):
            sampled(other, checkpoint=tmp_path)


SOURCES = [
    "f = lambda run: run.traces[-1, {}]",
    "f = lambda run: run.traces.{}()|max|min",
    "f = lambda run: np.{}(run.traces)|sin|cos",
    "g = np.{}\nf = lambda run: g(run.traces)|max|min",
    "level = {}\nf = lambda run: [x > level for x in run.traces]",
    "w = np.zeros(5000); w[2000] = {}\nf = lambda run: w @ run.traces",
    "def f(run, k={}): return k",
    "def g(x): return g(x - 1) if x else {}\nf = lambda run: g(3)",
    "f = functools.partial(lambda run, k: k, k={})",
    "c = types.ModuleType('c'); c.level = {}\nf = lambda run: c.level",
    "c = types.ModuleType('c'); c.k = {}\ndef g(m): return m.k\nf = lambda run: g(c)",
    "@functools.wraps(np.max)\ndef f(run): return {}",
    "@np.errstate(all='ignore')\ndef f(run): return {}",
    "c = types.SimpleNamespace(names={{'a', 'b', {}}})\nf = lambda run: len(c.names)",
    "g = np.vectorize(lambda x: x + {})\nf = lambda run: g(run.traces)",
    "@functools.cache\ndef g(): return {}\nf = lambda run: g()",
    "class F:\n def __call__(self, run): return self.k\n k = property(lambda _: {})\nf = F()",
    "@dataclasses.dataclass\nclass F:\n k: int\n def of(self, run): return self.k\nf = F({}).of",
    "s = sewave.Signal([0, 1], [0, {}])\nf = lambda run: s.values",
]


@pytest.mark.parametrize("source", SOURCES)
def test_a_fingerprint_follows_all_that_a_function_reads(source):
    text, *choices = source.split("|")
    first, second = choices or (1, 2)

    def of(choice, before=""):
        modules = {m.__name__: m for m in (dataclasses, functools, types, sewave)}
        names = modules | {"np": np, "__name__": "__main__"}
        exec(before + text.format(choice), names)
        return fingerprint(names["f"], "f")

    assert of(first) == of(first, before="unused = 3\n\n") != of(second)


def test_an_output_that_cannot_be_described_needs_no_checkpoint(tmp_path):
    lock = threading.Lock()
    outputs = {"held": lambda run: lock.locked()}
    assert not sampled(outputs).outputs["held"].any()
    with pytest.raises(TypeError, match="cannot tell whether the output 'held' has changed"):
        sampled(outputs, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("output", "error", "message"),
    [
        (lambda run: [1.0, np.nan], ValueError, "'bad' is NaN on sample 0"),
        (lambda run: np.ones(int(1e6 * run.traces.max()) % 97), ValueError, "one shape"),
        (lambda run: run.quantities["s"], ValueError, "'bad' failed on sample 0: KeyError: 's'"),
        (lambda run: run.traces.fill(0), ValueError, "read-only"),
        (lambda run: None, TypeError, "must return a number"),
        (3.0, TypeError, "outputs must be a dict"),
    ],
)
def test_a_bad_output_is_named(output, error, message):
    with pytest.raises(error, match=message):
        sampled({"bad": output})


def test_shapes_that_differ_between_ranks_are_named():
    first, second = (Tally.of(np.array([k]), {}, {"it": np.ones((1, k))}) for k in (1, 2))
    with pytest.raises(ValueError, match="it must have one shape"):
        first.merge(second).table("it")


def test_an_output_that_is_a_view_keeps_no_history_alive():
    tracemalloc.start()
    options = dict(receivers=np.zeros((400, 2)), kept_traces=1)
    estimate = sewave.monte_carlo(
        wave(), 1.0, 20, 200, outputs={"end": lambda run: run.traces[-1, 0]}, **options
    )
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert estimate.outputs["end"].shape == (200, 2)
    assert held < 200 * 21 * 400 * 2 * 8 / 4


def test_ranks_give_the_samples_in_order_and_fail_together(mpirun, tmp_path):
    np.save(tmp_path / "last.npy", sampled(OUTPUTS, 9).outputs["last"])
    mpirun(
        2,
        f"""
        import numpy as np, pytest, sewave
        from problems import box, distance, wave
        def last(run):
            return run.traces[-1]
        def broken(run):
            return 1 / (1 - MPI.COMM_WORLD.rank)
        for size, samples in [(1, 5), (2, 9)]:
            problem = wave(box(comm=sewave.split_ranks(size)))
            options = dict(receivers={POINTS}, ranks_per_sample=size)
            found = sewave.monte_carlo(
                problem, 1.0, 4, samples, outputs=dict(last=last), checkpoint="parts", **options
            )
            assert distance(found.outputs["last"], np.load("last.npy")[:samples]) < 1e-8
            with pytest.raises(ValueError, match="ZeroDivisionError"):
                sewave.monte_carlo(problem, 1.0, 4, 9, outputs=dict(broken=broken), **options)
        """,
        cwd=tmp_path,
    )


def test_a_fingerprint_tells_numpys_functions_apart():
    def through(function):
        return fingerprint(lambda run: function(run.energy), "the output")

    assert through(np.sqrt) == through(np.sqrt) != through(np.exp)
