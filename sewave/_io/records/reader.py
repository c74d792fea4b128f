"""Recorded motions and loads, from PEER and K-NET files and delimited text."""

import os
import re
from pathlib import Path

import numpy as np

from sewave._base.checks import Array, integer, one_of, positive
from sewave._base.errors import warn_of_input
from sewave._io.records.clocks import from_zero, is_clock, stamp_seconds, unix_tick
from sewave._io.records.delimited import Table, read_table, text_lines
from sewave._io.records.strong_motion import Series, read_strong_motion
from sewave._io.records.units import (
    factor_in_title,
    motion_order,
    other_time_unit,
    time_scale,
    unit_in_heading,
    unit_in_title,
    value_scale,
)
from sewave._io.records.wrapped import WRAPPED, check_not_wrapped, doubt_wrapped
from sewave._noise.recorded import RecordedMotion
from sewave._noise.signals import Signal

_TIME = re.compile(r"(?<![^\W_])(time|zeit|temps|tiempo|tempo|tijd|tid|czas)|^t(?![^\W_])", re.I)
_HEAD_THEM = "head them 'time (s)', or likewise with ms, µs, min or h"
_MANY_ROWS = 50  # more than a table that was typed in whole seconds is likely to have
_UNITS = "such as 'g', 'm/s^2' or 'cm/s^2', or a number to multiply the values by"


def read_record(
    path: str | os.PathLike[str],
    *,
    units: str | float | None = None,
    dt: float | None = None,
    column: int | str | None = None,
    decimal: str | None = None,
) -> Signal:
    """Read a PEER file, a K-NET file or delimited text as a `Signal` in SI units. Local.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "record.csv")
        ...     _ = file.write_text("time (ms),acc (gal)\\n0,0\\n500,50\\n1000,0")
        ...     sewave.read_record(file)(0.25)
        0.25

    The options are needed only where the file does not say, and the error then names the one.
    Times from a logger's clock are shifted to start at 0.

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
        series = read_strong_motion(lines, dt)
        series = series or _read_columns(read_table(lines, decimal), dt, column, decimal)
        values = series.values * _scale(series, units)
        order = motion_order(units if isinstance(units, str) else series.unit, series.label)
        if order is None:
            return Signal(series.times, values)
        return RecordedMotion(series.times, values, order)
    except ValueError as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error}") from None


def _scale(series: Series, units: str | float | None) -> float:
    """Return the factor to SI, from the file's unit and the caller's."""
    stated = series.unit
    own = None if stated is None else value_scale(stated)
    if units is None:
        if own is None:
            fault = "gives no units" if stated is None else f"gives the unknown units {stated!r}"
            raise ValueError(f"its header {fault}: pass units=, {_UNITS}")
        return own * series.factor
    if not isinstance(units, str):
        return positive("units", units)
    if (given := value_scale(units)) is None:
        raise ValueError(f"units={units!r} is not known: pass a name {_UNITS}")
    if own not in (None, given):
        raise ValueError(
            f"its header says {stated!r}, but units={units!r}. To overrule the header, pass a "
            "number to multiply the values by"
        )
    return given * series.factor


def _read_columns(
    table: Table, dt: float | None, column: int | str | None, decimal: str | None
) -> Series:
    """Find the times, the values and their unit in a table."""
    units = [unit_in_heading(cells) for cells in table.headings]
    named = _named_time(table, units)
    stamped = bool(table.stamps) and named is None and dt is None
    has_units = [bool(value_scale(unit or "")) for unit in units]
    uses_names = isinstance(column, str) or any(has_units) or (named is not None and len(units) > 2)
    if table.is_short and uses_names:
        raise ValueError(
            "its header has fewer names than its rows have columns, so the names may be shifted: "
            "name every column, a column of row numbers too"
        )
    is_bare = not (isinstance(column, str) or sum(has_units) > 1 or named is not None or stamped)
    if is_bare:
        check_not_wrapped(table, has_times=dt is None)
    clock = named
    if named is None and dt is None and not stamped:
        if len(units) == 1 or has_units[0] or column == 0:
            raise ValueError("it has no column of times: pass dt=, the seconds between values")
        clock = 0
    chosen = _value_column(table, clock, column)
    label = " ".join(table.headings[chosen])
    unit = _stated_unit(table.title, label, units[chosen])

    if clock is not None:
        times, values = table.numbers([clock, chosen], decimal)
        times = _seconds(table, clock, times, units[clock], is_named=named is not None)
        if dt is not None and not np.allclose(np.diff(times), dt, rtol=1e-3, atol=0):
            raise ValueError(
                f"it has times of its own, which are not dt={dt:g} apart: leave dt out"
            )
        return Series(times, values, unit, label)
    (values,) = table.numbers([chosen], decimal)
    if dt is None:
        times = stamp_seconds(table.stamps, table.lines)
        _check_increasing(times, table.lines, table.stamps)
        return Series(times, values, unit, label)
    if (gaps := np.flatnonzero(np.diff(table.lines) != np.diff(table.lines[:2]))).size:
        raise ValueError(f"a value may be missing after line {table.lines[gaps[0]]}")
    if is_bare and not label:
        doubt_wrapped(table)
    return Series(dt * np.arange(len(values), dtype=np.float64), values, unit, label)


def _stated_unit(title: list[str], heading: str, own: str | None) -> str | None:
    """Return what the title and a column's heading, whose unit is `own`, say between them."""
    overall = unit_in_title(title)
    in_g = value_scale(overall or "") == value_scale("g")
    if in_g and re.match(r"vel|dis", heading, re.I):
        overall = None  # the title speaks of another column
    if own and overall and value_scale(overall) not in (None, value_scale(own)):
        return f"{own} or {overall}"
    return factor_in_title(title) or own or overall


def _seconds(table: Table, clock: int, times: Array, unit: str | None, is_named: bool) -> Array:
    """Return a column of times in seconds, and from 0 if they are those of a logger's clock."""
    if re.match(r"period|freq", heading := " ".join(table.headings[clock]), re.I):
        raise ValueError(f"it holds a spectrum, by its heading {heading!r}, and no record in time")
    _check_increasing(times, table.lines, table.columns[clock])
    tick, unix = time_scale(unit or "s"), unix_tick(times)
    if unix is not None and unix < 1:  # no other clock counts so high
        if unit is not None and tick == 1:
            raise ValueError(
                f"its times are headed {unit!r}, but {table.columns[clock][0]} looks like Unix "
                f"time in milliseconds or less: {_HEAD_THEM}"
            )
        if unit is None or tick is None:
            return from_zero(times) * unix
    is_whole = bool(np.all(times == times.round()))
    if is_whole and not is_named:
        raise ValueError(
            "its first column may count the rows or hold times: head it 'time (s)', or pass dt= "
            "and column="
        )
    words = [*table.title, *(f"({cell})" for cell in table.headings[clock])]
    if unit is None and (mentioned := other_time_unit(words)):
        raise ValueError(
            f"its title mentions {mentioned!r}, but its times have no known units: {_HEAD_THEM}"
        )
    if tick is None:
        raise ValueError(f"its times have the unknown units {unit!r}: {_HEAD_THEM}")
    if not is_clock(times, tick):
        if unit is None and is_whole and len(times) >= _MANY_ROWS:
            warn_of_input(
                f"the times under {heading!r} are whole numbers with no unit, and are taken as "
                f"seconds, though a logger may count milliseconds: {_HEAD_THEM}"
            )
        return times * tick
    # With no unit, only Unix seconds are sure. Whole numbers may count milliseconds since the
    # logger was switched on, and tiny steps may be a spreadsheet's days.
    step = np.diff(times).min()
    is_sure = (step == 1 or not is_whole) if unix else (not is_whole and step > 1e-9 * times[0])
    if unit is None and not is_sure:
        raise ValueError(
            f"its times start at {table.columns[clock][0]}, which may be seconds, milliseconds or "
            f"days on a logger's clock: {_HEAD_THEM}"
        )
    return from_zero(times) * tick


def _check_increasing(times: Array, lines: list[int], cells: list[str]) -> None:
    if (back := np.flatnonzero(np.diff(times) <= 0)).size:
        k = back[0]
        raise ValueError(
            f"the times must increase, but {cells[k + 1]} on line {lines[k + 1]} follows "
            f"{cells[k]}. If the file has no times, or too coarse ones, pass dt=, and decimal=',' "
            "if it has decimal commas"
        )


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
        hint += f". {WRAPPED}" * (clock is None and column is None)
        raise ValueError(f"it {fault}: pass column= one of {choices}{hint}")
    return found[0]
