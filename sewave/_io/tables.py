"""A study's errors and orders as plain text, CSV and LaTeX, beside published ones."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sewave._studies.errors import Convergence, Curve, notes, strong_curves, weak_curves

# Values for each norm, such as the orders between successive sizes. They may stop short.
Published = Mapping[str, Sequence[float]]

_ESCAPES = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


class _Row(NamedTuple):
    """One curve at one size. An order belongs to the finer of its sizes."""

    error: float
    stderr: float
    order: float
    order_stderr: float
    paper_order: float
    paper_error: float


def text_table(result: Convergence, paper: Published, errors: Published | None = None) -> str:
    """Return a block for each norm and observable, with standard errors and the fitted order."""
    width = max(len(curve.name) + 2 for curve in _curves(result))

    def line(name: str, size: str, error: str, order: str, *published: str) -> str:
        last = "".join(f"{cell:16}" for cell in published)
        return f"{name:{width}}{size:>11}  {error:22}{order:18}{last}".rstrip()

    heading = ["paper's order" * bool(paper), "paper's error" * bool(errors)]
    lines = [line("", result.variable, "error", "order", *heading)]
    for curve in _curves(result):
        lines += [line(*cells) for cells in _cells(result, curve, paper, errors, " +- ")]
        fitted = _pair(curve.fitted, curve.fitted_stderr, ".3f", ".3f", " +- ")
        lines.append(line("", "fitted", "", fitted))
    return "\n".join(lines + notes(result))


def csv_table(result: Convergence, paper: Published, errors: Published | None = None) -> str:
    """Return a row for each size, in full precision. A value that does not exist is empty."""
    endings = ["", "_stderr", "_order", "_order_stderr", "_paper_order"]
    endings += ["_paper_error"] * bool(errors)
    curves, text = _curves(result), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([result.variable, *(curve.name + end for curve in curves for end in endings)])
    blocks = [_rows(curve, paper, errors) for curve in curves]
    for size, *rows in zip(result.sizes, *blocks, strict=True):
        values = [size, *(value for row in rows for value in row[: len(endings)])]
        writer.writerow([float(value) if math.isfinite(value) else "" for value in values])
    return text.getvalue()


def latex_table(
    result: Convergence, paper: Published, caption: str, errors: Published | None = None
) -> str:
    """Return a table environment that needs no package. `caption` is plain text."""
    symbol = r"$\tau$" if result.variable == "tau" else "$h$"
    heading = ["norm", symbol, "error", "order", "paper", *["paper's error"] * bool(errors)]
    caption = " ".join([caption, *notes(result)]).translate(_ESCAPES)
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"]
    lines += [rf"\begin{{tabular}}{{ll{'c' * (len(heading) - 2)}}}", r"\hline"]
    lines.append(" & ".join(heading) + r" \\")
    for curve in _curves(result):
        lines.append(r"\hline")
        for cells in _cells(result, curve, paper, errors, " \0 "):
            escaped = " & ".join(cell.translate(_ESCAPES) for cell in cells[: len(heading)])
            lines.append(escaped.replace("\0", r"$\pm$") + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def _curves(result: Convergence) -> list[Curve]:
    return strong_curves(result) + weak_curves(result)


def _rows(curve: Curve, paper: Published, errors: Published | None) -> Iterator[_Row]:
    def entry(values: Sequence[float], k: int) -> float:
        return values[k] if 0 <= k < len(values) else math.nan

    orders = curve.orders.tolist(), curve.orders_stderr.tolist(), paper.get(curve.name, ())
    for k, (error, stderr) in enumerate(zip(curve.errors, curve.stderr, strict=True)):
        order, order_stderr, paper_order = (entry(values, k - 1) for values in orders)
        paper_error = entry((errors or {}).get(curve.name, ()), k)
        yield _Row(error, stderr, order, order_stderr, paper_order, paper_error)


def _cells(
    result: Convergence, curve: Curve, paper: Published, errors: Published | None, sign: str
) -> Iterator[list[str]]:
    """Yield the name, the size, the error and the order, and the paper's order and error."""
    style = ".3e" if errors else ".2e"  # as many digits as the paper has
    for k, row in enumerate(_rows(curve, paper, errors)):
        yield [
            "" if k else curve.name,
            f"{result.sizes[k]:.6g}",
            _pair(row.error, row.stderr, style, ".1e", sign) + curve.marks[k],
            _pair(row.order, row.order_stderr, ".3f", ".3f", sign),
            _pair(row.paper_order, math.nan, ".3f", "", sign),
            _pair(row.paper_error, math.nan, style, "", sign),
        ]


def _pair(value: float, stderr: float, style: str, stderr_style: str, sign: str) -> str:
    if not math.isfinite(value):
        return ""
    return f"{value:{style}}" + (f"{sign}{stderr:{stderr_style}}" if math.isfinite(stderr) else "")
