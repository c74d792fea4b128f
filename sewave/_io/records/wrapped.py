"""Noticing a table that is really one series, which runs on from row to row."""

import re

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import warn_of_input
from sewave._io.records.delimited import Table

WRAPPED = "If the values run on from row to row, put one on each line"
_COUNT = re.compile(r"npts|\bnp?\b|points|pts|samples|values|count|number|length", re.I)


def check_not_wrapped(table: Table, has_times: bool) -> None:
    """Refuse columns with no names, if taking one of them would keep a part of one series."""
    if len(table.columns) < 2:
        return
    block = table.block()
    rows, width = len(table.lines), len(table.columns)
    counts = {
        int(n) for line in filter(_COUNT.search, table.title) for n in re.findall(r"\d+", line)
    }
    fault = None
    if table.columns[-1][-1] == "" and all(table.columns[-1][:-1]) and not has_times:
        fault = "its last row is shorter than the others"
    elif rows * width in counts and rows not in counts and not has_times:
        fault = f"its title counts {rows * width} values, which is all its columns together"
    elif width % 2 == 0 and width > 2 and len(block) > 1 and _rises(block[:, ::2].ravel()):
        fault = "each row seems to hold several pairs of a time and a value"
    elif _runs_on(block) or (has_times and _runs_on(block[:, 1:])):
        fault = "each row seems to go on where the one above ends"
    if fault:
        raise ValueError(f"{fault}. {WRAPPED}. If each column is a series, head it, as 'NS (g)'")


def doubt_wrapped(table: Table) -> None:
    """Warn of many bare columns: a rough series that wraps looks just the same."""
    if len(table.columns) >= 4:
        warn_of_input(
            f"one of {len(table.columns)} columns with no headings and no times is read as a whole "
            f"record. {WRAPPED}. If each column is a series, head it, as 'NS (g)'"
        )


def _rises(x: Array) -> bool:
    """Tell whether numbers rise in even steps, as the times of a record do."""
    steps = np.diff(x)
    return bool(steps.min() > 0 and steps.max() < 10 * steps.min())


def _runs_on(block: Array) -> bool:
    """Tell whether each value is nearer to the next in reading order than to the one below it."""
    if len(block) < 8 or block.shape[1] < 2:
        return False
    down = np.abs(np.diff(block, axis=0)).mean(axis=0).min()
    along = np.abs(np.diff(block, axis=1)).mean(axis=0).max()
    # Sensors side by side are alike too, but then the end of a row does not lead to the next.
    around = np.abs(block[1:, 0] - block[:-1, -1]).mean()
    return bool(max(along, around) < 0.7 * down)
