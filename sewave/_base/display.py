"""Short summaries, as plain text and as HTML for notebooks."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

MOST_ROWS = 16
_MOST_DIGITS = 10  # a standard error beyond them is round-off


@dataclass(frozen=True)
class Table:
    """Rows of plain text under a heading for each column."""

    heading: Sequence[str]
    rows: Sequence[Sequence[object]]

    def cells(self) -> list[list[str]]:
        """Return the heading and the rows, of which only the first and last if they are many."""
        rows = [[_one_line(str(cell)) for cell in row] for row in [self.heading, *self.rows]]
        if (more := len(self.rows) - MOST_ROWS) > 1:
            gap = [f"... {more} more", *[""] * (len(self.heading) - 1)]
            rows = [*rows[:MOST_ROWS], gap, rows[-1]]
        return rows


@dataclass(frozen=True)
class Summary:
    """A title, and then lines of text and tables. Tables with no rows are left out."""

    title: str
    parts: Sequence[str | Table] = ()

    def text(self) -> str:
        lines = [self.title]
        for part in self.parts:
            if isinstance(part, str):
                lines.append(f"  {part}")
            elif part.rows:
                cells = part.cells()
                widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
                lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join(lines)

    def html(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            start = f'<{tag} style="text-align:left;padding-right:1em">'
            return "<tr>" + "".join(f"{start}{_escaped(c)}</{tag}>" for c in cells) + "</tr>"

        pieces = [f"<p><b>{_escaped(self.title)}</b></p>"]
        for part in self.parts:
            if isinstance(part, str):
                pieces.append(f"<p>{_escaped(part)}</p>")
            elif part.rows:
                heading, *rows = part.cells()
                body = "".join(row("td", cells) for cells in rows)
                pieces.append(
                    f"<table><thead>{row('th', heading)}</thead><tbody>{body}</tbody></table>"
                )
        # These classes keep MathJax from reading a user's dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'


class Summarised:
    """Prints as its `_summary`, in a notebook as tables."""

    def __init_subclass__(cls) -> None:
        # Set on each class, since `dataclass` would otherwise write its own.
        cls.__repr__ = vars(cls).get("__repr__", Summarised.__repr__)  # type: ignore[method-assign]

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def with_error(value: float, stderr: float, digits: int = 5) -> str:
    """Return "value +- stderr", or the value alone if there is no standard error."""
    error = f" +- {stderr:.2g}" if math.isfinite(stderr) else ""
    return rounded(value, stderr, digits) + error


def rounded(value: float, stderr: float, digits: int) -> str:
    """Return a value to these digits, or to more if its standard error is smaller than the last."""
    if 0 < stderr < abs(value) < math.inf:
        needed = 1 + math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr))
        digits = max(digits, min(needed, _MOST_DIGITS))
    return f"{value:.{digits}g}"


def counted(number: int, noun: str) -> str:
    """Return "1 sample" or "1,000 samples"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _one_line(text: str) -> str:
    return text if text.isprintable() else repr(text)


def _escaped(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")
