"""Runs on two hosts give the results of one. `bash .ci/run hosts` makes the hosts and runs this."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
HOSTS, SHELL = os.environ["HOSTS"].split(), os.environ["REMOTE_SHELL"]
PATIENCE = 300  # seconds, after which a job is taken to hang

JOB = """
import json, os, sys, time
from mpi4py import MPI
import sewave
from problems import box, wave
from sewave._sampling import checkpoint, dispatch

world, options, reports = MPI.COMM_WORLD, json.loads(sys.argv[1]), []
checkpoint._INTERVAL, dispatch._PATIENCE = 0.02, 3.0

def progress(done, total):
    reports.append(done)
    if os.path.exists("hold") and done >= total / 4:  # until the test has cut the cable
        open("held", "w").close()
        while os.path.exists("hold"):
            time.sleep(0.01)

mesh = box(n=options.pop("cells"), comm=sewave.split_ranks(options.get("ranks_per_sample", 1)))
estimate = sewave.monte_carlo(wave(mesh), 1.0, 16, seed=0, progress=progress, **options)
hosts = world.gather(MPI.Get_processor_name())
estimate.save("estimate.h5")
if world.rank == 0:
    energy = [estimate.mean["energy"].tolist(), estimate.stderr["energy"].tolist()]
    field = sewave.load("estimate.h5").field("u").mean.x.array.tolist()
    found = dict(energy=energy, field=field, stored=reports[0], hosts=sorted(set(hosts)))
    print(json.dumps(found))
"""


@contextmanager
def started(hosts, folder, *arguments):
    """Start two ranks from the first host. Whatever is left of them at the end is killed."""
    mpirun = Path(sys.executable).with_name("mpirun")
    launch = [mpirun, "-launcher", "rsh", "-launcher-exec", SHELL, "-hosts", ",".join(hosts)]
    command = shlex.join(map(str, [*launch, "-n", 2, sys.executable, *arguments]))
    with open(folder / "out", "w") as out, open(folder / "err", "w") as err:
        job = subprocess.Popen(
            [SHELL, HOSTS[0], command],
            env=os.environ | {"PYTHONPATH": str(ROOT / "tests")},
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
        )
    try:
        yield job
    finally:
        for host in HOSTS:
            for process in subprocess.check_output(["ip", "netns", "pids", host]).split():
                with suppress(ProcessLookupError):
                    os.kill(int(process), signal.SIGKILL)
        job.wait()
        print((folder / "err").read_text())  # pytest shows it if the test fails


def run(hosts, folder, *arguments):
    with started(hosts, folder, *arguments) as job:
        return job.wait(PATIENCE)


def sample(hosts, folder, **options):
    assert run(hosts, folder, "-c", JOB, json.dumps(options)) == 0
    found = json.loads((folder / "out").read_text())
    assert found["hosts"] == hosts
    return found


def assert_equal(found, expected):
    for name in ("energy", "field"):
        size = np.abs(expected[name]).max()
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=1e-11 * size)


def wait_for(job, happened):
    deadline = time.monotonic() + PATIENCE
    while not happened():
        assert job.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.05)


def set_cable(state):
    subprocess.run(["ip", "-n", HOSTS[1], "link", "set", "cable", state], check=True)


def test_the_quick_demo(tmp_path):
    demo = ROOT / "demos" / "nonlinear.py"
    for name, hosts in {"one": HOSTS[:1], "two": HOSTS}.items():
        assert run(hosts, tmp_path, demo, "--quick", "--output", name) == 0
    for table in ("time.csv", "space.csv", "space_free.csv"):
        one, two = (
            np.genfromtxt(tmp_path / name / table, delimiter=",") for name in ("one", "two")
        )
        assert np.isfinite(one).sum() > 12
        np.testing.assert_allclose(two, one, rtol=1e-9)


def test_a_mesh_spread_over_both_hosts(tmp_path):
    options = dict(cells=48, samples=8, ranks_per_sample=2)
    assert_equal(sample(HOSTS, tmp_path, **options), sample(HOSTS[:1], tmp_path, **options))


def test_a_dead_link_is_reported_and_the_killed_run_resumes(tmp_path):
    options = dict(cells=16, samples=4096)
    kept = options | {"checkpoint": "parts"}
    (tmp_path / "hold").touch()
    try:
        with started(HOSTS, tmp_path, "-c", JOB, json.dumps(kept)) as job:
            wait_for(job, (tmp_path / "held").exists)
            set_cable("down")
            (tmp_path / "hold").unlink()
            report = f"silent ranks: rank 1 on {HOSTS[1]} for"
            wait_for(job, lambda: report in (tmp_path / "err").read_text())
    finally:
        set_cable("up")
    resumed = sample(HOSTS, tmp_path, **kept)
    assert resumed["stored"] >= 1024
    assert_equal(resumed, sample(HOSTS[:1], tmp_path, **options))


def test_a_checkpoint_on_each_hosts_own_disk_is_refused(tmp_path):
    folder = os.path.join(os.environ["LOCAL_DISK"], "parts")
    options = dict(cells=4, samples=8, checkpoint=folder)
    assert run(HOSTS, tmp_path, "-c", JOB, json.dumps(options)) != 0
    error = (tmp_path / "err").read_text()
    assert f"{folder} is not shared" in error
    assert f"rank 1 on {HOSTS[1]}" in error
