"""The demos' flags, parsed on every rank and answered by one."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from mpi4py import MPI

import sewave
from sewave._base.parallel import wait_until

if TYPE_CHECKING:
    from _typeshed import SupportsWrite

DEFAULT_SCHEME = "feng-li-vo"
SCHEMES: dict[str, Callable[[], sewave.Scheme]] = {
    "feng-li-vo": sewave.FengLiVo,
    "implicit-euler": sewave.ImplicitEuler,
    "trapezoid": sewave.Trapezoid,
    "kicked-trapezoid": sewave.KickedTrapezoid,
    "second-order": sewave.SecondOrder,
    "crank-nicolson": sewave.CrankNicolson,
}


class Parser(argparse.ArgumentParser):
    """A parser that all ranks use together: all exit, and the first says why."""

    def __init__(self, program: str | None, description: str | None) -> None:
        super().__init__(program, None, description, formatter_class=argparse.RawTextHelpFormatter)

    def _print_message(self, message: str, file: "SupportsWrite[str] | None" = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            (file or sys.stderr).write(message)
            sys.stdout.flush()
            sys.stderr.flush()

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        self._print_message(message or "")
        wait_until(MPI.COMM_WORLD.Ibarrier().Test)  # mpirun ends all ranks when one fails
        sys.exit(status)


def add_demo_flags(parser: Parser, name: str, extra_studies: Sequence[str]) -> None:
    """Add the flags of the demo called `name`."""
    add, studies = parser.add_argument, ("time", "space", "all", *extra_studies)
    add("--study", choices=studies, default="all", help="default: all, which is time and space")
    add("--samples", type=_at_least(1), metavar="N", help="default: the study's own")
    add("--seed", type=_at_least(0), default=0, metavar="N", help="default: 0")
    add("--quick", action="store_true", help="coarser, with fewer samples: to check a set-up")
    add("--scheme", choices=SCHEMES, help=f"default: the paper's, {DEFAULT_SCHEME}")
    output = f"results/{name}"
    add("--output", type=_folder, default=output, metavar="DIR", help=f"default: {output}")
    add("--checkpoint", type=_folder, metavar="DIR", help="keep finished samples here, and resume")


def _at_least(minimum: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be at least {minimum}, got {text}")
        return int(text)

    return integer


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("must name a folder")
    return Path(text)
