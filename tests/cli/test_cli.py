"""The paper's demos and the sewave command."""

import json
import os
import shutil
import subprocess
import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from conftest import ENVIRONMENT, TESTS, launch, mpi_command

import sewave
from sewave._base.native import toolchain
from sewave._cli import info
from sewave._cli.main import load_demo

DEMOS = TESTS.parent / "demos"
NORMS = ("u_l2", "u_h1", "v_l2")
linear, nonlinear = load_demo("linear"), load_demo("nonlinear")
QUICK_TIME = ["--quick", "--study", "time"]


def results(folder):
    return json.loads((folder / "results.json").read_text(), parse_constant=pytest.fail)


def refusal(capsys, main, *arguments):
    """Return the exit status, and what was printed on standard error."""
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code, capsys.readouterr().err


def failing_job(*arguments):
    command = ["timeout", "120", *mpi_command(2, *arguments)]
    job = subprocess.run(
        command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert job.returncode not in (0, 124), job.stdout + job.stderr
    return job


@pytest.mark.slow
def test_the_command_on_two_ranks_equals_the_demo_and_keeps_other_studies(tmp_path):
    flags = ["--quick", "--samples", "3", "--seed", "5", "--output", tmp_path]
    launch(1, DEMOS / "nonlinear.py", "--study", "time", *flags)
    first = results(tmp_path)
    out = launch(2, "-m", "sewave", "nonlinear", "--study", "space", *flags)
    assert results(tmp_path)["time"] == first["time"]
    assert out.count("3/3 samples") == out.count("2.079") == 3
    launch(2, "-m", "sewave", "nonlinear", "--study", "time", *flags)

    stored = results(tmp_path)
    for norm in NORMS:
        np.testing.assert_allclose(stored["time"][norm], first["time"][norm], rtol=1e-8)
    assert stored["format_version"] == 1
    for study in ("time", "space", "space_free"):
        record = stored[study]
        assert (record["seed"], record["samples"], record["ranks"]) == (5, 3, 2)
        assert record["backend"] == "ensemble"
        assert record["versions"]["dolfinx"] == dolfinx.__version__
        assert (tmp_path / f"{study}.png").read_bytes().startswith(b"\x89PNG")
        assert repr(record["u_l2"][-1]) in (tmp_path / f"{study}.csv").read_text()
        assert f"{record['u_l2'][-1]:.2e}" in (tmp_path / f"{study}.tex").read_text()
        if study != "time":  # no error is that of the initial data
            assert min(min(record["worst_steps"][norm]) for norm in NORMS) > 1
            assert min(min(record["stderr"][norm]) for norm in NORMS) > 0
    assert stored["space_free"]["orders"]["u_l2"][-1] == pytest.approx(2.0, abs=0.05)
    assert 1.6 < stored["space"]["orders"]["u_l2"][-1] < 1.9


@pytest.mark.slow
def test_flags_reach_the_study_and_a_checkpoint_resumes(tmp_path, capsys):
    flags = [*QUICK_TIME, "--scheme", "trapezoid", "--seed", "2", "--output", str(tmp_path)]
    flags += ["--checkpoint", str(tmp_path / "kept")]
    linear.main([*flags, "--samples", "2"])
    linear.main([*flags, "--samples", "4"])
    assert "2/4 samples" in capsys.readouterr().out
    assert os.listdir(tmp_path / "kept") == ["time"]

    record = results(tmp_path)["time"]
    settings = record["settings"]
    direct = sewave.time_convergence(
        linear.problem(settings["cells"]), settings["T"], settings["steps"],
        settings["reference_steps"], samples=4, seed=2, scheme=sewave.Trapezoid(),
    )  # fmt: skip
    for norm in NORMS:
        np.testing.assert_allclose(record[norm], direct.errors[norm], rtol=1e-8)

    status, message = refusal(capsys, linear.main, *flags, "--seed", 3)
    assert status == 1
    assert "from another run" in message


@pytest.mark.slow
def test_the_space_study_leaves_the_samples_of_other_data_alone(tmp_path):
    """sewave 0.1.0 kept a study with other data in the folder "space"."""
    kept = shutil.copytree(TESTS / "data" / "runs-format-1" / "space", tmp_path / "kept" / "space")
    before = {file: file.read_bytes() for file in kept.iterdir()}
    flags = ["--quick", "--study", "space", "--samples", "1", "--output", str(tmp_path)]
    linear.main([*flags, "--checkpoint", str(kept.parent)])
    assert {file: file.read_bytes() for file in kept.iterdir()} == before
    assert sorted(os.listdir(kept.parent)) == ["space", "space_1d", "space_T1"]


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--samples", "0", "must be at least 1"),
        ("--samples", "many", "invalid integer"),
        ("--seed", "-1", "must be at least 0"),
        ("--study", "both", "invalid choice"),
        ("--scheme", "euler", "implicit-euler"),
        ("--output", "", "must name a folder"),
    ],
)
def test_bad_flags_are_refused(capsys, flag, value, cause):
    status, message = refusal(capsys, nonlinear.main, flag, value)
    assert status == 2
    assert f"argument {flag}" in message
    assert cause in message.splitlines()[-1]


def test_an_unwritable_output_stops_every_rank_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    job = failing_job(DEMOS / "linear.py", "--output", tmp_path / "file" / "out")
    assert job.stderr.count(f"cannot write to --output {tmp_path}/file/out: Not a directory") == 1
    assert "Test 1" not in job.stdout
    assert "Traceback" not in job.stderr


def test_a_failure_on_one_rank_ends_the_others(tmp_path):
    source = f"""
from mpi4py import MPI
from sewave._cli import demo
demo._PATIENCE = 0.2
with demo.command_line("linear", "", ["--output", {str(tmp_path)!r}], None):
    if MPI.COMM_WORLD.rank == 1:
        raise MemoryError("only here")
    MPI.COMM_WORLD.Barrier()
"""
    message = failing_job("-c", source).stderr
    assert "rank 1 has failed" in message
    assert "MemoryError: only here" in message


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_unconnected_ranks_write_nothing(tmp_path, capsys, monkeypatch, variable):
    monkeypatch.setenv(variable, "8")
    for main, flags in [(nonlinear.main, ["--output", tmp_path / "out"]), (info.main, [])]:
        status, message = refusal(capsys, main, *flags)
        assert status == 1
        assert "started 8 processes" in message
        assert "another MPI" in message
    assert not (tmp_path / "out").exists()


def test_info(capsys, monkeypatch):
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    info.main([])
    report = {line[:14].strip(): line[14:] for line in capsys.readouterr().out.splitlines()}
    assert report["sewave"] == sewave.__version__
    assert report["dolfinx"] == dolfinx.__version__
    assert report["mpi"].startswith(MPI.get_vendor()[0])
    assert report["vector width"] == f"{toolchain().width} doubles"
    assert report["compiler"].startswith(toolchain().command[0])


def test_info_finds_a_foreign_mpirun_and_a_missing_compiler(tmp_path, capsys, monkeypatch):
    open_mpi = MPI.get_vendor()[0] == "Open MPI"
    banner = "HYDRA build details:" if open_mpi else "mpirun (Open MPI) 5.0.7"
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{banner}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(SystemExit, match="1"):
        info.main([])
    out, err = capsys.readouterr()
    assert "cannot run the C compiler no-such-cc" in out
    assert f"{tmp_path}/mpirun is from another MPI" in err


def test_the_command_needs_a_subcommand():
    command = [sys.executable, "-m", "sewave"]
    job = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)
    assert job.returncode == 2
    assert "{linear,nonlinear,info}" in job.stderr


def test_a_study_that_chooses_its_schemes_refuses_the_flag(tmp_path, capsys):
    flags = ["--study", "small-steps", "--scheme", "trapezoid", "--output", tmp_path]
    status, message = refusal(capsys, nonlinear.main, *flags)
    assert status == 1
    assert "leave out --scheme" in message


@pytest.mark.slow
def test_small_steps_show_what_the_order_rests_on(tmp_path):
    nonlinear.main(["--study", "small-steps", "--quick", "--output", str(tmp_path)])
    stored = results(tmp_path)
    assert "time" not in stored
    orders = {"without_dg": (0.85, 1.15), "paper": (1.4, 1.85), "second_order": (1.85, 2.2)}
    for study, (least, most) in orders.items():
        assert least < stored[f"small_steps_{study}"]["fitted"]["u_l2"] < most
    assert (tmp_path / "small_steps.png").read_bytes().startswith(b"\x89PNG")


# The finest errors: in time from a separate NumPy implementation, in space from sewave 0.1.0.
# test_paper.py holds the space studies to an independent solver.
FINEST = {
    "linear": {"time": [7.52e-4, 3.66e-3, 1.83e-2], "space": [4.97e-4, 5.03e-2, 9.83e-4]},
    "nonlinear": {
        "time": [1.02e-2, 7.76e-2, 1.40e-1],
        "space": [3.94e-3, 3.44e-1, 3.37e-2],
        "space_free": [6.20e-4, 6.24e-2, 1.29e-3],
    },
}
SPACE_ORDERS = {
    "linear": {"space": [2.01, 1.00, 1.99]},
    "nonlinear": {"space": [1.70, 0.95, 0.83], "space_free": [2.01, 1.00, 1.99]},
}


@pytest.mark.slow
@pytest.mark.parametrize("demo", FINEST)
def test_the_demos_reproduce_the_tables(tmp_path, demo):
    launch(8, DEMOS / f"{demo}.py", "--output", tmp_path, timeout=800)
    stored = results(tmp_path)
    for study, expected in FINEST[demo].items():
        record = stored[study]
        finest = [record[norm][-1] for norm in NORMS]
        assert finest == pytest.approx(expected, rel=0.2)
        assert min(min(record["stderr"][norm]) for norm in NORMS) > 0
        assert record["samples"] >= (256 if study == "time" else 16)
        assert record["peak_megabytes"] < 1000
    assert stored["space_1d"]["paper_errors"] == load_demo(demo).PAPER_ERRORS
    for study, expected in SPACE_ORDERS[demo].items():
        orders = [stored[study]["orders"][norm][-1] for norm in NORMS]
        assert orders == pytest.approx(expected, abs=0.05)
