"""The keywords of an Abaqus or CalculiX input file, each with its lines of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sewave._io.meshes.formats.text import included, plain_text

STRIDE = 2**40  # above any number of a node or an element
# With no comma before its first option, a keyword would pass for an unknown one, and be skipped.
_LOST_COMMA = re.compile(r"^(\*\s*[a-z]+)\s+(?=[a-z]+\s*=)", re.IGNORECASE)


class Keyword(NamedTuple):
    """A keyword line and its data. Names of keywords and options are in upper case, unspaced."""

    name: str
    options: dict[str, str]
    lines: list[str]
    instance: int | None = 0  # the one that it belongs to, or None for the assembly itself

    def option(self, name: str) -> str:
        """Return an option that must be there."""
        if not self.options.get(name):
            raise ValueError(f"a *{self.name} has no {name}=")
        return self.options[name]

    @property
    def offset(self) -> int:
        """What is added to its numbers of nodes and elements, to keep the instances apart."""
        return (self.instance or 0) * STRIDE

    def words(self) -> list[str]:
        """Return all fields that are not blank."""
        return [field for line in self.lines for field in fields(line) if field]


def fields(line: str) -> list[str]:
    """Split a line at the commas that are not in quotes."""
    parts = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [part.strip().replace('"', "") for part in parts]


def read_deck(path: Path) -> list[Keyword]:
    """Return the keywords of a file and of those it includes, instance by instance.

    Each *INSTANCE is followed by a copy of its part. A deck with none counts as one instance.
    """
    deck: list[Keyword] = []
    for line in _lines((path,)):
        if line.startswith("*"):
            deck.append(Keyword(*_keyword(line), []))
        elif deck:
            deck[-1].lines.append(line)
    parts, deck = _cut(deck, "PART")
    instances, deck = _cut(deck, "INSTANCE")
    assemblies, outside = _cut(deck, "ASSEMBLY")
    if (parts or instances) and any(k.name == "SYSTEM" and k.lines for k in outside):
        raise ValueError("it has a *SYSTEM outside its parts: move it into those that it is for")
    if not instances and len(parts) > 1:
        raise ValueError(f"it has {len(parts)} parts, but no *INSTANCE that places them")
    bodies = [_with_part(instance, parts) for instance in instances] or parts
    deck = [k._replace(instance=index) for index, body in enumerate(bodies) for k in body]
    deck += [k._replace(instance=None) for assembly in assemblies for k in assembly]
    return deck + [k._replace(instance=None if len(bodies) > 1 else 0) for k in outside]


def _cut(deck: list[Keyword], name: str) -> tuple[list[list[Keyword]], list[Keyword]]:
    """Return each run of keywords from *NAME to *END NAME, and the keywords in none."""
    runs: list[list[Keyword]] = []
    rest: list[Keyword] = []
    current = rest
    for keyword in deck:
        if keyword.name == name:
            if current is not rest:
                break
            current = []
            runs.append(current)
        current.append(keyword)
        if keyword.name == f"END{name}":
            current = rest
    if current is not rest:
        raise ValueError(f"it is truncated: *{name} has no *END {name}")
    return runs, rest


def _with_part(instance: list[Keyword], parts: list[list[Keyword]]) -> list[Keyword]:
    """Put its part's keywords into an instance. The mesh may stand in either."""
    head, *own = instance
    name = head.options.get("PART", "")
    found = [part for part in parts if part[0].options.get("NAME", "").upper() == name.upper()]
    has_mesh = any(keyword.name == "ELEMENT" for keyword in own)
    if len(found) > 1 or not (found or has_mesh):
        raise ValueError(f"an *INSTANCE names the part {name!r}, which it has {len(found)} times")
    return [head, *(found[0] if found else []), *own]


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    name, *options = fields(_LOST_COMMA.sub(r"\1,", line)[1:])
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
        if name.startswith("INCLUDE") and not (name == "INCLUDE" and options.get("INPUT")):
            raise ValueError(f"this line should read *INCLUDE, INPUT=file: {line!r}")
        if name != "INCLUDE":
            yield line
        if name in ("INCLUDE", "NODE", "ELEMENT", "NSET", "ELSET") and "INPUT" in options:
            yield from _lines((*parents, included(parents, options["INPUT"])))
