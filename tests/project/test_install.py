"""What installing and importing sewave does, and leaves alone."""

import re
import shutil
import subprocess
import sys
import zipfile
from email import message_from_bytes

import pytest
from conftest import ENVIRONMENT, TESTS

import sewave

ROOT = TESTS.parent
CONTAINERS = ROOT / "containers"


def run(*command, cwd=None, **environment):
    return subprocess.run(
        command, env=ENVIRONMENT | environment, cwd=cwd, capture_output=True, text=True, timeout=240
    )


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for folder in ("sewave", "demos"):
        shutil.copytree(ROOT / folder, source / folder)
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    job = run(sys.executable, "-c", build, cwd=source)
    assert job.returncode == 0, job.stderr
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_the_wheel_holds_the_whole_package_and_the_demos(wheel):
    files = [f for f in (ROOT / "sewave").rglob("*") if f.is_file() and f.suffix != ".pyc"]
    expected = {str(file.relative_to(ROOT)) for file in files}
    expected |= {"sewave/_demos/linear.py", "sewave/_demos/nonlinear.py"}
    assert {name for name in wheel if ".dist-info/" not in name} == expected
    assert "sewave/py.typed" in wheel
    for demo in ("linear.py", "nonlinear.py"):
        assert wheel[f"sewave/_demos/{demo}"] == (ROOT / "demos" / demo).read_bytes()


def test_a_plain_install_asks_for_no_fenicsx_and_bounds_no_version(wheel):
    metadata = message_from_bytes(wheel[f"sewave-{sewave.__version__}.dist-info/METADATA"])
    plain = {need for need in metadata.get_all("Requires-Dist") if "extra ==" not in need}
    assert plain == {
        "numpy",
        "scipy",
        "matplotlib",
        "meshio",
        "h5py",
        "netCDF4",
        "threadpoolctl",
        "tqdm",
    }


def test_the_citation_has_this_version():
    assert f"\nversion: {sewave.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("missing", ["mpi4py", "dolfinx"])
def test_without_fenicsx_the_import_says_how_to_get_it(missing):
    job = run(sys.executable, "-c", f"import sys; sys.modules[{missing!r}] = None; import sewave")
    message = job.stderr.rpartition("ImportError: ")[2]
    assert re.match(f"sewave needs FEniCSx .* but: .*{missing}", message)
    for route in ("[wheels]", "apt install python3-dolfinx", "containers/environment.yml"):
        assert route in message


def test_importing_and_solving_change_no_global_state(mpirun):
    mpirun(
        1,
        """
        import ctypes, sys
        import dolfinx, numpy as np
        from petsc4py import PETSc

        libm = ctypes.CDLL("libm.so.6")
        def state():
            tiny = sys.float_info.min / 4  # zero if subnormal numbers are flushed
            return {
                "options": PETSc.Options().getAll(),
                "subnormals": (tiny * 4).hex(),
                "rounding": libm.fegetround(),
                "traps": libm.fegetexcept(),
                "numpy": np.geterr(),
            }

        PETSc.Options()["ksp_rtol"] = 0.5
        before = state()
        assert before["subnormals"] == sys.float_info.min.hex()
        import sewave, sewave.plot
        assert state() == before, state()
        from problems import wave
        sewave.solve(wave(), sewave.BrownianPath.draw(1.0, 4, 0, 0, 1), backend="ensemble")
        assert state() == before, state()
        """,
    )


@pytest.mark.parametrize(
    "choice", [{"PYTHON": "false"}, {"STACK": "spack"}, {"STACK": "conda", "INSTALLER": "false"}]
)
def test_a_set_up_that_fails_names_the_other_routes(tmp_path, choice):
    job = run("sh", CONTAINERS / "venv.sh", cwd=tmp_path, **choice)
    assert job.returncode == 1
    assert "STACK=wheel" in job.stderr
    assert "apt install python3-dolfinx-real" in job.stderr
    assert not (tmp_path / ".venv").exists()


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.fixture
def install(tmp_path):
    """conda.sh with a stand-in for micromamba, which logs its arguments and may be cut short."""
    script(
        tmp_path / "bin" / "micromamba",
        '[ "$2" = --help ] && exit; echo "$@" >>log; mkdir "$5" && exit "$STATUS"',
    )
    shutil.copy(CONTAINERS / "environment.yml", tmp_path)
    path = f"{tmp_path / 'bin'}:{ENVIRONMENT['PATH']}"

    def call(status="0"):
        command = ["sh", CONTAINERS / "conda.sh", "environment.yml", "stack"]
        return run(*command, cwd=tmp_path, PATH=path, INSTALLER="", STATUS=status)

    return call


def test_conda_runs_again_only_if_it_was_cut_short_or_a_version_changed(install, tmp_path):
    assert [install(status).returncode for status in ("130", "0", "0")] == [130, 0, 0]
    pins = tmp_path / "environment.yml"
    pins.write_text(pins.read_text().replace("- pip", "- pip=99"))
    assert install().returncode == 0
    calls = [line.split() for line in (tmp_path / "log").read_text().splitlines()]
    assert [call[-1] for call in calls] == ["pip", "pip", "pip=99"]
    assert any(word.startswith("fenics-dolfinx=") for word in calls[0])


def test_conda_leaves_a_folder_of_the_users_alone(install, tmp_path):
    script(tmp_path / "stack" / "mine", "")
    assert "Move it away" in install().stderr
    assert (tmp_path / "stack" / "mine").exists()


def test_a_venv_on_conda_has_its_launcher_compiler_and_transport_unactivated(tmp_path):
    conda, venv = tmp_path / "conda", tmp_path / "a venv"
    script(conda / "bin" / "mpirun", 'exec "$@"')
    script(conda / "bin" / "gcc", "echo compiler of conda")
    for package in ("mpich", "libfabric"):
        script(conda / "conda-meta" / f"{package}-1-0.json", "")
    assert run(sys.executable, "-m", "venv", "--without-pip", venv).returncode == 0
    as_conda = f"import runpy, sys; sys.prefix = sys.base_prefix = {str(conda)!r}; sys.argv.pop(0)"
    link = f"{as_conda}; runpy.run_path(sys.argv[0], run_name='__main__')"
    job = run(sys.executable, "-c", link, CONTAINERS / "link.py", venv)
    assert job.returncode == 0, job.stderr

    probe = "import os; os.system('gcc; echo $MPIR_CVAR_CH4_NETMOD')"
    bare = ["env", "-i", "PATH=/usr/bin:/bin"]
    for start in ([venv / "bin" / "python"], [venv / "bin" / "mpirun", "python"]):
        assert run(*bare, *start, "-c", probe).stdout == "compiler of conda\nofi\n"
    assert run(*bare, "MPIR_CVAR_CH4_NETMOD=ucx", *start, "-c", probe).stdout.endswith("ucx\n")


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_clone_as_on_windows_has_the_same_bytes(tmp_path):
    source, clone = tmp_path / "source", tmp_path / "clone"
    shutil.copytree(TESTS / "data", source / "tests" / "data")
    shutil.copytree(ROOT / "containers", source / "containers")
    for name in (".gitattributes", "Makefile"):
        shutil.copy(ROOT / name, source)
    (source / "tests" / "data" / "from-windows.inp").write_bytes(b"*NODE\r\n1, 0, 0\r\n")
    files = [file.relative_to(source) for file in source.rglob("*") if file.is_file()]
    settings = ["core.autocrlf=true", "core.symlinks=false", "user.name=a", "user.email=a@b.c"]
    git = ["git", *(word for setting in settings for word in ("-c", setting))]
    for command in (["init"], ["add", "."], ["commit", "-m", "Add"], ["clone", ".", clone]):
        job = run(*git, *command, cwd=source, GIT_CONFIG_GLOBAL="/dev/null")
        assert job.returncode == 0, job.stderr
    assert [f for f in files if (clone / f).read_bytes() != (source / f).read_bytes()] == []
    assert run("sh", "-n", clone / "containers" / "venv.sh").returncode == 0
