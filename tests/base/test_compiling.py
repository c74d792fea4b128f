"""Compiled forms on another CPU, with no compiler, and in a cache that may not execute."""

import shutil
import subprocess
import sys

import pytest
import ufl
from conftest import ENVIRONMENT
from problems import box, wave

import sewave
from sewave._base import jit, native


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    yield tmp_path / "sewave"
    jit._options.cache_clear()


def test_each_kind_of_cpu_compiles_its_own_forms(cache, tmp_path, monkeypatch):
    form, entries = 1 * ufl.dx(box()), []
    monkeypatch.setattr(native, "_CPU_INFO", tmp_path / "cpuinfo")
    for clock, flags in [(2000, "avx2 avx512f"), (3000, "avx2 avx512f"), (2000, "avx2")]:
        native._CPU_INFO.write_text(f"cpu MHz\t\t: {clock}\nflags\t\t: {flags}\n")
        jit._options.cache_clear()
        jit.compile_form(form)
        entries.append(len(list(cache.glob("*/*.so"))))
    assert entries == [1, 1, 2]


@pytest.mark.parametrize(
    ("compiler", "message"),
    [("no-such-cc", "no-such-cc.* install gcc, or set CC"), ("false", "compiler false failed")],
)
@pytest.mark.filterwarnings("ignore:taking the much slower")
def test_a_missing_or_broken_compiler_is_named(cache, monkeypatch, compiler, message):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(native.CompileError, match=message):
        sewave.monte_carlo(wave(), 1.0, 2, 2)


@pytest.mark.slow
def test_every_rank_of_a_mesh_hears_that_one_has_no_compiler(mpirun, tmp_path):
    source = """
        import os, pytest, ufl
        from problems import box
        from sewave._base import jit, native
        world = MPI.COMM_WORLD
        os.environ["XDG_CACHE_HOME"] = os.path.abspath(str(world.rank))
        if world.rank == 1:
            os.environ["CC"] = "no-such-cc"
        with pytest.raises(native.CompileError, match="no-such-cc"):
            jit.compile_form(1 * ufl.dx(box(comm=world)))
    """
    mpirun(2, source, cwd=tmp_path, timeout=120)


NO_EXEC = """
import problems, pytest, sewave
from sewave._base import native
cure = "mounted noexec. Set XDG_CACHE_HOME"
with pytest.raises(native.CompileError, match=cure):
    sewave.monte_carlo(problems.wave(), 1.0, 2, 2)
with pytest.raises(native.CompileError, match=cure):
    native.load("int answer = 42;")
"""


def test_a_cache_that_may_not_execute_is_named(tmp_path):
    # The mount is private to the command, and ends with it.
    script = 'mount -t tmpfs -o noexec cache "$XDG_CACHE_HOME" && exec "$@"'
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"]
    options = dict(env=ENVIRONMENT | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True)
    if not shutil.which("unshare") or subprocess.run([*mounted, "true"], **options).returncode:
        pytest.skip("needs the right to mount a folder")
    done = subprocess.run([*mounted, sys.executable, "-c", NO_EXEC], timeout=120, **options)
    assert done.returncode == 0, done.stderr.decode()
