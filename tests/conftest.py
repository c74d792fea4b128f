import os
import shutil
import subprocess
import sys
import textwrap
import zlib
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

TESTS = Path(__file__).parent
FOLDERS = [str(TESTS), *sorted({str(file.parent) for file in TESTS.glob("*/test_*.py")})]
# os.environ is a copy from before MPI started, so it lacks the variables of this process's own
# MPI job, which would mislead the jobs that the tests launch.
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    **os.environ,
    "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    # A test's ranks may import that test's own module.
    "PYTHONPATH": os.pathsep.join(filter(None, [*FOLDERS, os.environ.get("PYTHONPATH")])),
}


def pytest_addoption(parser):
    parser.addoption("--slice", metavar="K/N", help="run only the Kth of N parts of the tests")


def pytest_collection_modifyitems(config, items):
    """A test's name alone picks its slice, so new tests move no others."""
    if config.getoption("slice"):
        part, parts = map(int, config.getoption("slice").split("/"))
        items[:] = [item for item in items if zlib.crc32(item.name.encode()) % parts == part - 1]


def pytest_collectstart():
    """Start MPI before any test imports DOLFINx, but not in a process that starts workers."""
    from mpi4py import MPI  # noqa: F401


def mpi_command(ranks, *arguments):
    launcher = shutil.which("mpirun", path=ENVIRONMENT["PATH"])
    return [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]


def launch(ranks, *arguments, timeout=240, cwd=None, **environment):
    """Run `python arguments...` on real ranks and return what they printed."""
    with subprocess.Popen(
        mpi_command(ranks, *arguments),
        env=ENVIRONMENT | environment,
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        try:
            out, err = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            job.terminate()  # not kill: mpirun must live to end its ranks
            pytest.fail(f"ranks still running after {timeout} s: {job.communicate(timeout=30)}")
    assert job.returncode == 0, out + err
    return out


@pytest.fixture
def mpirun(tmp_path):
    """Run Python source on real ranks; an exception on any of them fails the test."""

    def run(ranks, source, **options):
        script = tmp_path / "ranks.py"
        script.write_text("from mpi4py import MPI\n" + textwrap.dedent(source), encoding="utf-8")
        return launch(ranks, "-m", "mpi4py", script, **options)

    return run
