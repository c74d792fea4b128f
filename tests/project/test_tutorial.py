"""The tutorial's code, and the demos of structures."""

import re
import shutil

import pytest
from conftest import TESTS, launch
from matplotlib.image import imread

ROOT = TESTS.parent
DEMOS = """
bracket cantilever earthquake half_space nonlinear_damping scattering shaker site_response strip
"""

# The problem is linear, so its mean is the response without noise and its scatter is Gaussian.
CHECKS = """
import numpy as np
still = sewave.BrownianPath(T, *np.zeros((2, steps, problem.modes)))
exact = sewave.solve(problem, still, scheme, receivers=[crest]).traces
traces = estimate.traces
assert check.refine == () and "heavy_tails" not in estimate.settings
assert estimate.backend == "ensemble" and noise.captured >= 0.95
assert (abs(traces.mean - exact) <= 4.5 * traces.stderr).all()
assert abs(exact).max() > 20 * traces.stderr.max()
assert abs(np.median((high - low)[1:] / traces.variance[1:] ** 0.5) / (2 * 1.645) - 1) < 0.1
assert 0 < risk.low[0] < risk.probability[0] < risk.high[0] < 1
if MPI.COMM_WORLD.rank == 0:
    assert abs(one.traces - traces.kept[0]).max() < 1e-8 * abs(exact).max()
"""


def assert_picture(path):
    assert imread(path)[..., :3].std() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_tutorial_runs_and_its_band_is_right(ranks, mpirun, tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs/dam.msh", tmp_path / "docs")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL))
    mpirun(ranks, code + CHECKS, cwd=tmp_path, MPLBACKEND="agg")
    assert_picture(tmp_path / "results/dam.png")
    assert (tmp_path / "results/dam.pvd").read_text().count("<DataSet") == 21


@pytest.mark.slow
@pytest.mark.parametrize("demo", DEMOS.split())
def test_a_demo_prints_the_same_serial_and_on_ranks(demo, tmp_path):
    folder, printed = tmp_path / "résultats 1", []
    for ranks in (1, 2):
        printed.append(launch(ranks, ROOT / f"demos/{demo}.py", "--quick", "--output", folder))
        assert_picture(folder / f"{demo}.png")
        shutil.rmtree(folder)
    assert printed[0] == printed[1] and "nan" not in printed[0]
