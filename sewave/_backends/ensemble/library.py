"""The backend's C files, compiled for a number of lanes."""

import ctypes
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from sewave._base import native


class Unsupported(Exception):
    """The ensemble backend cannot run this; the message says why."""


def vector_width(lanes: int) -> int:
    """Return the samples to a vec: the widest that the CPU has and that divides `lanes`."""
    return min(lanes & -lanes, native.toolchain().width)


def c_function(file: str, name: str, lanes: int, definitions: str = "") -> Callable[..., Any]:
    """Compile one of the C files after `definitions`, and return its function `name`.

    The function takes its sizes and addresses as Python integers.
    """
    header, body = (files(__package__).joinpath(n).read_text() for n in ("lanes.h", file))
    source = f"#define WIDTH {vector_width(lanes)}\n{header}\n{definitions}\n{body}"
    function = native.load(source)[name]
    parameters = body.split(f"void {name}(")[1].split(")")[0].split(",")
    function.argtypes = [ctypes.c_void_p if "*" in p else ctypes.c_int64 for p in parameters]
    function.restype = None
    return function
