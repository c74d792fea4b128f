"""What the paper's demos do around their studies: flags, progress, files and failure."""

import argparse
import io
import math
import resource
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from sewave import Convergence, Scheme, SolverError
from sewave._base.abort import end_job
from sewave._base.launcher import check_launch, stderr_is_terminal
from sewave._base.native import CompileError
from sewave._base.parallel import together, wait_until
from sewave._base.versions import versions
from sewave._cli.flags import DEFAULT_SCHEME, SCHEMES, Parser, add_demo_flags
from sewave._io.results import add_result, read_results, write_whole
from sewave._io.tables import Published, csv_table, latex_table, text_table

_WORLD = MPI.COMM_WORLD
_PATIENCE = 20.0  # seconds that a failed rank waits for the others to fail too


class Demo:
    """One run of a demo. All ranks call every method, and the first prints and writes.

    Attributes:
        quick: Whether --quick was given.
    """

    def __init__(self, name: str, flags: argparse.Namespace) -> None:
        self._name, self._flags = name, flags
        self.quick: bool = flags.quick
        check_launch()
        with together(_WORLD):
            if _WORLD.rank == 0:
                _writable("--output", flags.output)
                read_results(flags.output, name)
                if flags.checkpoint:
                    _writable("--checkpoint", flags.checkpoint)

    def wants(self, kind: str) -> bool:
        """Tell whether --study asks for "time", "space" or one of the extra studies."""
        return kind in (("time", "space") if self._flags.study == "all" else (self._flags.study,))

    def begin(
        self,
        study: str,
        title: str,
        samples: int,
        *,
        scheme: Scheme | None = None,
        folder: str | None = None,
    ) -> dict[str, Any]:
        """Announce a study, and return the keywords that the flags set for it.

        Args:
            study: Its key in results.json, and the name of its files.
            title: What to call it.
            samples: Its samples, unless --samples or --quick is given.
            scheme: Its scheme, if --scheme is not to choose that.
            folder: Its folder within --checkpoint; by default `study`.
        """
        flags = self._flags
        if scheme is None:
            self._scheme = flags.scheme or DEFAULT_SCHEME
            scheme = SCHEMES[self._scheme]()
        elif flags.scheme:
            raise ValueError(f"--study {flags.study} chooses its own schemes: leave out --scheme")
        else:
            self._scheme = type(scheme).__name__
        self._study, self._title = study, f"{title}, {self._scheme}" + ", quick" * self.quick
        self._started, self._shown = time.monotonic(), -math.inf
        _say(f"\n{self._title}")
        return {
            "samples": flags.samples or (samples // 4 if self.quick else samples),
            "seed": flags.seed,
            "scheme": scheme,
            "checkpoint": flags.checkpoint and flags.checkpoint / (folder or study),
            "progress": stderr_is_terminal() or self._progress,  # a bar, or lines for a log
        }

    def report(
        self,
        result: Convergence,
        paper: Published,
        paper_errors: Published | None = None,
        **settings: object,
    ) -> None:
        """Print and store the result of the study that has begun, beside published figures."""
        seconds, folder = time.monotonic() - self._started, self._flags.output
        memory = _WORLD.allreduce(_peak_memory(), op=MPI.MAX)
        _say(text_table(result, paper, paper_errors))
        _say(
            f"{result.samples} samples, seed {result.seed}, {result.backend} backend, "
            f"{_WORLD.size} ranks, {seconds:.1f} s, at most {memory:.0f} MB a rank"
        )
        if result.fallback:
            _say(f"The ensemble backend did not run: {result.fallback}")
        with together(_WORLD):
            if _WORLD.rank == 0:
                add_result(
                    folder,
                    self._name,
                    self._study,
                    result,
                    paper_orders=paper,
                    paper_errors=paper_errors or {},
                    settings=settings | {"scheme": self._scheme, "quick": self.quick},
                    ranks=_WORLD.size,
                    seconds=seconds,
                    peak_megabytes=memory,
                    versions=versions(),
                )
                caption = f"{self._title}: {result.samples} samples, with standard errors."
                stem = folder / self._study
                csv = csv_table(result, paper, paper_errors)
                latex = latex_table(result, paper, caption, paper_errors)
                write_whole(stem.with_suffix(".csv"), csv.encode())
                write_whole(stem.with_suffix(".tex"), latex.encode())
                write_whole(stem.with_suffix(".png"), _picture(result, self._title))
        _say(f"Wrote results.json and {self._study}.csv, .tex and .png in {folder}")

    def compare(self, name: str, title: str, results: Mapping[str, Convergence]) -> None:
        """Draw the errors of u in L2 of several studies, by their labels, in `name`.png."""
        file = self._flags.output / f"{name}.png"
        with together(_WORLD):
            if _WORLD.rank == 0:
                write_whole(file, _picture(results, title + ", quick" * self.quick))
        _say(f"\nWrote {file}")

    def _progress(self, done: int, total: int) -> None:
        now = time.monotonic()
        if done == total or now - self._shown > 2:
            self._shown = now
            _say(f"  {done}/{total} samples after {now - self._started:.0f} s")


@contextmanager
def command_line(
    name: str,
    description: str | None,
    arguments: Sequence[str] | None = None,
    program: str | None = None,
    extra_studies: Sequence[str] = (),
) -> Iterator[Demo]:
    """Yield the run that the flags ask for. A failure ends every rank and is printed once.

    Args:
        name: The demo's name, in results.json and in the default --output.
        description: The text of --help.
        arguments: The flags; by default those of this process.
        program: The command's name in messages.
        extra_studies: Choices of --study besides "time" and "space", which "all" leaves out.
    """
    parser = Parser(program, description)
    add_demo_flags(parser, name, extra_studies)
    flags, failed = parser.parse_args(arguments), _WORLD.Dup()
    try:
        yield Demo(name, flags)
    except Exception as error:
        everyone, deadline = failed.Ibarrier(), time.monotonic() + _PATIENCE
        wait_until(lambda: everyone.Test() or time.monotonic() > deadline)
        if not everyone.Test():  # the others would wait for this rank for ever
            end_job(error)
        if isinstance(error, OSError | ValueError | SolverError | CompileError):
            parser.exit(1, f"{parser.prog}: error: {error}\n")
        parser.exit(1, traceback.format_exc())
    failed.Free()


def _say(text: str) -> None:
    if _WORLD.rank == 0:
        print(text, flush=True)


def _writable(flag: str, folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"cannot write to {flag} {folder}: {cause}") from None


def _peak_memory() -> float:
    """Return the most that this process has held so far, in MB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _picture(result: Convergence | Mapping[str, Convergence], title: str) -> bytes:
    # Imported here, so that only the rank that draws pays for Matplotlib.
    from matplotlib.figure import Figure

    from sewave.plot._convergence import comparison, convergence

    figure, picture = Figure((5.6, 4.4), layout="constrained"), io.BytesIO()
    ax = figure.subplots()
    if isinstance(result, Convergence):
        convergence(result, ax)
    else:
        comparison(result, ax)
    ax.set_title(title, fontsize="medium")
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()
