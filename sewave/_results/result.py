"""Saving, loading and pickling."""

import copyreg
import dataclasses
import io
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any, SupportsIndex

from mpi4py import MPI

from sewave._base.display import Summarised
from sewave._base.errors import warn_of_input
from sewave._base.files import whole_file
from sewave._base.parallel import comm_of, together
from sewave._results.file import Packed, meshes_in, storable, unpack


class Result(Summarised):
    """A dataclass that prints a summary, and that `save`, `sewave.load` and pickle keep whole."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        storable(cls)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of the result, with its fields and their mesh, to one HDF5 file.

        The file appears by one rename, so an older one is never left half replaced. All ranks
        that hold the mesh call this; where each holds its own, any may.

        Raises:
            OSError: On those ranks, if the file cannot be written.
        """
        file, packed = Path(path), Packed(self)
        comm = comm_of(packed.meshes[0]) if packed.meshes else MPI.COMM_SELF
        with together(comm):
            if comm.rank == 0:
                try:
                    file.parent.mkdir(parents=True, exist_ok=True)
                    with whole_file(file) as stream:
                        packed.write(stream)
                except OSError as error:
                    raise OSError(f"cannot write {file}: {error.strerror or error}") from None

    def __setstate__(self, state: dict[str, object]) -> None:
        """Give the fields that an earlier release's pickle lacks their defaults."""
        for each in dataclasses.fields(self):  # type: ignore[arg-type]
            if each.default_factory is not dataclasses.MISSING:
                vars(self)[each.name] = each.default_factory()
        vars(self).update(state)

    def __copy__(self) -> "Result":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if not (meshes := meshes_in(self)):
            return super().__reduce_ex__(protocol)
        if meshes[0].comm.size > 1:
            message = "pickle cannot keep fields on a spread mesh: use .save() and sewave.load()"
            if "_fields" not in vars(self):
                raise TypeError(message)
            warn_of_input(f"{message}. This pickle has no fields")
            return copyreg.__newobj__, (type(self),), vars(self) | {"_fields": {}}  # type: ignore[attr-defined]
        Packed(self).write(stream := io.BytesIO())
        return _unpickled, (stream.getvalue(),)


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_SELF) -> Any:
    """Return the result that its `save` wrote, on any number of ranks.

    Example:
        >>> import tempfile
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 8)
        >>> material = sewave.Material(lam=0.0, shear=1.0)
        >>> rod = sewave.Problem(mesh, material, scalar=True, diffusion=lambda u, t: 1.0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sewave.monte_carlo(rod, 1.0, 20, 100).save(f"{folder}/rod.h5")
        ...     estimate = sewave.load(f"{folder}/rod.h5")
        >>> estimate.samples
        100

    Its fields are on a new mesh, equal to the saved one. Results that were saved on one mesh share
    it again. All ranks of `comm` call this and read the whole file.

    Args:
        path: The file.
        comm: The ranks to spread the mesh over. By default each caller gets all of it.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, from a newer sewave, or no result.
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an mpi4py communicator, got {comm!r}")
    with ExitStack() as files:
        with together(comm):
            stream = files.enter_context(Path(path).open("rb"))
        return unpack(stream, comm, os.fspath(path))


def _unpickled(content: bytes) -> Any:
    return unpack(io.BytesIO(content), MPI.COMM_SELF, "the pickle")
