"""The backend's C files, compiled for a number of lanes."""

import ctypes
import re
from importlib.resources import files

from sewave._base import native


class Unsupported(Exception):
    """The ensemble backend cannot run this; the message says why."""


def vector_width(lanes: int) -> int:
    """Return the samples to a vec: the widest that the CPU has and that divides `lanes`."""
    return min(lanes & -lanes, native.toolchain().width)


def c_library(file: str, lanes: int, definitions: str) -> ctypes.CDLL:
    """Compile one of the C files after `definitions`. Its functions take sizes and addresses."""
    *headers, body = (
        files(__package__).joinpath(n).read_text() for n in ("lanes.h", "sine.h", file)
    )
    library = native.load(
        "\n".join([f"#define WIDTH {vector_width(lanes)}", *headers, definitions, body])
    )
    for name, parameters in re.findall(r"^void (\w+)\((.*?)\)", body, re.MULTILINE | re.DOTALL):
        function = getattr(library, name)
        function.argtypes = [
            ctypes.c_void_p if "*" in p else ctypes.c_int64 for p in parameters.split(",")
        ]
        function.restype = None
    return library
