"""The formats of strong-motion networks, in which one series runs on from line to line."""

import re
from typing import NamedTuple

import numpy as np

from sewave._base.checks import Array
from sewave._io.records.units import unit_in_title

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[ED][-+]?\d+)?"
_VALUES = re.compile(rf"(?:(?:\s+[-+]?|[-+]){_NUMBER})*\s*", re.I)
# The line may be cut anywhere after the step.
_PEER_COUNTS = (
    re.compile(rf"\s*NPTS\s*=\s*(\d+)[\s,]*DT\s*=\s*({_NUMBER})\s*(?:SEC|SE?\b|,(?!\d)|$)", re.I),
    re.compile(rf"\s*(\d+)[\s,]+({_NUMBER})\s+(?:NPTS\s*,\s*DT|N(?:PT?|PTS[\s,]*D?)?\s*$)", re.I),
)
_PEER_TITLE = re.compile(r"\s*\w+ TIME (?:SERIES|HISTORY) IN UNITS OF", re.I)
_PEER_CUT = re.compile(r"\s*NPTS\s*=\s*(\d+)\s*,\s*(?:D|DT[\s=.]*)?\s*$", re.I)
_SMC_TITLE = re.compile(r"\s*\d ((UN)?CORRECTED ACCELEROGRAM|VELOCITY|DISPLACEMENT|UNKNOWN)", re.I)


class Series(NamedTuple):
    """What a file holds.

    Attributes:
        times: In seconds.
        values: As they are written.
        unit: The file's word for the unit of `values` times `factor`, known or not.
        label: The words that say what the values are.
    """

    times: Array
    values: Array
    unit: str | None
    label: str
    factor: float = 1.0


def read_strong_motion(lines: list[str], dt: float | None) -> Series | None:
    """Read a PEER or a K-NET file. Return None for any other."""
    filled = [line for line in lines if line.strip()][:50]
    if any(map(_SMC_TITLE.match, filled[:5])) and any("-32768" in line for line in filled):
        raise ValueError(
            "it is in the USGS's SMC format, which is not supported: put the values that follow "
            "its header one on each line, and pass dt= and units="
        )
    keys = r"\s*(Origin Time|Sampling Freq\(Hz\)|Duration Time\(s\)|Memo\.)(\s|$)"
    if sum(bool(re.match(keys, line, re.I)) for line in filled) > 1:
        return _read_knet(lines, dt)
    return _read_peer(lines, dt)


def _read_peer(lines: list[str], dt: float | None) -> Series | None:
    for last, line in enumerate(lines[:50], 1):
        whole = _PEER_COUNTS[0].match(line) or _PEER_COUNTS[1].match(line)
        cut = _PEER_CUT.match(line) if any(map(_PEER_TITLE.match, lines[:last])) else None
        if whole:
            count, step = int(whole[1]), _fortran(whole[2])
            break
        if cut:
            count, step = int(cut[1]), 0.0
            break
    else:
        return None
    values = _values(lines, last, count)
    if len(values) < count or any(values[count:]):  # zeros may fill the last line
        raise ValueError(f"its header says NPTS = {count}, but it holds {len(values)} values")
    label = " ".join(filter(_PEER_TITLE.match, lines[:last]))
    return Series(_times(count, step, dt), values[:count], unit_in_title(lines[:last]), label)


def _read_knet(lines: list[str], dt: float | None) -> Series:
    """Read the ASCII format of Japan's K-NET and KiK-net: 17 named lines, and then counts."""

    def field(name: str, pattern: str) -> re.Match[str]:
        whole = re.compile(rf"\s*{re.escape(name)}\s*{pattern}\s*", re.I)
        for line in lines[:50]:
            if found := whole.fullmatch(line):
                return found
        raise ValueError(f"it is a K-NET file, but its {name!r} is missing or damaged")

    positive = rf"(?=[0.]*[1-9])({_NUMBER})"
    rate = float(field("Sampling Freq(Hz)", rf"{positive}\s*(?:Hz)?")[1])
    count = round(rate * float(field("Duration Time(s)", positive)[1]))
    gain, unit, full_scale = field(
        "Scale Factor", rf"{positive}\s*\((.+)\)\s*/\s*{positive}"
    ).groups()
    factor = float(gain) / float(full_scale)
    peak = float(field("Max. Acc. (gal)", f"({_NUMBER})")[1])
    counts = _values(lines, lines.index(field("Memo.", ".*").string) + 1, count)
    if len(counts) != count:
        raise ValueError(f"its K-NET header implies {count} values, but it holds {len(counts)}")
    # A recorder's zero is offset, which would load a structure like a tilt. The network gives the
    # peak about the mean, so the peak tells whether these counts still have the offset.
    raw, centred = (abs(factor * abs(x).max() - peak) for x in (counts, counts - counts.mean()))
    if centred < raw and raw > 1e-3:  # the peak has three decimals
        counts = counts - counts.mean()
    return Series(_times(count, 1 / rate, dt), counts, unit, "acceleration", factor)


def _values(lines: list[str], header: int, count: int) -> Array:
    """Return all numbers below a header of so many lines. Remarks may follow `count` of them."""
    values: list[float] = []
    for k, line in enumerate(lines[header:], header + 1):
        if _VALUES.fullmatch(" " + line):
            values += map(_fortran, re.findall(rf"[-+]?{_NUMBER}", line, re.I))
        elif len(values) < count:
            raise ValueError(f"line {k} should hold numbers only, but is {line.strip()[:80]!r}")
    return np.array(values)


def _times(count: int, step: float, dt: float | None) -> Array:
    """Return the times from the header's step, which is 0 if it was cut off, or else from `dt`."""
    if step and dt and not np.isclose(dt, step, atol=0):
        raise ValueError(f"its header says DT = {step:g}, but dt={dt:g}")
    step = step or dt or 0.0
    if not step:
        raise ValueError("its header is cut short of its DT: pass dt=, the seconds between values")
    return step * np.arange(count, dtype=np.float64)


def _fortran(number: str) -> float:
    return float(number.upper().replace("D", "E"))
