"""Time series of Functions, in files that ParaView opens."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from sewave._base.checks import finite_array, integer
from sewave._base.compat import interpolation_points
from sewave._base.jit import Tabulator
from sewave._base.parallel import comm_of, together
from sewave._mesh.spaces import function_space, new_function
from sewave._model.expressions import terminals

_HEAD = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
_TAIL = b"</Collection>\n</VTKFile>\n"
# DOLFINx leaves ">" in a name unescaped, which VTK cannot read. This holds its place.
_GREATER = "\x7f"
_OTHER_FORMATS = {
    *(".xdmf", ".xmf", ".h5", ".hdf5", ".hdf", ".bp", ".vtk", ".vtu", ".pvtu", ".vtkhdf", ".xml"),
    *(".e", ".exo", ".med", ".msh", ".nc", ".npy", ".npz", ".mat", ".csv", ".txt", ".json"),
}


class TimeSeries:
    """A `.pvd` time series for ParaView, of fields of any degree on one mesh.

    Use it in a `with` block. The data of `wave.pvd` goes into the folder `wave_data` beside it,
    and is readable after each write, so also if the run stops early. All ranks of the mesh's
    communicator call; ranks that each hold their own mesh need different paths.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> problem = sewave.Problem(mesh, sewave.Material(1, 1), diffusion=lambda u, t: [1, 0])
        >>> with sewave.TimeSeries("results/wave.pvd", every=10) as series:
        ...     run = sewave.solve(problem, T=1.0, steps=20, callback=series)

    Args:
        path: The file to open in ParaView; `.pvd` is added if it lacks that suffix, and that
            of another format is refused. The first write creates missing folders and replaces an
            earlier series.
        every: As a callback, write only the steps that are multiples of this.

    Attributes:
        path: The `.pvd` file.
    """

    def __init__(self, path: str | os.PathLike[str], *, every: int = 1) -> None:
        path = Path(path)
        if path.suffix.lower() in _OTHER_FORMATS:
            raise ValueError(
                f"TimeSeries writes .pvd files, not {path.suffix}: name it "
                f"{str(path.with_suffix('.pvd'))!r}, or write other formats with dolfinx.io"
            )
        self.path = path if path.suffix.lower() == ".pvd" else Path(f"{path}.pvd")
        self._index = self.path.absolute()
        self._folder = self._index.with_name(f"{self.path.stem}_data")
        self._count = 0
        self._every = integer("every", every)
        self._mesh: Any = None
        self._file: Any = None
        self._closed = False
        self._copies: dict[tuple[str, Any], dolfinx.fem.Function] = {}

    def __repr__(self) -> str:
        return f"TimeSeries({str(self.path)!r}, every={self._every}): {self._count} written"

    def __enter__(self) -> "TimeSeries":
        return self

    def __exit__(self, *error: object) -> None:
        if self._file is not None:
            with suppress(RuntimeError):  # it only saves DOLFINx's own index, which is not used
                self._file.close()
        self._file, self._closed = None, True
        self._copies.clear()

    def __call__(
        self, step: int, t: float, u: dolfinx.fem.Function, v: dolfinx.fem.Function
    ) -> None:
        """Write "u" and "v" if `step` is a multiple of `every`. Collective."""
        if step % self._every == 0:
            self.write(t, u=u, v=v)

    def write(
        self,
        t: float,
        named: Mapping[str, Expr] | None = None,
        /,
        **fields: Expr,
    ) -> None:
        """Write fields at time `t`, leaving them as they are. Collective.

        Args:
            t: The time.
            named: Fields by name, for names that cannot be keywords.
            **fields: Functions, or UFL that contains one, such as `problem.stress(u)`. Their
                degrees and shapes may differ. UFL is written cell by cell, with its jumps.
                A matrix is padded to 3 x 3 if it fits; other tensors are flattened.

        Raises:
            OSError: On every rank, if the path cannot be written or the disk is full. The earlier
                times stay readable.
        """
        if self._closed:
            raise ValueError(f"the time series {self.path} is closed")
        if not isinstance(named, Mapping | None):
            raise TypeError("fields need names, as in write(t, u=u) or write(t, {'u': u})")
        t = float(finite_array("t", t))
        fields = {**(named or {}), **fields}
        if not fields:
            raise ValueError("there is no field to write: give some, as in write(t, u=u)")
        for name, field in fields.items():
            if not isinstance(name, str) or not name or not name.isprintable():
                raise ValueError(f"a field's name must be printable text, got {name!r}")
            leaves = terminals(field) if isinstance(field, Expr) else ()
            meshes = [f.function_space.mesh for f in leaves if isinstance(f, dolfinx.fem.Function)]
            if not meshes:
                kind = type(field).__name__
                raise TypeError(f"{name!r} must be a Function, or UFL with one, got {kind}")
            self._mesh = self._mesh or meshes[0]
            if any(mesh.ufl_domain() != self._mesh.ufl_domain() for mesh in meshes):
                raise ValueError(f"{name!r} is on another mesh than the series' first field")
        if self._file is None:
            self._open()
        rank, number = self._mesh.comm.rank, f"{self._count:06}"
        piece, whole = f"step_p{rank}_{number}.vtu", f"step{number}.pvtu"
        files = [self._folder / piece] + [self._folder / whole] * (rank == 0)
        copies = self._copy(fields)
        with self._writing():
            for file in files:
                file.unlink(missing_ok=True)  # or an earlier series' file might pass for ours
        self._file.write_function(copies, t)
        self._count += 1

        try:
            with self._writing():
                for file in files:
                    _check_whole(file)
                    if any(">" in name for name in fields):
                        file.write_bytes(file.read_bytes().replace(_GREATER.encode(), b"&gt;"))
            with self._writing():
                if rank == 0:
                    source = quoteattr(f"{self._folder.name}/{whole}")
                    _add_entry(self._index, f'<DataSet timestep="{t!r}" file={source}/>\n')
        except OSError:
            for file in files:
                with suppress(OSError):
                    file.unlink()
            raise

    def _open(self) -> None:
        # The index is our own, since DOLFINx writes its index only on closing, and gives all
        # times and ranks one file if the name has a second dot.
        with self._writing():
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
            if self._mesh.comm.rank == 0:
                self._index.write_bytes(_HEAD + _TAIL)
        self._file = dolfinx.io.VTKFile(self._mesh.comm, self._folder / "step.pvd", "w")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with together(comm_of(self._mesh)):
            try:
                yield
            except OSError as error:
                raise type(error)(f"cannot write the time series {self.path}: {error}") from None

    def _copy(self, fields: Mapping[str, Expr]) -> list[dolfinx.fem.Function]:
        """Return named copies on one set of evenly spaced nodes, which is what VTK assumes."""
        kinds = {name: _degree_and_jumps(field) for name, field in fields.items()}
        geometry = self._mesh.ufl_domain().ufl_coordinate_element()
        degree = max(geometry.embedded_superdegree, *(own for own, _ in kinds.values()))
        broken = any(own > 0 and jumps for own, jumps in kinds.values())
        copies = []
        for name, field in fields.items():
            cellwise = kinds[name][0] == 0
            field = _in_vtk_shape(field, self._mesh.geometry.dim)
            element = basix.ufl.element(
                "Lagrange",
                self._mesh.basix_cell(),
                0 if cellwise else degree,
                basix.LagrangeVariant.equispaced,
                discontinuous=cellwise or broken,
                shape=field.ufl_shape or None,
            )
            if (name, element) not in self._copies:
                space = function_space(self._mesh, element)
                self._copies[name, element] = new_function(space, name.replace(">", _GREATER))
            copy = self._copies[name, element]
            if isinstance(field, dolfinx.fem.Function):
                copy.interpolate(field)
            else:
                nodes = copy.function_space.dofmap.list
                tabulate = Tabulator(self._mesh, field, interpolation_points(copy.function_space))
                nodal = copy.x.array.reshape(-1, *field.ufl_shape)
                nodal[nodes] = tabulate(np.arange(len(nodes)))
            copy.x.scatter_forward()
            copies.append(copy)
        return copies


def _check_whole(path: Path) -> None:
    """Raise if a VTK file is missing or cut short: DOLFINx ignores a write that fails."""
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - 32))
        if not file.read().rstrip().endswith(b"</VTKFile>"):
            raise OSError(f"{path.name} was cut short, so the disk or the quota may be full")


def _add_entry(index: Path, entry: str) -> None:
    """Add a time to the index, or else leave the index as it was."""
    size = index.stat().st_size

    def end_with(text: bytes) -> None:
        with open(index, "r+b") as file:
            file.seek(size - len(_TAIL))
            file.write(text)
            file.truncate()

    try:
        end_with(entry.encode() + _TAIL)
    except OSError:
        end_with(_TAIL)  # needs no new space
        raise


def _in_vtk_shape(field: Expr, dim: int) -> Expr:
    """Return a small matrix as 3 x 3, and any other tensor as the vector of its components.

    DOLFINx pads a matrix at its end and not row by row, and in 3D it pads nothing that it should.
    """
    shape = field.ufl_shape
    if shape in ((), (3, 3)) or (len(shape) == 1 and (shape[0] >= 3 or dim < 3)):
        return field
    parts = {index: field[index] for index in np.ndindex(shape)}
    if len(parts) == 1:
        return parts.popitem()[1]
    if len(shape) == 2 and max(shape) <= 3:
        return ufl.as_matrix([[parts.get((i, j), 0) for j in range(3)] for i in range(3)])
    return ufl.as_vector([*parts.values(), *[0] * (3 - len(parts))])


def _degree_and_jumps(field: Expr) -> tuple[int, bool]:
    """Return the degree to write a field at, and whether it may jump between cells."""
    if isinstance(field, dolfinx.fem.Function):
        element = field.ufl_element()
        return element.embedded_superdegree, element not in ufl.H1
    functions = [leaf for leaf in terminals(field) if isinstance(leaf, dolfinx.fem.Function)]
    return max(1, *(f.ufl_element().embedded_superdegree for f in functions)), True
