"""Columns of numbers in text, as spreadsheets and people write them."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from sewave._base.checks import Array
from sewave._io.records.clocks import DATE, STAMP

_GROUPING = " '\u00a0\u202f\u2019"
_NUMERIC = re.compile(rf"[-+]?[.,]?\d[\d.,{_GROUPING}]*([eEdD][-+]?\d+)?")
_STARTS_NUMERIC = re.compile(r"""[\s"',;|]*[-+]?[.,]?\d""")
_DATE_AND_TIME = re.compile(rf"\b({DATE}) +(?=\d\d?:\d\d:\d\d)")
_RULE = re.compile(r"[\W_]*[-=_*]{3}[\W_]*")
_MISSING = re.compile(r"[-+]?(nan|inf\w*)|n/?a|null|none|#[A-Z/0]+[!?]?|\?", re.I)


def text_lines(data: bytes) -> list[str]:
    """Return the lines of a text file in Unicode or any code page that extends ASCII.

    Which code page does not matter: numbers are the same in all, and a garbled unit is unknown.
    """
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive: save the record as CSV")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 4 * data.count(0) > len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").replace("\u2212", "-").rstrip("\x1a\0")
    if re.search("[\0-\x08]", text):
        raise ValueError(
            "it is not text. Read other formats with ObsPy, and pass the trace to sewave.Signal"
        )
    return re.split(r"\r*\n|\r", text)


@dataclass(frozen=True)
class Table:
    """The cells of a delimited file.

    Attributes:
        title: The lines above the numbers, headings included.
        headings: For each column of numbers, its heading's cells from top to bottom.
        columns: The cells of each such column.
        lines: The line of each row, counted from 1.
        delimiter: What separates the cells.
        stamps: The cells of a column of dates and times, if there is one.
        is_short: Whether the headings end before the rows do, so that they may be shifted.
    """

    title: list[str]
    headings: list[list[str]]
    columns: list[list[str]]
    lines: list[int]
    delimiter: str
    stamps: list[str]
    is_short: bool

    def block(self) -> Array:
        """Return all columns as numbers, down to row 2,000 or the first gap."""
        columns = [max((_read(cells[:2000], m) for m in ".,"), key=len) for cells in self.columns]
        rows = min(map(len, columns))
        return np.array([column[:rows] for column in columns]).T

    def numbers(self, columns: list[int], decimal: str | None) -> list[Array]:
        """Return some columns as numbers, with the one decimal mark that suits them all."""
        cells = [
            cell for row in zip(*(self.columns[k] for k in columns), strict=True) for cell in row
        ]
        readings = {mark: _read(cells, mark) for mark in decimal or ".,"}
        whole = [values for values in readings.values() if len(values) == len(cells)]
        if not whole and len(columns) > 1 and decimal is None:  # each may have a mark of its own
            return [self.numbers([k], None)[0] for k in columns]
        if not whole:
            bad = max(map(len, readings.values()))
            raise ValueError(
                f"line {self.lines[bad // len(columns)]} has {cells[bad]!r} where a number like "
                "the others should be"
            )
        if whole[0] != whole[-1] and (self.delimiter == ";" or any("," in c for c in cells)):
            bad = next(k for k, (a, b) in enumerate(zip(*whole, strict=True)) if a != b)
            raise ValueError(
                f"{cells[bad]!r} on line {self.lines[bad // len(columns)]} is ambiguous, as it may "
                "hold a decimal mark or a thousands separator: pass decimal='.' or decimal=','"
            )
        return list(np.reshape(whole[0], (-1, len(columns))).T)


def read_table(lines: list[str], decimal: str | None) -> Table:
    """Find the block of numbers among titles, headings, empty rows and closing remarks."""
    joined = [_DATE_AND_TIME.sub(r"\1T", line) for line in lines]
    is_stamped = 2 * sum(bool(STAMP.search(line)) for line in joined) > sum(
        bool(_STARTS_NUMERIC.match(line)) for line in lines
    )
    if is_stamped:  # make one word of each stamp, and of their heading
        lines = [re.sub(r"(?i)\b(date) +(time)\b", r"\1_\2", line) for line in joined]
    delimiter = _delimiter(lines, decimal)
    rows = {k: cells for k, line in enumerate(lines, 1) if any(cells := _cells(line, delimiter))}

    def is_numeric(text: str) -> bool:
        return bool(_NUMERIC.fullmatch(text) or (is_stamped and STAMP.fullmatch(text)))

    numeric = {
        k: tuple(i for i, c in enumerate(cells) if is_numeric(c)) for k, cells in rows.items()
    }
    patterns = Counter(pattern for pattern in numeric.values() if pattern)
    if not patterns:
        raise ValueError("it holds no rows of numbers")
    commonest = set(max(patterns, key=lambda pattern: (patterns[pattern], len(pattern))))
    # A column that is mostly empty still counts, so that another is not taken in its place.
    usual = max(
        filter(commonest.issubset, patterns),
        key=lambda pattern: (patterns[pattern] > 1, len(pattern)),
    )

    def cell(k: int, i: int) -> str:
        return rows[k][i] if i < len(rows[k]) else ""

    def is_data(k: int) -> bool:
        own = [cell(k, i) for i in usual]
        if numeric[k] == usual or usual[0] in numeric[k]:
            return True
        if set(usual) & set(numeric[k]):  # damaged, and not a remark such as "peak, 0.3"
            return all(
                not text or re.search(r"\d", text) or _MISSING.fullmatch(text) for text in own
            )
        return all(map(_MISSING.fullmatch, own))

    order = list(rows)
    start = next(n for n, k in enumerate(order) if set(usual) <= set(numeric[k]))
    while start and is_data(order[start - 1]) and len(rows[order[start - 1]]) > usual[-1]:
        start -= 1
    end = max(n for n, k in enumerate(order) if is_data(k)) + 1
    body = [k for k in order[start:end] if is_data(k) or not rows[k][0].startswith("#")]
    for k in body:
        if extra := set(numeric[k]).difference(usual):
            raise ValueError(f"line {k} has a number in column {min(extra)}, unlike the others")
    stamped = [i for i in usual if STAMP.fullmatch(cell(order[start], i))]
    stamps = [cell(k, stamped[0]) for k in body] if stamped else []
    if stamped:  # dates, as 05.03.2024, may stand beside the times, and look like numbers
        dated = [i for i in usual if re.fullmatch(r"\d\d?\.\d\d?\.\d+", cell(order[start], i))]
        usual = tuple(i for i in usual if i not in stamped + dated)
        before = [cell(k, stamped[0] - 1) if stamped[0] else "" for k in body]
        if re.fullmatch(DATE, before[0]):
            stamps = [f"{day}T{time}" for day, time in zip(before, stamps, strict=True)]
    if not usual:
        raise ValueError("it has a column of times, but none of values")
    columns = [[cell(k, i) for k in body] for i in usual]
    for column in columns:
        _check_no_count(column, body)

    above = [lines[k - 1] for k in order[:start] if not _RULE.fullmatch(lines[k - 1])]
    heads = [_headings(line, delimiter, len(rows[body[0]])) for line in above[-2:]]
    heads = [cells for cells in heads if sum(map(bool, cells)) >= min(2, len(usual))] or heads[-1:]
    if len(heads) == 2 and not _continues(*heads):
        del heads[0]
    if delimiter == " " and heads and len(heads[-1]) != len(rows[body[0]]):
        heads = []  # words cannot be matched to columns
    if heads and len(usual) > 1 and _is_sentence(heads[-1]):
        heads = []
    # Text in the last columns needs no heading, unless the first column may be R's row numbers.
    counts_rows = columns[0][:3] in (["0", "1", "2"], ["1", "2", "3"])
    width = _filled(rows[body[0]]) if counts_rows else usual[-1] + 1
    return Table(
        title=[" ".join(rows[k]) for k in order[:start]],
        headings=[[cells[i] for cells in heads if i < len(cells) and cells[i]] for i in usual],
        columns=columns,
        lines=body,
        delimiter=delimiter,
        stamps=stamps,
        is_short=0 < max(map(_filled, heads), default=0) < width,
    )


def _filled(cells: list[str]) -> int:
    """Return the width of a row, less the empty cells that a spreadsheet pads it with."""
    return max((i for i, cell in enumerate(cells, 1) if cell), default=0)


def _is_sentence(cells: list[str]) -> bool:
    """Tell a title from a row of headings."""
    return _filled(cells) == 1 and len(cells[0].split()) > 2


def _check_no_count(column: list[str], lines: list[int]) -> None:
    """Refuse a column whose first cells may be a bare header: the count, and perhaps the step."""
    if len(column) <= 10:
        return
    for k, cell in enumerate(column[:3]):
        counts = [str(len(column) - header) for header in range(k + 1, 4)]
        if cell in counts and all(abs(x) < int(cell) for x in _read(column[3:], ".")):
            raise ValueError(
                f"line {lines[k]} may give the number of values, and not one of them: start each "
                f"line of the header with #, or write {cell}.0 if it is a value"
            )


def _continues(names: list[str], below: list[str]) -> bool:
    """Tell whether the row under `names` holds their units, and not names of its own."""
    return len(names) == len(below) and all(
        len(cell) < 4 or re.fullmatch(r"[(\[].*[)\]]|\S*/\S*|m?sec\w*", cell, re.I)
        for cell in below
    )


def _delimiter(lines: list[str], decimal: str | None) -> str:
    data = [line.strip() for line in lines if _STARTS_NUMERIC.match(line)]

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in data) > len(data)

    for delimiter in ";|":
        if usual(re.escape(delimiter)):
            return delimiter
    if usual(r'",|,"|,\s'):
        return ","
    if usual(r"^[^\t]+\t[^\t]+(\t[^\t]+)*$") or (usual("\t") and not usual(r"\t[-+.\d]")):
        return "\t"
    if usual(r"\d\s+[-+.,\d]*\d") and not usual(r"\.\d*\s*,"):
        return " "
    return "," if usual(",") and decimal != "," else ";"


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip().strip("'") for cell in cells]


def _headings(line: str, delimiter: str, width: int) -> list[str]:
    line = re.sub(r"^\s*(#|%|//)\s*(?=[^\W\d])", "", line)
    if delimiter != " ":
        cells = _cells(line, delimiter)
        with_units = re.findall(r"[^()\[\]]+[(\[].*?[)\]]", line)
        if len(cells) == 1 and len(with_units) == width:  # typed with spaces above tabs
            return [cell.strip() for cell in with_units]
        return cells
    for gap in r"\s{2,}|\t", r"(?<=[)\]])\s+":  # a heading may have several words
        if len(cells := re.split(gap, line.strip())) == width:
            return cells
    return re.findall(r'[^\s"(\[]+(?:\s*[(\[].*?[)\]])?|[(\[].*?[)\]]', line)


def _read(cells: list[str], mark: str) -> list[float]:
    """Return the cells as numbers with this decimal mark, up to the first that is not one."""
    separators = _GROUPING + ("," if mark == "." else ".")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{separators}]\d{{3}})+)"
    number = re.compile(rf"[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eEdD][-+]?\d+)?")
    plain = str.maketrans(mark + "dD", ".ee", separators)
    values = []
    for cell in cells:
        if not number.fullmatch(cell):
            break
        values.append(float(cell.translate(plain)))
    return values
