"""Compile C for the CPU that this process runs on, and load it."""

import ctypes
import functools
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from sewave._base.cache import cache_root, cached_folder

# These follow the user's flags and undo fast-math, which drops NaN checks and the reduction of
# angles, and is the default of Intel's compiler.
STRICT_FLAGS = ("-fno-fast-math",)
_FLAGS = (
    "-O2",
    *STRICT_FLAGS,
    "-funroll-loops",
    "-fno-math-errno",
    "-ffp-contract=fast",
    "-fPIC",
    "-shared",
)
_PROCESS = ctypes.CDLL(None)  # Python itself links libm
_CPU_INFO = Path("/proc/cpuinfo")
# The lines there that say which instructions run: on x86, Arm, POWER, RISC-V and s390.
_CPU_FIELDS = ("flags", "Features", "cpu", "isa", "features")
_GET_A_COMPILER = "sewave compiles C as it runs: install gcc, or set CC to a compiler"


class CompileError(RuntimeError):
    """There is no working C compiler, it refused the source, or its output cannot be loaded."""


@dataclass(frozen=True)
class Toolchain:
    """A compiler and its target.

    Attributes:
        command: The compiler with its target flags.
        macros: Its predefined macros, which name its version and every feature of the CPU.
        width: Doubles in a vector register.
        vector_math: glibc's vector maths library, if it is there to use.
    """

    command: tuple[str, ...]
    macros: str
    width: int
    vector_math: ctypes.CDLL | None

    def vector_function(self, name: str, arguments: int, width: int) -> str | None:
        """Return the symbol of the vector version of a libm function, if there is one."""
        isa = {2: "b", 4: "d", 8: "e"}.get(width)
        symbol = f"_ZGV{isa}N{width}{'v' * arguments}_{name}"
        return symbol if hasattr(self.vector_math, symbol) else None


def toolchain() -> Toolchain:
    """Return the toolchain that CC, SEWAVE_CFLAGS and SEWAVE_VECTOR_MATH select."""
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    if "CC" not in os.environ and not shutil.which(shlex.split(compiler)[0]):
        compiler = "cc"
    vector_math = os.environ.get("SEWAVE_VECTOR_MATH") != "0"
    return _toolchain(compiler, os.environ.get("SEWAVE_CFLAGS"), vector_math)


@functools.cache
def _toolchain(compiler: str, flags: str | None, vector_math: bool) -> Toolchain:
    for target in ["-march=native", "-mcpu=native", ""] if flags is None else [flags]:
        command = (*shlex.split(compiler), *shlex.split(target))
        try:
            macros = "\n".join(sorted(_run(*command, "-dM", "-E", "-xc", os.devnull).splitlines()))
            break
        except CompileError as error:
            failure = error
    else:
        raise failure
    width = 8 if "__AVX512F__" in macros else 4 if "__AVX2__" in macros else 2
    try:
        library = ctypes.CDLL("libmvec.so.1") if vector_math and "__x86_64__" in macros else None
    except OSError:
        library = None
    return Toolchain(command, macros, width, library)


def load(source: str) -> ctypes.CDLL:
    """Return `source` as a library, from a cache that is keyed on the compiler and the CPU."""
    tools = toolchain()
    libraries = ["-lmvec", "-lm"] if tools.vector_math else ["-lm"]

    def build(folder: Path) -> None:
        (folder / "code.c").write_text(source)
        _run(*tools.command, *_FLAGS, folder / "code.c", "-o", folder / "code.so", *libraries)

    folder = cached_folder(repr((source, tools.command, tools.macros, _FLAGS, libraries)), build)
    try:
        with floating_point_mode_kept():
            return ctypes.CDLL(str(folder / "code.so"))
    except OSError as error:
        raise load_failure(error) from None


def load_failure(error: Exception) -> CompileError:
    """Return the error to raise when the system refuses a library from the cache."""
    root = cache_root()
    if os.statvfs(root).f_flag & getattr(os, "ST_NOEXEC", 0):
        return CompileError(
            f"cannot load compiled code: the cache {root} is on a file system that is mounted "
            "noexec. Set XDG_CACHE_HOME to a folder from which programs may run"
        )
    return CompileError(f"cannot load compiled code: {error}")


def build_failure(error: Exception) -> CompileError:
    """Return the error to raise when another tool's call of the compiler has failed."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        return CompileError(f"cannot run the C compiler {compiler}. {_GET_A_COMPILER}")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return CompileError("cannot compile a form without Python's headers: install python3-dev")
    return CompileError(f"the C compiler {compiler} failed on a form: {error}")


def processor() -> str:
    """Return what tells this kind of CPU from those with other instructions. Needs no compiler."""
    with suppress(OSError), _CPU_INFO.open() as lines:
        for line in lines:
            if line.partition(":")[0].strip() in _CPU_FIELDS:
                return line
    return platform.processor()


@contextmanager
def floating_point_mode_kept() -> Iterator[None]:
    """Undo what a library linked with fast-math does as it loads: it turns tiny numbers to 0."""
    mode = ctypes.create_string_buffer(256)  # more than any system's fenv_t
    _PROCESS.fegetenv(mode)
    try:
        yield
    finally:
        _PROCESS.fesetenv(mode)


def _run(*command: str | Path) -> str:
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    except OSError as error:
        cause = f"cannot run the C compiler {command[0]}: {error.strerror}"
        raise CompileError(f"{cause}. {_GET_A_COMPILER}") from None
    if done.returncode:
        raise CompileError(f"the C compiler {command[0]} failed: {done.stderr.strip()[-500:]}")
    return done.stdout
