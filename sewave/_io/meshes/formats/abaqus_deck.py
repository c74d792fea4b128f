"""The keywords of an Abaqus or CalculiX input file, each with its lines of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sewave._io.meshes.formats.text import included, plain_text


class Keyword(NamedTuple):
    """A keyword line and its data. Names of keywords and options are in upper case, unspaced."""

    name: str
    options: dict[str, str]
    lines: list[str]
    in_assembly: bool  # in *ASSEMBLY, but in no *INSTANCE

    def option(self, name: str) -> str:
        """Return an option that must be there."""
        if not self.options.get(name):
            raise ValueError(f"a *{self.name} has no {name}=")
        return self.options[name]

    def words(self) -> list[str]:
        """Return all fields that are not blank."""
        return [field for line in self.lines for field in fields(line) if field]


def fields(line: str) -> list[str]:
    """Split a line at the commas that are not in quotes."""
    parts = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [part.strip().replace('"', "") for part in parts]


def read_deck(path: Path) -> list[Keyword]:
    """Return the keywords of a file and of those it includes."""
    deck: list[Keyword] = []
    in_assembly = False
    for line in _lines((path,)):
        if line.startswith("*"):
            name, options = _keyword(line)
            if name in ("ASSEMBLY", "ENDINSTANCE", "INSTANCE", "ENDASSEMBLY"):
                in_assembly = name in ("ASSEMBLY", "ENDINSTANCE")
            deck.append(Keyword(name, options, [], in_assembly))
        elif deck:
            deck[-1].lines.append(line)
    return deck


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    name, *options = fields(line[1:])
    pairs = [option.partition("=") for option in options if option]
    return _plain(name), {_plain(key): value.strip() for key, _, value in pairs}


def _plain(word: str) -> str:
    return "".join(word.split()).upper()


def _lines(parents: tuple[Path, ...]) -> Iterator[str]:
    text = plain_text(parents[-1].read_bytes())
    # A keyword line that ends in a comma goes on, if options follow.
    continued = r"(?im)^([ \t]*\*[a-z].*,)[ \t]*\n(?=[ \t]*(?:[a-z ]+=|generate\b|internal\b))"
    count = 1
    while count:
        text, count = re.subn(continued, r"\1", text)
    for line in map(str.strip, text.split("\n")):
        if not line or line.startswith("**"):
            continue
        name, options = _keyword(line) if line.startswith("*") else ("", {})
        if name != "INCLUDE":
            yield line
        if name in ("INCLUDE", "NODE", "ELEMENT", "NSET", "ELSET") and "INPUT" in options:
            yield from _lines((*parents, included(parents, options["INPUT"])))
