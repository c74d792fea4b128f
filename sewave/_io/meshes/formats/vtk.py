"""VTK files, legacy and XML."""

import re
from pathlib import Path

import meshio
import numpy as np

from sewave._base.checks import Array
from sewave._io.meshes.contents import Contents, Integers
from sewave._io.meshes.formats.tags import Tagger
from sewave._io.meshes.formats.text import name_of, plain_bytes, plain_text
from sewave._io.meshes.formats.through_meshio import blocks_of, read_bytes

# VTK writes both spellings of a type in any version. meshio knows one in 5.1, and one before.
_INTEGERS = [
    (b"char", b"vtktypeint8", b"signed_char"),
    (b"short", b"vtktypeint16"),
    (b"int", b"vtktypeint32", b"vtkidtype"),
    (b"long", b"vtktypeint64"),
    (b"unsigned_char", b"vtktypeuint8"),
    (b"unsigned_short", b"vtktypeuint16"),
    (b"unsigned_int", b"vtktypeuint32"),
    (b"unsigned_long", b"vtktypeuint64"),
]
_TYPED = re.compile(
    rb"(?i)(\n(?:(?:POINTS|SCALARS|VECTORS|TENSORS) +\S+|OFFSETS|CONNECTIVITY|[!-~]+ \d+ \d+) +)"
    rb"([a-z]\w+)"
)


def read_vtu(path: Path) -> Contents:
    """Read an unstructured grid in one piece."""
    raw = path.read_bytes()
    data = plain_bytes(raw).lstrip()
    if not raw.endswith(data[-64:]):  # it was decoded, so its declaration no longer holds
        data = re.sub(rb"^<\?xml[^>]*>", b"", data)
    markup = re.sub(rb"(?s)<!--.*?-->", b"", data.partition(b"<AppendedData")[0])
    pieces = re.findall(rb"<Piece\b[^>]*?NumberOfCells\s*=\s*[\"']\s*(\d+)", markup)
    if len(pieces) > 1:  # meshio would return the last
        raise ValueError(
            f"it has {len(pieces)} pieces: join them with ParaView's Clean to Grid, and save again"
        )
    # Later versions differ in the order of a few nodes, which `_lagrange_hexahedra` sees to.
    data = re.sub(rb"(<VTKFile\b[^>]*?\bversion=.)2\.\d", rb"\g<1>1.0", data, count=1)
    return _contents(read_bytes(meshio.vtu.read, data), pieces)


def read_vtk(path: Path) -> Contents:
    """Read a legacy file."""
    data = plain_bytes(path.read_bytes())
    if not re.search(rb"(?i)[\r\n]\s*BINARY\s", data[:1024]):
        data = name_of(plain_text(data), []).lstrip().encode()
    header, _, rest = data.partition(b"\n")
    if re.search(rb"(?i)DATASET +(STRUCTURED|RECTILINEAR)", rest[:1024]):
        header = b"# vtk DataFile Version 4.2"  # the same format, but meshio fails on it as 5.1
        axes = [kind.lower() for kind in re.findall(rb"(?i)[XYZ]_COORDINATES +\d+ +(\w+)", rest)]
        if len(set(axes)) > 1 and axes[0] not in (b"float", b"double"):
            raise ValueError(
                "meshio would round y and z to the whole numbers of x: save all three as double"
            )
    data = header + b"\n\n" + rest.partition(b"\n")[2]  # the title may be in any code page
    modern = header.strip().endswith(b"5.1")
    known = {name: names[modern] for names in _INTEGERS for name in names}
    data = _TYPED.sub(lambda found: found[1] + known.get(found[2].lower(), found[2]), data)
    claimed = re.findall(rb"(?i)\n\s*CELL_TYPES +(\d+)", data)
    return _contents(read_bytes(meshio.vtk.read, data + b"\n"), claimed)  # gmsh omits the last


def _contents(mesh: meshio.Mesh, claimed: list[bytes]) -> Contents:
    points, blocks = np.asarray(mesh.points, dtype=np.float64), blocks_of(mesh)
    found = sum(len(block.nodes) for block in blocks)
    if claimed and found != int(claimed[0]):
        raise ValueError(
            f"only {found} of its {int(claimed[0])} cells are of types that meshio reads: convert "
            "voxels, strips and polylines, as with ParaView's Tetrahedralize"
        )
    for cells, block in zip(mesh.cells, blocks, strict=True):
        if cells.type == "VTK_LAGRANGE_HEXAHEDRON" and block.nodes.shape[1] == 27:
            _lagrange_hexahedra(points, block.nodes)
    # VTK draws lines; it does not say that they carry load.
    contents = Contents(points, blocks, lines_are_parts=False)
    if blocks:
        arrays = [(name, np.concatenate(parts)) for name, parts in mesh.cell_data.items()]
        Tagger(contents.notes).tag(blocks, arrays)
    return contents


def _lagrange_hexahedra(points: Array, nodes: Integers) -> None:
    """Put right the nodes of the last two edges, which VTK before version 9 had the other way."""
    x = points.take(nodes[:, [2, 6, 18, 19]], axis=0, mode="clip")
    distances = np.linalg.norm(x[:, 2:] - x[:, :2].mean(axis=1, keepdims=True), axis=2)
    if (distances[:, 1] < distances[:, 0]).mean() > 0.5:
        nodes[:, [18, 19]] = nodes[:, [19, 18]]
