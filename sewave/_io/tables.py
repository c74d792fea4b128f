"""A study's errors and orders as plain text, CSV and LaTeX, beside published orders."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence

from sewave._studies.errors import (
    FIRST_STEP,
    NORMS,
    Convergence,
    at_first_step,
    norms_at_first_step,
)

# For each norm, the orders between successive sizes. They may stop short of the study's.
Orders = Mapping[str, Sequence[float]]

_COLUMNS = ("", "_stderr", "_order", "_order_stderr", "_paper_order")
_ESCAPES = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def text_table(result: Convergence, paper: Orders) -> str:
    """Return a block for each norm, with standard errors and the fitted order."""
    lines = [
        f"{'':6}{result.variable:>11}  {'error':22}{'order':18}" + "paper's order" * bool(paper)
    ]
    for norm in NORMS:
        for k, row in enumerate(_rows(result, paper, norm)):
            error, order, published = _cells(row, " +- ")
            error += " *" * at_first_step(result, norm, k)
            size = f"{result.sizes[k]:.6g}"
            lines.append(f"{'' if k else norm:6}{size:>11}  {error:22}{order:18}{published}")
        fitted = _pair(result.fitted[norm], result.fitted_stderr[norm], ".3f", ".3f", " +- ")
        lines.append(f"{'':6}{'fitted':>11}  {'':22}{fitted}")
    return "\n".join(line.rstrip() for line in lines + _notes(result))


def csv_table(result: Convergence, paper: Orders) -> str:
    """Return a row for each size, in full precision. A value that does not exist is empty."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([result.variable, *(norm + column for norm in NORMS for column in _COLUMNS)])
    for size, *rows in zip(result.sizes, *(_rows(result, paper, n) for n in NORMS), strict=True):
        values = [size, *(value for row in rows for value in row)]
        writer.writerow([float(value) if math.isfinite(value) else "" for value in values])
    return text.getvalue()


def latex_table(result: Convergence, paper: Orders, caption: str) -> str:
    """Return a table environment that needs no package. `caption` is plain text."""
    symbol = r"\tau" if result.variable == "tau" else "h"
    caption = " ".join([caption, *_notes(result)])
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{caption.translate(_ESCAPES)}}}"]
    lines += [
        r"\begin{tabular}{llccc}",
        r"\hline",
        rf"norm & ${symbol}$ & error & order & paper \\",
    ]
    for norm in NORMS:
        lines.append(r"\hline")
        for k, row in enumerate(_rows(result, paper, norm)):
            name = "" if k else norm.translate(_ESCAPES)
            cells = [name, f"{result.sizes[k]:.6g}", *_cells(row, r" $\pm$ ")]
            cells[2] += " *" * at_first_step(result, norm, k)
            lines.append(" & ".join(cells) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def _notes(result: Convergence) -> list[str]:
    return [FIRST_STEP] if norms_at_first_step(result) else []


def _rows(result: Convergence, paper: Orders, norm: str) -> Iterator[Sequence[float]]:
    """Yield the values of `_COLUMNS` at each size. An order belongs to the finer of its sizes."""
    orders = (result.orders[norm], result.orders_stderr[norm], paper.get(norm, ()))
    for k, error in enumerate(zip(result.errors[norm], result.stderr[norm], strict=True)):
        yield (*error, *(values[k - 1] if 0 < k <= len(values) else math.nan for values in orders))


def _cells(row: Sequence[float], sign: str) -> tuple[str, str, str]:
    error, stderr, order, order_stderr, published = row
    return (
        _pair(error, stderr, ".2e", ".1e", sign),
        _pair(order, order_stderr, ".3f", ".3f", sign),
        _pair(published, math.nan, ".3f", "", sign),
    )


def _pair(value: float, stderr: float, style: str, stderr_style: str, sign: str) -> str:
    if not math.isfinite(value):
        return ""
    return f"{value:{style}}" + (f"{sign}{stderr:{stderr_style}}" if math.isfinite(stderr) else "")
