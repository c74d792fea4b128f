import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
import zipfile
from contextlib import suppress

import numpy as np
import pytest
import ufl
from conftest import ENVIRONMENT, TESTS, launch, mpi_command
from dolfinx import fem
from problems import box, distance, each, wave
from problems.sampling import exploding, size

import sewave
from sewave._base import cache

STORED = TESTS / "data" / "checkpoint-format-1"


def run(folder, samples=40, problem=None, **options):
    """Return the results as one list of arrays, and how many samples were found stored."""
    counts = []
    estimate = sewave.monte_carlo(
        problem or wave(),
        **{"T": 1.0, "steps": 4, "observables": {"size": size}, "receivers": [[0.1, 0.2]]}
        | options,
        samples=samples,
        checkpoint=folder,
        progress=lambda done, _: counts.append(done),
    )
    traces, field = estimate.traces, estimate.field("v")
    arrays = [estimate.mean["size"], estimate.stderr["energy"], traces.peaks, traces.quantile(0.3)]
    return [*arrays, field.variance.x.array], counts[0] if counts else None


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert distance(a, b) < 1e-8


def test_a_run_resumes_extends_and_shrinks(tmp_path):
    folder = tmp_path / "new" / "földer [1]"
    for samples, stored in [(20, 0), (20, 20), (45, 20), (10, 0), (45, 45)]:
        found, count = run(folder, samples)
        assert count == stored
        assert_same(found, run(None, samples)[0])
    assert len(list(folder.iterdir())) == 4


def test_format_1_opens_whole(tmp_path):
    found, count = run(shutil.copytree(STORED, tmp_path / "copy"), 12)
    assert count == 8
    assert_same(found, run(None, 12)[0])


@pytest.mark.parametrize("study", ["time", "space"])
def test_studies_resume(study, tmp_path):
    def measure(folder, samples, last=8):
        counts = []
        options = dict(checkpoint=folder, progress=lambda done, _: counts.append(done))
        if study == "time":
            result = sewave.time_convergence(wave(), 1.0, [2, 4], last, samples, **options)
        else:
            problems = [wave(box(n=n)) for n in (2, 4, last)]
            result = sewave.space_convergence(problems, 1.0, 2, samples, **options)
        return [result.errors["u_l2"], result.orders_stderr["v_l2"]], counts[0]

    measure(tmp_path, 5)
    found, count = measure(tmp_path, 70)
    assert count == 5
    assert_same(found, measure(None, 70)[0])
    with pytest.raises(ValueError, match="reference_steps" if study == "time" else "mesh"):
        measure(tmp_path, 70, last=16)


def with_field(value=1.0, size=1.0):
    mesh = box()
    field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    field.x.array[3] = value
    return wave(mesh, diffusion=lambda u, t: (fem.Constant(mesh, size) + field) * u)


def moved():
    mesh = box()
    mesh.geometry.x[7, 0] += 1e-5
    return wave(mesh)


OTHERS = [
    (r"seed \(0 there, 1 here\)", lambda: dict(seed=1)),
    (r"steps \(4 there, 8 here\)", lambda: dict(steps=8)),
    ("T ", lambda: dict(T=2.0)),
    ("scheme .*Trapezoid", lambda: dict(scheme=sewave.Trapezoid())),
    ("scheme .*explicit", lambda: dict(scheme=sewave.FengLiVo("explicit"))),
    ("observables", lambda: dict(observables={"size": lambda u, v: size(v, u)})),
    ("receivers", lambda: dict(receivers=[[0.1, 0.3]])),
    ("mesh", lambda: dict(problem=wave(box(n=5)))),
    ("mesh", lambda: dict(problem=moved())),
    ("material", lambda: dict(problem=wave(material=sewave.Material(0.1, 0.0501)))),
    ("clamped", lambda: dict(problem=wave(clamped=False))),
    ("in: drift\\.", lambda: dict(problem=wave(drift=lambda u, t: each(ufl.sin, u)))),
    ("in: initial data\\.", lambda: dict(problem=wave(v0=None))),
    ("in: forces\\.", lambda: dict(problem=wave(forces=[sewave.PointForce([0, 0], [1, 0], abs)]))),
]


@pytest.mark.parametrize(("message", "options"), OTHERS)
def test_another_runs_checkpoint_is_refused_and_left_alone(message, options, tmp_path):
    run(tmp_path, 4)
    before = sorted(tmp_path.iterdir())
    with pytest.raises(ValueError, match=message):
        run(tmp_path, 4, **options())
    assert sorted(tmp_path.iterdir()) == before


def test_values_of_functions_and_constants_count(tmp_path):
    run(tmp_path, 4, with_field())
    assert run(tmp_path, 4, with_field(), backend="dolfinx")[1] == 4
    for other in (with_field(value=1.001), with_field(size=1.001)):
        with pytest.raises(ValueError, match="in: diffusion"):
            run(tmp_path, 4, other)


def test_a_damaged_file_loses_nothing_and_never_gives_a_wrong_mean(tmp_path):
    expected, _ = run(tmp_path / "good", 8)
    rng = np.random.default_rng(0)
    for trial in range(24):
        folder = shutil.copytree(tmp_path / "good", tmp_path / str(trial))
        both = trial % 2
        for file in sorted(folder.iterdir())[: 1 + both]:
            data = bytearray(file.read_bytes())
            at = rng.integers(len(data))
            data[at] ^= 1 << rng.integers(8)
            file.write_bytes(data[:at] if trial % 3 == 0 else data)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found, count = run(folder, 8)
        assert count == 8 or (both and "damaged" in str(caught[0].message))
        assert_same(found, expected)


def test_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "part-1.npz", "w") as archive:
        archive.writestr("header.json", json.dumps({"version": 4}))
    with pytest.raises(ValueError, match="upgrade sewave"):
        run(tmp_path)


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(OSError, match="cannot use"):
        run(tmp_path / "file")


def test_a_full_disk_keeps_what_was_saved_and_the_run_goes_on(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(tmp_path, 8)
    before = sorted(tmp_path.iterdir())
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="No space left"):
        patch.setattr(os, "fsync", full)
        found, _ = run(tmp_path, 20)
    assert_same(found, run(None, 20)[0])
    assert sorted(tmp_path.iterdir()) == before
    assert run(tmp_path, 20)[1] == 8


def test_finished_samples_outlive_a_solver_error(tmp_path):
    def attempt(samples):
        counts = []
        options = dict(backend="dolfinx", progress=lambda done, _: counts.append(done))
        sewave.monte_carlo(exploding(), 1.5, 8, samples, checkpoint=tmp_path, **options)
        return counts[0]

    with pytest.raises(sewave.SolverError) as caught:
        attempt(1000)
    assert attempt(caught.value.sample) == caught.value.sample > 0


@pytest.mark.slow
def test_a_killed_compile_does_not_block_the_next(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compiler = tmp_path / "deadly-cc"
    compiler.write_text(
        '#!/bin/sh\ncase "$*" in *libffcx*) kill -KILL $PPID ;; *) cc "$@" ;; esac\n'
    )
    compiler.chmod(0o755)
    source = (
        "import problems, sewave; sewave.solve(problems.wave(), sewave.BrownianPath.draw(1, 1))"
    )
    command, environment = (
        [sys.executable, "-c", source],
        ENVIRONMENT | {"XDG_CACHE_HOME": str(tmp_path)},
    )
    killed = subprocess.run(command, env=environment | {"CC": str(compiler)}, timeout=60)
    assert killed.returncode == -signal.SIGKILL
    assert list(cache.cache_root().glob("draft-*/*.c"))
    assert subprocess.run(command, env=environment, timeout=120).returncode == 0


JOB = """
import json, os, pathlib, sys
from mpi4py import MPI
from sewave._sampling import checkpoint
from test_checkpoint import box, run, wave
checkpoint._INTERVAL = 0.02
folder, samples = pathlib.Path(sys.argv[1]), int(sys.argv[2])
folder.with_name(f"{os.getpid()}.pid").touch()
found, stored = run(folder, samples, wave(box(n=16)), steps=16)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([[a.tolist() for a in found], stored]))
"""


def start(ranks, folder, samples):
    command = mpi_command(ranks, "-c", JOB, folder, samples)
    pipes = dict(stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
    return subprocess.Popen(command, env=ENVIRONMENT, text=True, **pipes)


@pytest.mark.slow
def test_two_jobs_on_one_folder_count_no_sample_twice(tmp_path):
    jobs = [start(ranks, tmp_path / "shared", 800) for ranks in (1, 2)]
    expected, _ = run(None, 800, wave(box(n=16)), steps=16)
    for job in jobs:
        assert_same(json.loads(job.communicate(timeout=240)[0])[0], expected)
    found, count = run(tmp_path / "shared", 800, wave(box(n=16)), steps=16)
    assert count == 800
    assert_same(found, expected)


def saved(folder):
    """Return the samples in the folder's parts, which a job may remove at any time."""
    samples = set()
    for file in folder.glob("*.npz"):
        with suppress(FileNotFoundError), np.load(file) as part:
            samples.update(part["samples"].tolist())
    return samples


@pytest.mark.slow
def test_a_run_killed_ten_times_equals_the_uninterrupted_run(tmp_path):
    samples, folder, rng = 30_000, tmp_path / "parts", np.random.default_rng(0)
    for _ in range(10):
        before, deadline = saved(folder), time.monotonic() + 120
        job = start(rng.integers(1, 5), folder, samples)
        while saved(folder) <= before and time.monotonic() < deadline:
            time.sleep(0.02)
        time.sleep(rng.uniform(0, 0.4))
        assert job.poll() is None, "the job ended before it could be killed"
        for file in tmp_path.glob("*.pid"):
            with suppress(ProcessLookupError):
                os.kill(int(file.stem), signal.SIGKILL)
            file.unlink()
        job.communicate(timeout=60)
        assert job.returncode != 0
    found, stored = json.loads(launch(3, "-c", JOB, folder, samples))
    assert 0 < stored < samples
    assert_same(found, run(None, samples, wave(box(n=16)), steps=16)[0])


def test_random_data_and_a_users_scheme_count(tmp_path):
    def rare(chance):
        return wave(u0=sewave.RandomData(lambda x, rng: x[:2] * (1 + (rng.random() < chance))))

    def theta(weight):
        class Mine(sewave.Trapezoid):
            def step(self, s):
                first, second = super().step(s)
                return first, second + weight[0] * s.mass(s.v[0]) + s.load(weight[1] * s.G * s.dZ)

        return Mine()

    run(tmp_path, 4, rare(0.01), scheme=theta([1, 1]))
    assert run(tmp_path, 4, rare(0.01), scheme=theta([1, 1]))[1] == 4
    with pytest.raises(ValueError, match="in: initial data"):
        run(tmp_path, 4, rare(0.02), scheme=theta([1, 1]))
    for weight in ([2, 1], [1, 2]):
        with pytest.raises(ValueError, match="in: scheme's equations"):
            run(tmp_path, 4, rare(0.01), scheme=theta(weight))


def test_solver_options_may_change_and_a_run_with_no_sample_claims_nothing(tmp_path):
    with pytest.raises(sewave.SolverError):
        run(tmp_path, 4, seed=1, petsc_options={"snes_max_it": 0})
    run(tmp_path, 4)
    assert run(tmp_path, 4, petsc_options={"pc_type": "jacobi", "ksp_rtol": 1e-4})[1] == 4
    assert len(list(tmp_path.iterdir())) == 2


def test_numpy_numbers_and_a_scheme_that_holds_a_function_resume(tmp_path):
    class Mine(sewave.Scheme):
        def __init__(self):
            self.rule = lambda s: sewave.Trapezoid().step(s)

        def step(self, s):
            return self.rule(s)

    first, second = Mine(), Mine()
    run(tmp_path, np.int64(4), T=np.float32(1), steps=np.int64(4), seed=np.uint8(0), scheme=first)
    assert run(tmp_path, 4, scheme=second)[1] == 4
