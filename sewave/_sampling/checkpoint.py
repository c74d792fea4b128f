"""Finished samples on disk, in a folder that any number of jobs may write to or be killed in.

The folder holds parts. Each is one immutable file with the run's identity, a set of samples and
their tally, and it appears by one rename. A reader takes only parts that share no sample, so
nothing counts twice and no lock is needed. docs/long-runs.md gives the format.
"""

import errno
import io
import json
import os
import secrets
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from sewave._base.errors import warn_of_run
from sewave._base.files import whole_file
from sewave._base.parallel import wait_until
from sewave._sampling.digest import Description, contrast, differences
from sewave._sampling.tally import Moments, Tally

FORMAT_VERSION = 3
_FORMATS = (1, 2, 3)  # which differ in the identity alone
_INTERVAL = 2.0  # seconds between saves, or longer if writing would take over a tenth of the time
_COPIES = 2  # a writer keeps its part before the last too, in case the last gets damaged
_LAG = 5.0  # seconds that a network file system may take to show a new file
# Formats 1 and 2 hold only plain sums of a material's values, in which steel hides a gel.
_HIGH_CONTRAST = 1e4  # from here on those sums must agree nearly to their round-off,
_ROUND_OFF = 1e-12  # which is this share of their norm,
_BLIND_CONTRAST = 1e9  # and from here on even that misses a change of 0.1 % in the softest part


class _Part(NamedTuple):
    file: Path
    header: dict[str, Any]
    samples: np.ndarray


class Checkpoint:
    """One rank's access to a checkpoint folder, for a run with these identities by format."""

    def __init__(self, folder: str | os.PathLike[str], identities: dict[int, Description]) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
        self._folder = Path(folder)
        self._identities = {n: json.loads(json.dumps(each)) for n, each in identities.items()}
        self._contrast = contrast(self._identities[FORMAT_VERSION].get("material"))
        self._own: list[Path] = []
        self._next = time.monotonic() + _INTERVAL

    def resume(self, wanted: np.ndarray) -> Tally:
        """Return what is stored of the wanted samples, and make sure that more can be stored."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OSError(f"cannot use {self._folder} as a checkpoint: {error.strerror}") from None
        parts = [part for part in self._parts() if len(part.samples)]
        ours = [part for part in parts if not self._differences(part)]
        if parts and not ours:
            raise ValueError(
                f"the checkpoint in {self._folder} is from another run, which differs in: "
                f"{'; '.join(self._differences(parts[0]))}. Use another folder"
            )
        if self._contrast > _BLIND_CONTRAST and any(part.header["version"] < 3 for part in ours):
            warn_of_run(
                f"the checkpoint in {self._folder} is from an earlier sewave, and cannot show a "
                f"change in the material's smallest values, which are {1 / self._contrast:.0e} of "
                "its largest. If you have changed them, use another folder"
            )
        tally = Tally()
        for part in sorted(ours, key=lambda part: -len(part.samples)):
            missing = np.setdiff1d(wanted, tally.samples)
            if np.isin(part.samples, missing).any():
                with _unless_damaged(part.file):
                    tally.merge(_read(part).within(missing))
        if len(tally.samples) < len(wanted):
            # This also finds out now, rather than at the first save, if the folder is read-only.
            self.consolidate(tally, tolerated={errno.ENOSPC, errno.EDQUOT, errno.EFBIG})
        return tally

    def due(self) -> bool:
        """Tell whether it is time to save."""
        return time.monotonic() >= self._next

    def save(self, tally: Tally, tolerated: set[int] | None = None) -> bool:
        """Write a part, and drop this writer's oldest. Warn and go on if the disk refuses."""
        started = time.monotonic()
        file = self._folder / f"part-{time.time_ns():020}-{secrets.token_hex(6)}.npz"
        try:
            _write(file, self._identities[FORMAT_VERSION], tally)
        except OSError as error:
            message = f"cannot save the checkpoint in {self._folder}: {error.strerror}"
            if tolerated is not None and error.errno not in tolerated:
                raise OSError(message) from None
            warn_of_run(f"{message}. The run goes on.")
            return False
        finally:
            self._next = time.monotonic() + max(_INTERVAL, 10 * (time.monotonic() - started))
        self._own.append(file)
        while len(self._own) > _COPIES:
            _remove(self._own.pop(0))
        return True

    def consolidate(self, tally: Tally, tolerated: set[int] | None = None) -> None:
        """Store `tally` in place of all older parts that it covers."""
        self._own = []
        saved = all(self.save(tally, tolerated) for _ in range(_COPIES))
        mine, self._own = self._own, []
        if not saved:
            return
        for part in self._parts(quiet=True):
            # Of two jobs that store the same samples, only the later removes the other's.
            covered = part.file < min(mine) or len(part.samples) < len(tally.samples)
            if (
                covered
                and np.isin(part.samples, tally.samples).all()
                and not (len(part.samples) and self._differences(part))
            ):
                _remove(part.file)
        for draft in self._folder.glob("part-*.draft"):  # left by a kill, unless it is recent
            with suppress(OSError):
                if draft.stat().st_mtime < time.time() - 3600:
                    draft.unlink()

    def _differences(self, part: _Part) -> list[str]:
        # Format 2's identity is format 3's with fewer numbers for each array.
        version = 1 if part.header["version"] == 1 else FORMAT_VERSION
        stored, current = part.header["identity"], self._identities.get(version, {})
        found = differences(stored, current)
        if found or self._contrast < _HIGH_CONTRAST:
            return found
        then, now = ({"material": each.get("material")} for each in (stored, current))
        return differences(then, now, _ROUND_OFF)

    def _parts(self, quiet: bool = False) -> Iterator[_Part]:
        for file in sorted(self._folder.glob("part-*.npz")):
            version = FORMAT_VERSION
            part = None
            with _unless_damaged(file, quiet), zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read("header.json"))
                if (version := header["version"]) in _FORMATS:
                    part = _Part(file, header, _array(archive, "samples"))
            if version not in _FORMATS:
                raise ValueError(
                    f"{file} has checkpoint format {version}, but this sewave reads formats up to "
                    f"{FORMAT_VERSION}: upgrade sewave"
                )
            if part:
                yield part


def check_shared(comm: MPI.Comm, folder: object) -> None:
    """Refuse a folder that some ranks lack, or that is another one on their host. Collective."""
    if len(set(comm.allgather(folder is None))) > 1:
        raise ValueError("all ranks must pass the same checkpoint, but some pass none")
    names = comm.allgather(os.fspath(folder) if isinstance(folder, str | os.PathLike) else "")
    if comm.size == 1 or not all(names):  # `Checkpoint` refuses what is not a path
        return
    apart = _ranks_apart(comm, Path(names[comm.rank]))
    if refused := [rank for rank in apart if names[rank] == names[0]]:
        who = ", ".join(f"rank {rank} on {apart[rank]}" for rank in refused[:4])
        more = f" and {len(refused) - 4} more" if len(refused) > 4 else ""
        raise ValueError(
            f"the checkpoint folder {names[0]} is not shared: what rank 0 writes there is not seen "
            f"by {who}{more}, whose work would be lost. Use a file system that all hosts share"
        )
    if apart:
        warn_of_run(
            f"the ranks name {len(set(names))} different checkpoint folders, but a run resumes "
            "only from the first rank's: if it is killed, the others' samples will run again"
        )


def _ranks_apart(comm: MPI.Comm, folder: Path) -> dict[int, str]:
    """Return the ranks that do not see a file that rank 0 puts in its folder, with their hosts."""
    mark = None
    if comm.rank == 0:
        with suppress(OSError):  # `resume` says what is wrong, if it has to write at all
            folder.mkdir(parents=True, exist_ok=True)
            name = f"part-{secrets.token_hex(6)}.draft"
            (folder / name).touch()
            mark = name
    mark = comm.bcast(mark)
    if mark is None:
        return {}
    with suppress(OSError):  # this makes an NFS client forget that the folder was missing
        folder.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + _LAG
    wait_until(lambda: os.path.exists(folder / mark) or time.monotonic() > deadline)
    hosts = comm.allgather(None if os.path.exists(folder / mark) else MPI.Get_processor_name())
    if comm.rank == 0:
        _remove(folder / mark)
    return {rank: host for rank, host in enumerate(hosts) if host is not None}


def holds_format_1(folder: object) -> bool:
    """Tell whether a folder has a part that needs the identity of format 1."""
    for file in Path(folder).glob("part-*.npz") if isinstance(folder, str | os.PathLike) else ():
        with _unless_damaged(file, quiet=True), zipfile.ZipFile(file) as archive:
            if json.loads(archive.read("header.json"))["version"] == 1:
                return True
    return False


@contextmanager
def _unless_damaged(file: Path, quiet: bool = False) -> Iterator[None]:
    """Skip the rest of the block if a part cannot be read. Its samples are then run again."""
    try:
        yield
    except FileNotFoundError:
        pass  # another job has cleaned up
    except Exception as error:
        if not quiet:
            message = f"skipping the damaged checkpoint file {file}: {error}"
            warn_of_run(message)


def _write(file: Path, identity: dict[str, Any], tally: Tally) -> None:
    header = {
        "format": "sewave checkpoint",
        "version": FORMAT_VERSION,
        "identity": identity,
        "moments": {name: moments.count for name, moments in tally.moments.items()},
        "rows": list(tally.rows),
    }
    arrays = {"samples": tally.samples}
    arrays |= {f"moments/{name}": moments.sums for name, moments in tally.moments.items()}
    for name in tally.rows:
        arrays[f"indices/{name}"], arrays[f"rows/{name}"] = tally.table(name)
    with whole_file(file) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _read(part: _Part) -> Tally:
    with zipfile.ZipFile(part.file) as archive:
        moments = {
            name: Moments(count, _array(archive, f"moments/{name}"))
            for name, count in part.header["moments"].items()
        }
        rows = {
            name: [(_array(archive, f"indices/{name}"), _array(archive, f"rows/{name}"))]
            for name in part.header["rows"]
        }
    return Tally([part.samples], moments, rows)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read the member whole before parsing it, which checks its CRC."""
    return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def _remove(file: Path) -> None:
    with suppress(OSError):
        file.unlink()
