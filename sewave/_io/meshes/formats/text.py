"""Text files as people save them: any line ends, byte-order mark or code page."""

import codecs
from pathlib import Path
from xml.etree import ElementTree


def plain_bytes(data: bytes) -> bytes:
    """Remove a byte-order mark, and turn UTF-16 and UTF-32 into UTF-8."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    start = data[:8]
    if len(start) == 8 and start.count(0) == 4:  # UTF-16 with no mark
        for zeros, encoding in [(start[1::2], "utf-16-le"), (start[::2], "utf-16-be")]:
            if not any(zeros):
                return data.decode(encoding).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def plain_text(data: bytes) -> str:
    """Return text with plain line ends. Bytes that are not UTF-8 are kept, for `name_of`."""
    text = plain_bytes(data).decode(errors="surrogateescape").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def name_of(raw: str | bytes, notes: list[str]) -> str:
    """Return a group's name, with a note if its code page has to be guessed."""
    data = raw.encode(errors="surrogateescape") if isinstance(raw, str) else raw
    try:
        return data.decode()
    except UnicodeDecodeError:
        note = "group names are not UTF-8: reading them as Windows-1252"
        if note not in notes:
            notes.append(note)
        return data.decode("cp1252", errors="replace")


def parse_xml(data: bytes) -> ElementTree.Element:
    """Parse XML in the encoding that it declares, or else in the one that it seems to have."""
    try:
        return ElementTree.fromstring(data)
    except (ElementTree.ParseError, LookupError, ValueError):
        text = name_of(plain_text(data), []).strip()
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"its XML is truncated or damaged ({error})") from None


def included(parents: tuple[Path, ...], name: str) -> Path:
    """Find the file that the last of `parents` includes, in any letter case, as Windows would."""
    relative = Path(name_of(name, []).strip().strip("\"'").replace("\\", "/"))
    for folder in (parents[0].parent, parents[-1].parent):
        path = folder
        for part in relative.parts:
            if not (path / part).exists() and path.is_dir():
                part = next(
                    (p.name for p in path.iterdir() if p.name.lower() == part.lower()), part
                )
            path = path / part
        if path.is_file():
            if any(map(path.samefile, parents)):
                raise ValueError(f"{path.name} includes itself")
            return path
    raise FileNotFoundError(f"{relative} is missing: {parents[-1]} includes it")
