"""The units that records come in, and where a header names them."""

import re
import unicodedata

_G = 9.80665
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "μm": 1e-6, "in": 0.0254, "ft": 0.3048}
_VALUES = {
    **{name + per: size for name, size in _LENGTHS.items() for per in ("", "/s", "/s2")},
    **{"g": _G, "g's": _G, "mg": 1e-3 * _G, "%g": 1e-2 * _G, "gal": 1e-2, "gals": 1e-2},
}
_LOADS = {"N": 1.0, "kN": 1e3, "MN": 1e6, "Pa": 1.0, "kPa": 1e3, "MPa": 1e6}  # case matters
_TIMES = {"s": 1.0, "ms": 1e-3, "μs": 1e-6, "us": 1e-6, "min": 60.0, "h": 3600.0}

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"\w\w\.?(?:\s+in\s+|\s*[,/]\s*|[\s_]+)(?=(\S+)$)|^t[_/ ](?=(\S+)$)", re.I)
_SCALED = re.compile(
    r"(?:(?<![a-z])x|[*/\u00d7])\s*\.?\d|10\s*(\^|\*\*|[-\u2212])|\de[-+]?\d", re.I
)
_FACTOR = re.compile(r"\bscal(?:e|ing)(?: factor)?[\s:=]+(?!1(?:[.,]0*)?(?!\S))\.?\d\S*", re.I)
# X1 before the unit names a channel. A power of ten, or x2 after another word, may be a factor.
_CHANNEL = re.compile(r"(?:(?:^|(?<=_))[xX](?!10+\b)\d+|\bX0?\d|\bx1)(?![\d.,^*eE-])")
_MOTIONS = (r"(?<![a-z])disp", r"(?<![a-z])vel", r"(?<![a-z])acc")
_SQUARED = re.compile(r"\*\*\s*-?[12]\b")
_STATED = re.compile(
    r"(?:\bunits?\s*(?:of\b|are\b|[:=])"
    r"|(?<!peak )(?<!peak ground )\baccelerations?\s+in\b(?!\s+N\b))"
    r"\s*(?:in\s+(?=[^\s.,;]))?(\S+)(.*)",
    re.I,
)
_NOT_SECONDS = re.compile(
    r"(?:[(\[]|\bin\s+|units?\W+|time(?:stamp)?[\W_]*|\bt_)"
    r"((?:m|[uµμ]|milli|micro|nano)s(?:ec\w*)?|(?-i:ns)|nsec|min(?:ute)?s?|h(?:ou)?rs?|days)"
    r"(?![\w/^-]|\s*-\d)",
    re.I,
)
_MULTIPLE = re.compile(r"\d*[.,]\d+|10+|milli|micro|kilo|percent", re.I)
_GOES_ON = re.compile(r"/|\d+/\d|(?:multiplied|divided|times\s+\d)", re.I)
_ALSO_WORDS = ("N", "in", "h")  # north, input, horizontal


def value_scale(unit: str) -> float | None:
    """Return the size in SI of a unit of motion or load, or None if it is not known."""
    return _LOADS.get(unit.strip(), _VALUES.get(_plain(unit)))


def time_scale(unit: str) -> float | None:
    """Return the seconds in a unit of time, or None if it is not known."""
    return _TIMES.get(_plain(unit))


def motion_order(unit: str | None, label: str) -> int | None:
    """Return 0 for a displacement, 1 for a velocity and 2 for an acceleration, or else None.

    A known unit decides, and otherwise the words of `label`.
    """
    if unit is not None and value_scale(unit):
        if unit.strip() in _LOADS:
            return None
        plain = _plain(unit)
        return 0 if plain in _LENGTHS else 1 if plain.endswith("/s") else 2
    named = [order for order, word in enumerate(_MOTIONS) if re.search(word, label, re.I)]
    return named[0] if len(named) == 1 else None


def unit_in_heading(cells: list[str]) -> str | None:
    """Return the unit that a column's heading gives, known or not. It may take several rows."""
    heading = unicodedata.normalize("NFKC", " ".join(cells)).strip()
    name = re.split(r"[(\[]", heading)[0]
    if _SCALED.search(_SQUARED.sub("", _CHANNEL.sub("X", name) + heading[len(name) :])):
        return heading  # a factor that is not understood must not be dropped
    before, last = ["", "", *heading.split()][-2:]
    compound = _MULTIPLE.fullmatch(before) or (before not in _ALSO_WORDS and value_scale(before))
    if compound and (value_scale(last) or time_scale(last)):
        return heading
    bracketed = [unit for unit in _BRACKETS.findall(heading) if unit.strip()]
    suffixes = [found[1] or found[2] for found in _SUFFIX.finditer(heading)]
    names = [name for name in [*cells[:1], *suffixes[:1]] if name not in _ALSO_WORDS]
    for units in bracketed, [*names, *cells[1:]]:
        known = {unit for unit in units if value_scale(unit) or time_scale(unit)}
        if len(known) == 1:
            return known.pop()
        if units is bracketed and units:
            return " ".join(units)
    return None


def unit_in_title(lines: list[str]) -> str | None:
    """Return the unit that lines state as in "units of g" or "Units: g", known or not."""
    stated = {_whole_unit(*found.groups()) for line in lines if (found := _STATED.search(line))}
    return " or ".join(sorted(stated)) or None


def factor_in_title(lines: list[str]) -> str | None:
    """Return the words that state a scale factor, which may or may not have been applied."""
    return next((found[0] for line in lines if (found := _FACTOR.search(line))), None)


def other_time_unit(lines: list[str]) -> str | None:
    """Return a unit of time other than seconds that the lines mention."""
    return next((found[1] for line in lines if (found := _NOT_SECONDS.search(line))), None)


def _whole_unit(word: str, rest: str) -> str:
    """Return a unit's first word, with the rest of its line if that has a factor or more units."""
    more = rest.lstrip(" ,([")
    following = re.split(r"[\s,;]", more)[0]
    if (
        _SCALED.match(more)
        or _GOES_ON.match(more)
        or (following != "in" and value_scale(following))
    ):
        return (word + rest).strip()
    return word.strip('.,;()[]"')


def _plain(unit: str) -> str:
    """Spell cm/sec/sec, CM/S^2, cm s-2 and their like as cm/s2."""
    text = unicodedata.normalize("NFKC", unit).lower().replace("\u2212", "-")
    text = re.sub(r"[\s^*.\u00b7]", "", text)
    text = re.sub(r"sec(ond)?s?", "s", text.replace("milli", "m"))
    return re.sub(r"/?s-1$", "/s", re.sub(r"(/s/s|/ss|s-2)$", "/s2", text))
