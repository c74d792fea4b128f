"""Calling meshio on a tidied copy of a file.

meshio skips what it does not know, prints its warnings and may call sys.exit. So each reader hands
one of its format modules only what that reads rightly, and accounts for the rest itself.
"""

import io
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path

import meshio
import numpy as np

from sewave._io.meshes.contents import SHAPES, Block

Reader = Callable[[str], meshio.Mesh]
CONVERT = "export the mesh alone, or convert it with gmsh (gmsh FILE -save -o part.msh)"

_LAGRANGE = {
    "VTK_LAGRANGE_CURVE": "line",
    "VTK_LAGRANGE_TRIANGLE": "triangle",
    "VTK_LAGRANGE_QUADRILATERAL": "quad",
    "VTK_LAGRANGE_TETRAHEDRON": "tetra",
    "VTK_LAGRANGE_HEXAHEDRON": "hexahedron",
}


@contextmanager
def scratch_file(name: str = "copy") -> Iterator[Path]:
    """Yield a path in a folder of its own: meshio reads only real files, and their neighbours."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, name)


def read_file(read: Reader, path: Path, printed: io.StringIO | None = None) -> meshio.Mesh:
    """Call one of meshio's readers quietly, turning each of its many errors into a ValueError."""
    try:
        with redirect_stderr(printed or io.StringIO()):
            return read(str(path))
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".rstrip(": ")
        raise ValueError(
            f"it is truncated or damaged, or holds what meshio cannot read ({cause}). "
            f"If it is whole, {CONVERT}"
        ) from error


def read_bytes(read: Reader, data: bytes) -> meshio.Mesh:
    """As `read_file`, for the bytes of a file."""
    with scratch_file() as path:
        path.write_bytes(data)
        return read_file(read, path)


def blocks_of(mesh: meshio.Mesh) -> list[Block]:
    """Return meshio's blocks of cells, in no groups yet."""
    blocks = []
    for cells in mesh.cells:
        shape = _LAGRANGE.get(cells.type, cells.type.rstrip("0123456789"))
        if shape not in SHAPES:
            raise ValueError(f"its cell type, {cells.type}, is not supported")
        blocks.append(Block(shape, np.asarray(cells.data, dtype=np.int64), {}))
    return blocks
