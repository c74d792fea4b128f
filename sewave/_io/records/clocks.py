"""The clocks of data loggers, turned into seconds from the first value."""

import re
from datetime import date

import numpy as np

from sewave._base.checks import Array

DATE = r"\d+[-/.]\d+[-/.]\d+"
STAMP = re.compile(
    rf"(?:(?P<date>{DATE})[T_])?(?P<h>\d\d?):(?P<min>\d\d):(?P<s>\d\d(?:[.,]\d+)?)"
    r"\s*(?:Z|UTC|GMT|(?P<zone>[-+]\d\d):?(?P<zone_min>\d\d)?)?",
    re.I,
)
_UNIX = (6e8, 4.2e9)  # seconds since 1970, for the years 1989 to 2103


def stamp_seconds(stamps: list[str], lines: list[int]) -> Array:
    """Return the seconds since the first of some times of day, each with or without a date."""
    whole, seconds = [], []
    first = STAMP.fullmatch(stamps[0])
    for stamp, line in zip(stamps, lines, strict=True):
        found = STAMP.fullmatch(stamp)
        if found is None or first is None:
            raise ValueError(f"line {line} has {stamp!r} where a time like the others should be")
        days = 0
        if found["date"] != first["date"]:
            days = _day(found["date"], line) - _day(first["date"], line)
        zone = found["zone"] or "+00"
        ahead = 60 * int(zone) + int(zone[0] + (found["zone_min"] or "0"))
        whole.append(1440 * days + 60 * int(found["h"]) + int(found["min"]) - ahead)
        seconds.append(float(found["s"].replace(",", ".")))
    return np.round(60.0 * (np.array(whole) - whole[0]) + np.subtract(seconds, seconds[0]), 9)


def _day(text: str | None, line: int) -> int:
    try:
        return date.fromisoformat(re.sub("[/.]", "-", text or "")).toordinal()
    except ValueError:
        raise ValueError(
            f"its date changes on line {line}, so it must be written as 2024-03-05, not {text!r}"
        ) from None


def unix_tick(times: Array) -> float | None:
    """Return the seconds in a unit of Unix time, which its size tells, or None for other times."""
    ticks = (1.0, 1e-3, 1e-6, 1e-9)
    return next((tick for tick in ticks if _UNIX[0] < times[0] * tick < _UNIX[1]), None)


def is_clock(times: Array, tick: float) -> bool:
    """Tell a clock that was already running from a record that is meant to start late.

    Nobody simulates a minute and a thousand steps of rest before a load that is much shorter.
    """
    if len(times) < 2:
        return False
    start, duration = times[0] * tick, (times[-1] - times[0]) * tick
    is_late = start >= 60 and start > 1000 * duration / (len(times) - 1)
    return bool(is_late and (start >= 1000 or start > 10 * duration))


def from_zero(times: Array) -> Array:
    """Return the times since the first, less the digits that the clock's size has made noise."""
    decimals = -int(np.ceil(np.log10(2 * np.spacing(times[-1]))))
    return np.round(times - times[0], decimals)
