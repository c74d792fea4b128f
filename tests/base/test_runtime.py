"""Jobs that must end, large results, a damaged cache, launchers and the progress bar."""

import os
import pty
import re
import subprocess
import sys
import textwrap
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import pytest
from conftest import ENVIRONMENT, mpi_command
from problems import wave

import sewave
from sewave._base import native
from sewave._base.cache import cached_folder
from sewave._base.launcher import check_launch
from sewave._sampling.sampler import Sampler
from sewave._sampling.tally import Tally

PRELUDE = "import sys\nfrom mpi4py import MPI\nworld = MPI.COMM_WORLD\n"


def job(source, stderr=subprocess.PIPE, **environment):
    """Run source on two ranks as a user would, without mpi4py's own abort."""
    with subprocess.Popen(
        mpi_command(2, "-c", PRELUDE + textwrap.dedent(source)),
        env=ENVIRONMENT | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
    ) as ranks:
        try:
            out, err = ranks.communicate(timeout=60)
        except subprocess.TimeoutExpired:
            ranks.terminate()
            pytest.fail("the job hangs")
    return subprocess.CompletedProcess(source, ranks.returncode, out, err)


def test_an_uncaught_error_on_one_rank_ends_the_job():
    done = job("""
        import sewave
        if world.rank == 1:
            print("so far")
            open("no such file")
        world.Barrier()
    """)
    assert done.returncode != 0
    assert "so far" in done.stdout
    assert re.search("rank 1 .*Traceback.*FileNotFoundError", done.stderr, re.DOTALL)


@pytest.mark.slow
def test_an_error_that_reaches_all_ranks_is_printed_once():
    done = job("import sewave; sewave.split_ranks(1 - world.rank)")
    assert done.returncode != 0
    assert done.stderr.count("ValueError: ranks_per_sample must be") == 1


@pytest.mark.slow
def test_a_users_hook_stays_and_ours_can_be_declined():
    done = job(
        """
        import os, sewave
        from sewave._base.abort import end_job_on_error
        assert sys.excepthook is sys.__excepthook__
        del os.environ["SEWAVE_ABORT"]
        sys.excepthook = mine = lambda *error: sys.__excepthook__(*error)
        end_job_on_error()
        assert sys.excepthook is mine
        """,
        SEWAVE_ABORT="0",
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_exits_and_uneven_checkpoints_reach_every_rank(mpirun, tmp_path):
    mpirun(
        2,
        f"""
        import pytest, sewave
        from problems import box, wave
        world, folder = MPI.COMM_WORLD, {str(tmp_path)!r}
        alone, spread = wave(), wave(box(comm=world))
        for kind in (SystemExit, KeyboardInterrupt):
            def leave(done, *_):
                if done and world.rank == 0:
                    raise kind(3)
            with pytest.raises(kind, match="3"):
                sewave.monte_carlo(alone, 1.0, 2, 200, progress=leave)
            with pytest.raises(kind, match="3"):
                sewave.solve(spread, sewave.BrownianPath.draw(1.0, 2), callback=leave)

        uneven = dict(checkpoint=None if world.rank else folder, ranks_per_sample=2)
        with pytest.raises(ValueError, match="same checkpoint"):
            sewave.monte_carlo(spread, 1.0, 2, 2, **uneven)
        with pytest.raises(ValueError, match="same checkpoint"):
            import ufl
            sewave.multilevel(lambda _: spread, lambda u, v: u[0] * ufl.dx, 1.0, 2, 1.0, **uneven)
        sewave._sampling.checkpoint._LAG = 0.1
        with pytest.warns(RuntimeWarning, match="2 different checkpoint folders"):
            sewave.monte_carlo(alone, 1.0, 2, 2, checkpoint=f"{{folder}}/{{world.rank}}")
        """,
        timeout=120,
    )


@pytest.mark.slow
def test_an_interrupt_ahead_of_a_collective_call_ends_the_job():
    done = job("""
        from sewave._base import parallel
        parallel._PATIENCE, other = 0.1, world.Dup()
        with parallel.together(world):
            if world.rank == 1:
                raise KeyboardInterrupt
            other.Barrier()
    """)
    assert done.returncode != 0
    assert "KeyboardInterrupt" in done.stderr


LARGE = """
import numpy as np
from problems import wave
from sewave._sampling.sampler import Sampler
from sewave._sampling.tally import Tally
world = MPI.COMM_WORLD
sampler = Sampler(world, 1, None)
sampler.admit(wave())

def work(indices, tick):
    row = np.full((1, size if indices[0] == 1 else 1), indices[0] + 1.0)
    return Tally([indices], {}, {"rows": [(indices, row)]})

rows = sampler.run(work, 1, np.arange(world.size)).rows["rows"]
assert [row[0, -1] for _, row in rows] == list(range(1, world.size + 1))
assert rows[1][1].sum() == 2 * size
"""


def test_results_do_not_travel_as_one_pickle(mpirun):
    """Before MPI 4 a pickle has at most 2 GiB. Here it has at most 1 MB."""
    limit = """
        import pickle
        def dumps(*arguments):
            if len(data := pickle.dumps(*arguments)) > 1e6:
                raise OverflowError("the message is too large")
            return data
        MPI.pickle.__init__(dumps, pickle.loads)
        size = 10**6
    """
    mpirun(3, textwrap.dedent(limit) + LARGE, timeout=60)


@pytest.mark.slow
def test_a_result_over_2_gib_reaches_every_rank(mpirun):
    mpirun(2, "size = 2**28 + 1000" + LARGE, timeout=800)


@pytest.mark.parametrize("damage", ["all", "one", "cut", "old"])
def test_a_damaged_cache_entry_is_built_again_once(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    builds = []

    def build(draft):
        builds.append(draft)
        for name in "ab":
            (draft / name).write_text(name * 3)

    folder = cached_folder("key", build)
    for file in list(folder.iterdir()):
        if {"all": True, "one": file.name == "a", "old": file.name != "b"}.get(damage):
            file.unlink()
    if damage == "cut":
        (folder / "a").write_text("")
    for _ in range(2):
        assert cached_folder("key", build) == folder
        assert [(folder / name).read_text() for name in "ab"] == ["aaa", "bbb"]
    assert len(builds) == 2


def test_purged_libraries_are_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "first"))
    source = "int answer(void) { return 42; }"
    native.load(source)
    # A process remembers a library by its path, so the purged cache gets another.
    os.rename(tmp_path / "first", tmp_path / "second")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "second"))
    (library,) = tmp_path.rglob("*.so")
    library.unlink()
    assert native.load(source).answer() == 42


@pytest.mark.slow
def test_purged_forms_are_compiled_again(tmp_path):
    source = """
        import problems, ufl
        from sewave._base.jit import compile_form
        compile_form(1 * ufl.dx(problems.box()))
    """
    command = [sys.executable, "-c", textwrap.dedent(source)]
    for purged in (None, "*.so", "*.cached"):
        if purged:
            next(tmp_path.rglob(purged)).unlink()
        environment = ENVIRONMENT | {"XDG_CACHE_HOME": str(tmp_path)}
        subprocess.run(command, env=environment, check=True, timeout=120)


@pytest.mark.parametrize(
    ("variables", "refused"),
    [
        ({}, False),
        ({"PMI_SIZE": "8", "PMI_RANK": "0"}, False),
        ({"SLURM_PROCID": "3"}, True),
        ({"PMI_SIZE": "4", "PMI_RANK": "1"}, True),
        ({"OMPI_COMM_WORLD_SIZE": "4"}, True),
    ],
)
def test_a_shell_from_srun_may_run_alone_but_a_job_from_it_may_not(monkeypatch, variables, refused):
    shell = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40123"}
    for name, value in (shell | variables).items():
        monkeypatch.setenv(name, value)
    if refused:
        with pytest.raises(OSError, match="another MPI"):
            check_launch()
    else:
        check_launch()


@pytest.fixture
def eager(monkeypatch):
    """Bars that appear at once and draw every move."""
    for name in ("_DELAY", "_REDRAW", "_REDRAW_IN_LOGS"):
        monkeypatch.setattr(f"sewave._base.progress.{name}", 0)


def sampler_with(progress):
    sampler = Sampler(MPI.COMM_SELF, 1, progress)
    sampler.admit(wave())
    return sampler


def four_steps(indices, tick):
    for _ in range(4):
        tick()
    return Tally.of(indices, {}, {})


def percentages(text):
    return list(dict.fromkeys(map(int, re.findall(r"(\d+)%", text))))


def test_the_bar_moves_within_a_batch_and_shows_the_time_left(eager, capsys):
    sampler_with(True).run(four_steps, 8, np.arange(8), ticks=4)
    out, err = capsys.readouterr()
    assert percentages(err) == [0, 25, 50, 75, 99, 100]
    assert re.search(r"50%.* 0/8 samples \[\d\d:\d\d, \d\d:\d\d left\]", err)
    assert not out


@pytest.mark.parametrize(
    ("progress", "terminal", "drawn"),
    [(None, True, True), (None, False, False), (False, True, False), (max, True, False)],
)
def test_unasked_the_bar_shows_only_in_a_terminal(
    eager, capsys, monkeypatch, progress, terminal, drawn
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    sewave.monte_carlo(wave(), 1.0, 2, 2, progress=progress)
    assert bool(capsys.readouterr().err) == drawn


@pytest.mark.slow
def test_unasked_the_bar_shows_in_a_jupyter_kernel():
    pytest.importorskip("ipykernel")
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    source = "import sewave, problems\nsewave._base.progress._DELAY = 0\n"
    cell = nbformat.v4.new_code_cell(f"{source}sewave.monte_carlo(problems.wave(), 1.0, 2, 4)")
    notebook = nbformat.v4.new_notebook(cells=[cell])
    nbclient.NotebookClient(notebook, kernel_name="python3").execute(env=ENVIRONMENT)
    *bar, result = notebook.cells[0].outputs
    assert "4/4 samples" in "".join(output.text for output in bar)
    assert "<table>" in result.data["text/html"]


def test_the_bar_shows_in_a_terminal_that_reports_no_size(eager, monkeypatch):
    screen, terminal = pty.openpty()
    with open(terminal, "w") as stream, open(screen, "rb", buffering=0) as shown:
        monkeypatch.setattr(sys, "stderr", stream)
        sampler_with(None).run(four_steps, 8, np.arange(8))
        print("end", file=stream, flush=True)
        assert b"8/8 samples" in b"".join(iter(shown.readline, b"end\r\n"))


def test_a_short_run_shows_no_bar(capsys, monkeypatch):
    monkeypatch.setattr("sewave._base.progress._DELAY", 1e6)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    sampler_with(None).run(four_steps, 8, np.arange(8), ticks=4)
    assert not capsys.readouterr().err


def test_stages_share_one_bar_that_weighs_their_cost(eager, capsys):
    reports = []
    for progress in (True, lambda *report: reports.append(report)):
        sampler = sampler_with(progress)
        with sampler.meter as meter:
            meter.plan(6, 4 * 1 + 2 * 8)
            sampler.run(four_steps, 4, np.arange(4))
            meter.plan(7, 4 * 1 + 3 * 12)
            sampler.run(four_steps, 4, np.arange(3), cost=12)
    err = capsys.readouterr().err
    assert percentages(err) == [0, 20, 10, 100]
    assert err.count("\n") == 1
    assert reports == [(0, 6), (4, 6), (4, 7), (7, 7)]


def test_a_resumed_bar_starts_at_what_is_stored(eager, capsys, tmp_path):
    for samples in (2, 4):
        capsys.readouterr()
        sewave.monte_carlo(wave(), 1.0, 2, samples, checkpoint=tmp_path, progress=True)
    assert percentages(capsys.readouterr().err)[0] == 50


def test_steps_are_counted(eager, capsys):
    from sewave._base.progress import counted

    reports = []
    for progress in (True, lambda *report: reports.append(report)):
        assert list(counted("abc", 2, progress, MPI.COMM_SELF)) == list("abc")
    assert percentages(capsys.readouterr().err) == [0, 50, 100]
    assert reports == [(0, 2), (1, 2), (2, 2)]
    with pytest.raises(TypeError, match="progress must be"):
        list(counted("abc", 2, "yes", MPI.COMM_SELF))


@pytest.mark.slow
def test_under_mpirun_one_rank_draws_and_only_for_a_terminal():
    source = """
        import sewave, sewave._base.progress
        from problems import wave
        sewave._base.progress._DELAY = 0
        sewave.monte_carlo(wave(), 1.0, 2, 4)
    """
    assert "samples" not in job(source).stderr
    screen, terminal = pty.openpty()
    assert job(source, stderr=terminal).returncode == 0
    os.close(terminal)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as stream:
        while chunk := stream.read(4096):
            shown += chunk
    assert len(re.findall(rb"4/4 samples[^\r]*\r+\n", shown)) == 1
