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


def test_set_up_with_no_usable_python_says_what_to_install(tmp_path):
    job = run("sh", ROOT / "containers" / "venv.sh", cwd=tmp_path, PYTHON="false")
    assert job.returncode == 1
    assert "Python >= 3.12" in job.stderr
    assert "apt install python3-dolfinx-real" in job.stderr
    assert not list(tmp_path.iterdir())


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
