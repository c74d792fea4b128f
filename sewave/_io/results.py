"""A folder's results.json, which gathers studies that may run at different times."""

import fcntl
import json
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sewave._base.files import whole_file
from sewave._studies.errors import Convergence

FORMAT_VERSION = 1


def read_results(folder: Path, demo: str) -> dict[str, Any]:
    """Return what the folder holds so far, refusing a file that this demo must not replace."""
    file = folder / "results.json"
    header = {"format": "sewave results", "format_version": FORMAT_VERSION, "demo": demo}
    try:
        stored = json.loads(file.read_bytes())
    except FileNotFoundError:
        return header
    except ValueError as error:
        raise ValueError(f"{file} is not JSON ({error}): move it, or use another folder") from None
    for key, value in header.items():
        if (found := stored.get(key) if isinstance(stored, dict) else None) != value:
            raise ValueError(f"{file} has {key} {found!r}, not {value!r}: use another folder")
    return stored


def add_result(folder: Path, demo: str, study: str, result: Convergence, **more: Any) -> None:
    """Store `result` and `more` under the key `study`, and keep the other studies."""
    fields = dict(vars(result))
    record = _plain(fields.pop("errors") | fields | more)
    lock = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        text = json.dumps(read_results(folder, demo) | {study: record}, indent=1, allow_nan=False)
        write_whole(folder / "results.json", f"{text}\n".encode())
    finally:
        os.close(lock)


def write_whole(file: Path, content: bytes) -> None:
    """Replace `file` by one rename, so that a kill or a full disk leaves the old one intact."""
    try:
        with whole_file(file) as stream:
            stream.write(content)
    except OSError as error:
        raise OSError(f"cannot write {file}: {error.strerror}") from None


def _plain(value: Any) -> Any:
    """Return `value` in JSON's own types, with None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
