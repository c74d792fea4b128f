"""The choice of subcommand."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

import sewave
from sewave._cli import info
from sewave._cli.flags import Parser

_COMMANDS = {
    "linear": "the paper's Test 1: errors and orders in time and space",
    "nonlinear": "the paper's Test 2, likewise",
    "info": "versions, MPI library, compiler and vector width",
}


def main() -> None:
    """Run `sewave COMMAND [flags]`. All ranks call it."""
    listing = "\n".join(f"  {name:11}{text}" for name, text in _COMMANDS.items())
    parser = Parser("sewave", f"Elastic waves driven by noise.\n\n{listing}")
    parser.add_argument("--version", action="version", version=f"sewave {sewave.__version__}")
    parser.add_argument("command", choices=_COMMANDS, help="add --help to see its flags")
    command = parser.parse_args(sys.argv[1:2]).command
    module = info if command == "info" else load_demo(command)
    module.main(sys.argv[2:], f"sewave {command}")


def load_demo(name: str) -> ModuleType:
    """Import demos/`name`.py: the copy that a wheel carries, or else the checkout's own."""
    package = Path(sewave.__file__).parent
    folder = package / "_demos" if (package / "_demos").is_dir() else package.parent / "demos"
    spec = importlib.util.spec_from_file_location(name, folder / f"{name}.py")
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
