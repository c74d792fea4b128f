"""Tables, result files and the convergence plot."""

import csv
import dataclasses
import errno
import io
import json
import math
import os
import warnings
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib.figure import Figure

import sewave
import sewave.plot
from sewave._io.results import add_result, read_results
from sewave._io.tables import csv_table, latex_table, text_table
from sewave._studies.errors import warn_of_doubts

RATES = {"u_l2": 2.0, "u_h1": 1.5, "v_l2": 1.0}
PAPER = {"u_l2": [1.872, 1.577, 1.56], "u_h1": [1.826], "v_l2": [1.185, 1.022]}


def study(spread=0.1, scale=1.0, sizes=(0.5, 0.25, 0.125)):
    """Errors of exactly scale tau^rate, with standard errors of `spread` times as much."""
    sizes, steps = np.array(sizes), len(sizes) - 1
    errors = {norm: scale * sizes**rate for norm, rate in RATES.items()}
    return sewave.Convergence(
        variable="tau",
        sizes=sizes,
        errors=errors,
        stderr={norm: spread * errors[norm] for norm in RATES},
        orders={norm: np.full(steps, rate) for norm, rate in RATES.items()},
        orders_stderr={norm: np.full(steps, spread / 2) for norm in RATES},
        fitted=RATES,
        fitted_stderr=dict.fromkeys(RATES, spread / 4),
        samples=8,
        seed=3,
        backend="ensemble",
        fallback=None,
    )


def test_text_puts_each_order_beside_the_papers():
    lines = [" ".join(line.split()) for line in text_table(study(), PAPER).splitlines()]
    assert lines[1:5] == [
        "u_l2 0.5 2.50e-01 +- 2.5e-02",
        "0.25 6.25e-02 +- 6.3e-03 2.000 +- 0.050 1.872",
        "0.125 1.56e-02 +- 1.6e-03 2.000 +- 0.050 1.577",
        "fitted 2.000 +- 0.025",
    ]
    assert lines[7] == "0.125 4.42e-02 +- 4.4e-03 1.500 +- 0.050"


def test_an_error_in_space_that_is_largest_at_the_first_step_is_marked():
    worst = {"u_l2": [7, 1, 7], "u_h1": [2, 2, 2], "v_l2": [7, 7, 7]}
    result = dataclasses.replace(study(), variable="h", worst_steps=worst)
    marked = [line for line in text_table(result, PAPER).splitlines() if "*" in line]
    assert len(marked) == 2
    assert "6.25e-02 +- 6.3e-03 *" in marked[0]
    assert "first step" in marked[1]
    assert latex_table(result, PAPER, "").count("*") == repr(result).count("*") == 2
    assert "*" not in text_table(dataclasses.replace(result, variable="tau"), PAPER)


def test_a_study_prints_its_table_and_is_saved_whole(tmp_path):
    result = dataclasses.replace(study(), worst_steps=dict.fromkeys(RATES, np.array([1, 2, 3])))
    lines = [" ".join(line.split()) for line in repr(result).splitlines()]
    assert lines[0] == "Convergence in time: 8 samples, seed 3"
    assert lines[4].startswith("0.25 0.0625 +- 0.0063 2.00 +- 0.05 0.125 +- 0.013 1.50 +- 0.05")
    assert "nan" not in repr(study(math.nan))
    result.save(tmp_path / "study.h5")
    np.testing.assert_equal(vars(sewave.load(tmp_path / "study.h5")), vars(result))


def test_an_error_that_one_sample_carries_is_warned_of():
    """One sample in n that holds all of the mean square gives a relative standard error of 1/2."""
    with pytest.warns(RuntimeWarning, match="a few samples carry the estimate of 'u_l2', 'u_h1'"):
        warn_of_doubts(dataclasses.replace(study(spread=0.5), samples=256), MPI.COMM_SELF)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for spread in (0.05, math.nan):
            warn_of_doubts(dataclasses.replace(study(spread), samples=256), MPI.COMM_SELF)


def test_csv_keeps_full_precision():
    result = study()
    rows = list(csv.DictReader(io.StringIO(csv_table(result, PAPER))))
    assert [float(row["tau"]) for row in rows] == [0.5, 0.25, 0.125]
    assert [float(row["u_h1"]) for row in rows] == result.errors["u_h1"].tolist()
    assert [float(row["u_h1_stderr"]) for row in rows] == result.stderr["u_h1"].tolist()
    assert [row["u_h1_order"] for row in rows] == ["", "1.5", "1.5"]
    assert [row["u_h1_paper_order"] for row in rows] == ["", "1.826", ""]


def test_latex_escapes_names():
    table = latex_table(study(), PAPER, r"50% of a_b & {c}\d")
    assert r"\caption{50\% of a\_b \& \{c\}\textbackslash{}d}" in table
    assert r"u\_l2 & 0.5 & 2.50e-01 $\pm$ 2.5e-02 &  &  \\" in table
    assert "_" not in table.replace(r"\_", "")
    assert {line.count("&") for line in table.splitlines() if line.endswith(r"\\")} == {4}


def test_one_sample_leaves_no_nan_in_any_file(tmp_path):
    result = study(spread=math.nan)
    add_result(tmp_path, "linear", "time", result)
    stored = json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)
    assert stored["time"]["u_l2"] == [0.25, 0.0625, 0.015625]
    assert stored["time"]["stderr"]["u_l2"] == [None] * 3
    tables = text_table(result, PAPER) + csv_table(result, PAPER) + latex_table(result, PAPER, "")
    assert "nan" not in tables


def test_studies_that_finish_together_all_stay(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda k: add_result(tmp_path, "linear", f"s{k}", study(scale=k)), range(8)))
    stored = read_results(tmp_path, "linear")
    assert [stored[f"s{k}"]["v_l2"][0] for k in range(8)] == [k / 2 for k in range(8)]


def test_a_full_disk_leaves_the_old_results(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    add_result(tmp_path, "linear", "time", study())
    before = read_results(tmp_path, "linear")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"results\.json: No space left"):
        add_result(tmp_path, "linear", "space", study())
    assert read_results(tmp_path, "linear") == before
    assert os.listdir(tmp_path) == ["results.json"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"time": ', "is not JSON"),
        ("[1]", "has format None"),
        ('{"format": "sewave results", "format_version": 2}', "has format_version 2"),
        ('{"format": "sewave results", "format_version": 1, "demo": "other"}', "has demo 'other'"),
    ],
)
def test_a_foreign_file_is_not_replaced(tmp_path, text, cause):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        add_result(tmp_path, "linear", "time", study())
    assert (tmp_path / "results.json").read_text() == text


def test_plot_has_error_bars_and_reference_slopes():
    result, ax = study(), Figure().subplots()
    assert sewave.plot.convergence(result, ax) is ax
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    for norm, (line, _, (bars,)) in zip(RATES, ax.containers, strict=True):
        assert line.get_ydata().tolist() == result.errors[norm].tolist()
        ends = np.array(bars.get_segments())[:, :, 1]
        np.testing.assert_allclose(ends, np.outer(result.errors[norm], [0.9, 1.1]))
    guides = [line for line in ax.lines if line.get_label().startswith(r"$\tau^")]
    slopes = [np.polyfit(*np.log(line.get_xydata()).T, 1)[0] for line in guides]
    np.testing.assert_allclose(slopes, [1.0, 1.5, 2.0])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1/2", "1/4", "1/8"]


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("result", [study(math.nan), study(scale=0.0), study(sizes=[0.3])])
def test_plot_takes_one_sample_no_error_or_one_size(result):
    ax = sewave.plot.convergence(result, Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert not any("nan" in text.get_text() for text in ax.get_legend().get_texts())
