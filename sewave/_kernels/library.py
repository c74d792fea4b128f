"""The backend's C files, compiled for a vector width."""

import ctypes
import functools
import re
from collections.abc import Mapping
from importlib.resources import files

import numpy as np

from sewave._base import native
from sewave._base.checks import Array
from sewave._mesh.layout import address


class Unsupported(Exception):
    """The ensemble backend cannot run this; the message says why."""


def widest(single: bool = False) -> int:
    """Return the doubles, or the floats, in the CPU's widest vector."""
    return native.toolchain().width * (2 if single else 1)


def vector_width(lanes: int, single: bool = False) -> int:
    """Return the samples to a vec: the widest that the CPU has and that divides `lanes`."""
    return min(lanes & -lanes, widest(single))


def c_library(file: str, lanes: int, definitions: str, single: bool = False) -> ctypes.CDLL:
    """Compile one of the C files after `definitions`. Its functions take sizes and addresses."""
    body = source(file)
    head = defines({"WIDTH": vector_width(lanes, single), "SINGLE": int(single)})
    library = native.load("\n".join([head, source("lanes.h"), definitions, body]))
    for name, parameters in re.findall(r"^void (\w+)\((.*?)\)", body, re.MULTILINE | re.DOTALL):
        function = getattr(library, name)
        function.argtypes = [
            ctypes.c_void_p if "*" in p else ctypes.c_int64 for p in parameters.split(",")
        ]
        function.restype = None
    return library


@functools.cache
def source(file: str) -> str:
    """Return the text of one of the C files."""
    return files(__package__).joinpath(file).read_text()


def defines(macros: Mapping[str, object]) -> str:
    """Return C that defines these macros."""
    return "".join(f"#define {name} {value}\n" for name, value in macros.items())


def tables(arrays: Mapping[str, Array]) -> str:
    """Return C that defines these constant arrays."""
    braces, lines = str.maketrans("[]", "{}"), []
    for name, values in arrays.items():
        shape, body = "".join(f"[{n}]" for n in values.shape), str(values.tolist())
        lines.append(f"static const real {name}{shape} = {body.translate(braces)};\n")
    return "".join(lines)


def compiled_functions(x: Array) -> Array:
    """Return sin(x), cos(x) and x clipped to [0, 1] as a kernel computes them, for 8 n values."""
    width, results = native.toolchain().width, np.empty((3, len(x)))
    library = c_library("check.c", width, defines({"BLOCK": 1}) + source("functions.h"))
    library.evaluate(len(x) // width, address(x), *map(address, results))
    return results


@functools.cache
def check_arithmetic(tools: native.Toolchain) -> None:
    """Refuse a compiler whose sines are not libm's, or that drops NaN, whatever flags it gets."""
    x = np.r_[np.linspace(-20, 20, 43), 1e5, -1e7, 1e300, np.inf, np.nan]
    with np.errstate(invalid="ignore"):
        expected = [np.sin(x), np.cos(x), np.clip(x, 0, 1)]
    if not np.allclose(compiled_functions(x), expected, rtol=0, atol=2e-15, equal_nan=True):
        raise native.CompileError(
            f"the C compiler `{' '.join(tools.command)}` does not keep to IEEE arithmetic: its "
            "sine or its handling of NaN is wrong. Turn off its fast-math mode, or change CC"
        )
