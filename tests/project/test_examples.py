"""The examples in the public docstrings."""

import doctest

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import sewave

NAMES = {"MPI": MPI, "dolfinx": dolfinx, "np": np, "sewave": sewave, "ufl": ufl}
MAIN = [name for name in sewave.__all__ if name[0].islower() and name != "split_ranks"]
OTHERS = [n for n in sewave.__all__ if n not in MAIN and ">>>" in getattr(sewave, n).__doc__]


@pytest.mark.filterwarnings("error::sewave.SewaveWarning")
@pytest.mark.parametrize("name", MAIN + OTHERS)
def test_the_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = getattr(sewave, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, dict(NAMES), name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed
