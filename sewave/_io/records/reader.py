"""Recorded motions and loads, from PEER files and delimited text."""

import os
import re
from pathlib import Path

import numpy as np

from sewave._base.checks import Array, integer, one_of, positive
from sewave._io.records.delimited import Table, read_table, text_lines
from sewave._io.records.units import (
    factor_in_title,
    other_time_unit,
    time_scale,
    unit_in_heading,
    unit_in_title,
    value_scale,
)
from sewave._noise.signals import Signal

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[ED][-+]?\d+)?"
_PEER_COUNTS = (
    re.compile(rf"\s*NPTS\s*=\s*(\d+)[\s,]*DT\s*=\s*({_NUMBER})\s*(?:SEC|S\b|,(?!\d)|$)", re.I),
    re.compile(rf"\s*(\d+)[\s,]+({_NUMBER})\s+NPTS\s*,\s*DT", re.I),
)
_PEER_VALUES = re.compile(rf"(?:(?:\s+[-+]?|[-+]){_NUMBER})*\s*", re.I)
_TIME = re.compile(r"(?<![^\W_])(time|zeit|temps|tiempo|tempo|tijd|tid|czas)|^t(?![^\W_])", re.I)
_WRAPPED = "If the values run on from row to row, put one on each line"
_UNITS = "such as 'g', 'm/s^2' or 'cm/s^2', or a number to multiply the values by"


def read_record(
    path: str | os.PathLike[str],
    *,
    units: str | float | None = None,
    dt: float | None = None,
    column: int | str | None = None,
    decimal: str | None = None,
) -> Signal:
    """Read a PEER file (AT2, VT2, DT2) or delimited text as a `Signal` in SI units. Local.

    The options are needed only where the file does not say, and the error then names the one.

    Args:
        path: The file. Its content tells the format.
        units: Of the values, such as "g" or "cm/s^2", which a header must not contradict. A
            number multiplies the values, whatever the header says.
        dt: The seconds between values, for a file with no column of times.
        column: Which of several columns holds the values: its heading, or its place among the
            columns of numbers, from 0.
        decimal: "." or ",".

    Raises:
        ValueError: If the file is damaged or ambiguous, or lacks its units or times.
    """
    dt = None if dt is None else positive("dt", dt)
    decimal = None if decimal is None else one_of("decimal", decimal, (".", ","))
    data = Path(path).read_bytes()
    try:
        lines = text_lines(data)
        peer = _read_peer(lines, dt)
        times, values, stated = peer or _read_columns(
            read_table(lines, decimal), dt, column, decimal
        )
        return Signal(times, values * _scale(stated, units))
    except ValueError as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error}") from None


def _scale(stated: str | None, units: str | float | None) -> float:
    """Return the factor to SI, from the file's unit and the caller's."""
    own = None if stated is None else value_scale(stated)
    if units is None:
        if own is None:
            fault = "gives no units" if stated is None else f"gives the unknown units {stated!r}"
            raise ValueError(f"its header {fault}: pass units=, {_UNITS}")
        return own
    if not isinstance(units, str):
        return positive("units", units)
    if (given := value_scale(units)) is None:
        raise ValueError(f"units={units!r} is not known: pass a name {_UNITS}")
    if own not in (None, given):
        raise ValueError(
            f"its header says {stated!r}, but units={units!r}. To overrule the header, pass a "
            "number to multiply the values by"
        )
    return given


def _read_peer(lines: list[str], dt: float | None) -> tuple[Array, Array, str | None] | None:
    """Return the times, values and units, or None if no line gives NPTS and DT."""
    headers = (
        (k, found)
        for k, line in enumerate(lines[:50], 1)
        for pattern in _PEER_COUNTS
        if (found := pattern.match(line))
    )
    if (header := next(headers, None)) is None:
        return None
    last, found = header
    count, step = int(found[1]), _fortran(found[2])
    if dt is not None and not np.isclose(dt, step, atol=0):
        raise ValueError(f"its header says DT = {step:g}, but dt={dt:g}")
    values: list[float] = []
    for k, line in enumerate(lines[last:], last + 1):
        if _PEER_VALUES.fullmatch(" " + line):
            values += map(_fortran, re.findall(rf"[-+]?{_NUMBER}", line, re.I))
        elif len(values) < count:
            raise ValueError(f"line {k} should hold numbers only, but is {line.strip()[:80]!r}")
    if len(values) < count or any(values[count:]):  # zeros may fill the last line
        raise ValueError(f"its header says NPTS = {count}, but it holds {len(values)} values")
    return (
        step * np.arange(count, dtype=np.float64),
        np.array(values[:count]),
        unit_in_title(lines[:last]),
    )


def _fortran(number: str) -> float:
    return float(number.upper().replace("D", "E"))


def _read_columns(
    table: Table, dt: float | None, column: int | str | None, decimal: str | None
) -> tuple[Array, Array, str | None]:
    """Return the times, values and units of a table."""
    units = [unit_in_heading(cells) for cells in table.headings]
    named = _named_time(table, units)
    clock = named
    if named is None and dt is None:
        if len(units) == 1 or value_scale(units[0] or "") or column == 0:
            raise ValueError("it has no column of times: pass dt=, the seconds between values")
        clock = 0
    chosen = _value_column(table, clock, column)
    own, overall = units[chosen], unit_in_title(table.title)
    in_g = value_scale(overall or "") == value_scale("g")
    if in_g and re.match(r"vel|dis", " ".join(table.headings[chosen]), re.I):
        overall = None  # the title speaks of another column
    stated = factor_in_title(table.title) or own or overall
    if own and overall and value_scale(overall) not in (None, value_scale(own)):
        stated = f"{own} or {overall}"
    if clock is None:
        assert dt is not None
        if (gaps := np.flatnonzero(np.diff(table.lines) != np.diff(table.lines[:2]))).size:
            raise ValueError(f"a value may be missing after line {table.lines[gaps[0]]}")
        if table.columns[-1][-1] == "" and all(table.columns[-1][:-1]) and not table.headings[-1]:
            raise ValueError(f"its last row is shorter than the others. {_WRAPPED}")
        (values,) = table.numbers([chosen], decimal)
        return dt * np.arange(len(values), dtype=np.float64), values, stated

    if re.match(r"period|freq", heading := " ".join(table.headings[clock]), re.I):
        raise ValueError(f"it holds a spectrum, by its heading {heading!r}, and no record in time")
    times, values = table.numbers([clock, chosen], decimal)
    if (back := np.flatnonzero(np.diff(times) <= 0)).size:
        raise ValueError(
            f"the times must increase, but {times[back[0] + 1]:g} on line "
            f"{table.lines[back[0] + 1]} follows {times[back[0]]:g}. If the file has no times, "
            "pass dt=, and decimal=',' if it has decimal commas"
        )
    if named is None and np.all(times == times.round()):
        raise ValueError(
            "its first column may count the rows or hold times: head it 'time (s)', or pass dt= "
            "and column="
        )
    words = [*table.title, *(f"({cell})" for cell in table.headings[clock])]
    if units[clock] is None and (mentioned := other_time_unit(words)):
        raise ValueError(
            f"its title mentions {mentioned!r}, but its times have no known units: head them "
            "'time (s)', or likewise with ms, µs, min or h"
        )
    seconds = time_scale(units[clock] or "s")
    if seconds is None:
        raise ValueError(f"its times have the unknown units {units[clock]!r}: head them 'time (s)'")
    times = times * seconds
    if dt is not None and not np.allclose(np.diff(times), dt, rtol=1e-3, atol=0):
        raise ValueError(f"it has times of its own, which are not dt={dt:g} apart: leave dt out")
    return times, values, stated


def _named_time(table: Table, units: list[str | None]) -> int | None:
    """Return the column whose heading says that it holds times: by its unit, or else its name."""
    by_unit = [k for k, unit in enumerate(units) if time_scale(unit or "")]
    by_name = [
        k
        for k, cells in enumerate(table.headings)
        if _TIME.search(" ".join(cells))
        and not re.search(r"step|index|history|series", " ".join(cells), re.I)
        and not value_scale(units[k] or "")
    ]
    found = by_unit or by_name
    if len(found) > 1:
        raise ValueError("it has several columns of times: keep one record to a file")
    if found and len(units) == 1:
        raise ValueError("it has a column of times, but none of values")
    return found[0] if found else None


def _value_column(table: Table, clock: int | None, column: int | str | None) -> int:
    names = {k: " ".join(cells) for k, cells in enumerate(table.headings) if k != clock}
    if column is None:
        found = list(names)
    elif isinstance(column, str):
        found = [
            k
            for k, name in names.items()
            if column in (name, *table.headings[k], re.split(r"\s*[(\[]", name)[0])
        ]
    else:
        found = [k for k in names if k == integer("column", column, 0)]
    if len(found) != 1:
        fault = "has several columns of values" if column is None else f"has no column {column!r}"
        choices = ", ".join(f"{k} ({name!r})" if name else str(k) for k, name in names.items())
        hint = ", or decimal=',' if its commas are decimal marks" * (table.delimiter == ",")
        hint += f". {_WRAPPED}" * (clock is None and column is None)
        raise ValueError(f"it {fault}: pass column= one of {choices}{hint}")
    return found[0]
