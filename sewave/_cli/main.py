"""The choice of subcommand."""

import importlib
import sys

import sewave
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
    importlib.import_module(f"sewave._cli.{command}").main(sys.argv[2:], f"sewave {command}")
