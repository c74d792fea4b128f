"""gmsh files.

meshio reads the nodes and elements, once their headers are checked. The groups are read here:
meshio keeps one group of an entity and one group of a name, and fails if an entity has none.
"""

import codecs
import io
import re
import struct
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr
from itertools import islice
from pathlib import Path

import meshio
import numpy as np

from sewave._base.checks import Array
from sewave._mesh.arrays import SHAPES, Block, Names, rows_by_tag, shape_of

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_BINARY_NODE = np.dtype([("number", "i4"), ("x", "f8", 3)])


def read_gmsh(path: Path) -> tuple[Array, list[Block], Names]:
    """Return the points, elements and group names of a file in format 2.2 or 4.1."""
    sections = _sections(path.read_bytes())
    modern, binary, size = _format(sections["MeshFormat"])
    if "PartitionedEntities" in sections:
        raise ValueError("it is partitioned: save it from gmsh in one piece")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name} section: it is truncated, or was never meshed")
    claimed = _check_41(sections, binary, size) if modern else _check_22(sections, binary)
    mesh = _run_meshio(sections)
    found = sum(len(cells) for cells in mesh.cells)
    if found != claimed:
        raise ValueError(f"its header claims {claimed} elements, but it holds {found}")

    entities = {}
    if modern and "Entities" in sections:
        entities = _entities(_numbers("Entities", sections["Entities"], binary, size))
    tags = mesh.cell_data.get("gmsh:geometrical" if modern else "gmsh:physical")
    blocks = []
    for i, cells in enumerate(mesh.cells):
        shape = shape_of(cells.type)
        if modern:
            numbers = entities.get((SHAPES[shape][0], tags[i][0]), [])
            groups = dict.fromkeys(numbers, np.arange(len(cells)))
        else:
            groups = rows_by_tag(abs(tags[i])) if tags else {}
            groups.pop(0, None)  # means "in no group"
        blocks.append(Block(shape, cells.data, groups))
    return mesh.points, blocks, _names(sections.get("PhysicalNames", b""))


def _sections(data: bytes) -> dict[str, bytes]:
    """Return what lies between each $Name and $EndName."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    if b"$MeshFormat" not in data:
        raise ValueError("it has no $MeshFormat section, so it is not in gmsh format 2.2 or 4.1")
    data += b"\n"
    sections: dict[str, bytes] = {}
    end = 0
    while opening := _OPENING.search(data, end):
        name = opening[1].decode()
        end = data.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise ValueError(f"it is truncated: ${name} has no $End{name}")
        if name in sections and name in ("Nodes", "Elements"):
            raise ValueError(f"it has more than one ${name} section")
        sections[name] = data[opening.end() : end]
        end += 1
    if "MeshFormat" not in sections:
        raise ValueError("$MeshFormat is not on a line of its own")
    return sections


def _format(body: bytes) -> tuple[bool, bool, str]:
    """Return whether the format is 4.1, whether it is binary, and struct's code for size_t."""
    words = body.decode("latin-1").split()
    if len(words) < 3 or words[1] not in ("0", "1") or words[2] not in ("4", "8"):
        raise ValueError(f"its $MeshFormat is damaged: {body[:40]!r}")
    if words[0] not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise ValueError(f"it is in gmsh format {words[0]}: save it as 4.1 or 2.2")
    binary = words[1] == "1"
    if binary and struct.pack("=i", 1) not in body:
        raise ValueError("it has another machine's byte order: save it as text")
    return words[0] == "4.1", binary, "Q" if words[2] == "8" else "I"


def _numbers(name: str, body: bytes, binary: bool, size: str) -> Callable[..., list]:
    """Return `take(code, count)`, for the next ints ("i"), doubles ("d") or sizes ("n")."""
    stream, words = io.BytesIO(body), re.finditer(rb"\S+", body)

    def take(code: str, count: int = 1) -> list:
        try:
            if binary:
                layout = struct.Struct(f"={count}{size if code == 'n' else code}")
                return list(layout.unpack(stream.read(min(layout.size, len(body)))))
            values = [(float if code == "d" else int)(word[0]) for word in islice(words, count)]
            if len(values) == count:
                return values
        except (struct.error, ValueError):
            pass
        raise ValueError(f"its ${name} section is truncated or damaged")

    return take


def _check_41(sections: dict[str, bytes], binary: bool, size: str) -> int:
    """Check the headers against the size of their sections, and return the element count."""
    nodes, elements = sections["Nodes"], sections["Elements"]
    blocks, count, low, high = _numbers("Nodes", nodes, binary, size)("n", 4)
    width = struct.calcsize(f"={size}")
    if binary:
        room = (len(nodes) - 4 * width - blocks * (12 + width)) // (24 + width)
    else:
        room = len(nodes.split()) // 4 - 1 - blocks
    if room > count > 0:
        raise ValueError(
            f"its header claims {count} nodes, but it holds more, or parametric coordinates "
            "(in gmsh, set Mesh.SaveParametric = 0)"
        )
    _check_count("nodes", count, room)
    _check_numbering(count, low, high)
    blocks, count, _, _ = _numbers("Elements", elements, binary, size)("n", 4)
    _check_count("elements", max(blocks, count), len(elements) // 4, exact=False)
    return count


def _check_22(sections: dict[str, bytes], binary: bool) -> int:
    """As `_check_41`. Also fill gaps in binary node numbers, which meshio refuses."""
    (count,) = _numbers("Nodes", sections["Nodes"], False, "")("i")
    body = sections["Nodes"].partition(b"\n")[2]
    if binary:
        _check_count("nodes", count, len(body) // _BINARY_NODE.itemsize)
        nodes = np.frombuffer(body, _BINARY_NODE, count)
        numbers = nodes["number"]
    else:
        words = sections["Nodes"].split()[1:]
        _check_count("nodes", count, len(words) // 4)
        numbers = np.array([int(word) for word in words[::4]])
    _check_numbering(count, numbers.min(initial=1), numbers.max(initial=1))
    if len(np.unique(numbers)) < count:
        raise ValueError("two of its nodes have the same number")
    if binary:
        filled = np.empty(numbers.max(), _BINARY_NODE)
        filled["number"], filled["x"] = np.arange(1, len(filled) + 1), np.nan
        filled[numbers - 1] = nodes
        sections["Nodes"] = b"%d\n%b\n" % (len(filled), filled.tobytes())

    (count,) = _numbers("Elements", sections["Elements"], False, "")("i")
    if binary:
        _check_count("elements", count, len(sections["Elements"]) // 8, exact=False)
    else:
        lines = [line for line in sections["Elements"].splitlines() if line.strip()]
        _check_count("elements", count, len(lines) - 1)
        sections["Elements"] = b"\n".join([*lines, b""])
        sections["Nodes"] = sections["Nodes"].lstrip()
    return count


def _check_count(what: str, claimed: int, room: int, exact: bool = True) -> None:
    if claimed > room or (exact and claimed != room):
        held = f"holds {max(room, 0)}" if exact else "is too short for that"
        raise ValueError(f"its header claims {claimed} {what}, but it {held}")


def _check_numbering(count: int, low: int, high: int) -> None:
    if count == 0:
        raise ValueError("it has no nodes: mesh the geometry before saving")
    # meshio allocates a table as long as the highest number.
    if low < 1 or high > 10**7 + 10 * count:
        raise ValueError(
            f"its {count} nodes have numbers from {low} to {high}: renumber them from 1 "
            "(in gmsh, RenumberMeshNodes)"
        )


def _run_meshio(sections: dict[str, bytes]) -> meshio.Mesh:
    # meshio reads only real files. Unlike meshio.read, meshio.gmsh.read never calls sys.exit.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plain.msh")
        with path.open("wb") as file:
            for name in ("MeshFormat", "Nodes", "Elements"):
                body = sections[name].lstrip() if name == "MeshFormat" else sections[name]
                file.writelines([f"${name}\n".encode(), body, f"\n$End{name}\n".encode()])
        try:
            with redirect_stderr(io.StringIO()):
                return meshio.gmsh.read(path)
        except KeyError as error:
            raise ValueError(f"an element has the unknown type {error.args[0]}") from error
        except IndexError as error:
            raise ValueError(
                "an element is incomplete, or uses a node that the file does not define"
            ) from error
        except Exception as error:
            raise ValueError(f"its nodes or elements are truncated or damaged ({error})") from error


def _entities(take: Callable[..., list]) -> dict[tuple[int, int], list[int]]:
    """Return the groups of each geometric entity, by its dimension and number."""
    groups = {}
    for dim, count in enumerate(take("n", 4)):
        for _ in range(count):
            (entity,) = take("i")
            take("d", 6 if dim else 3)  # bounding box
            groups[dim, entity] = [abs(n) for n in take("i", *take("n"))]  # sign: orientation
            if dim:
                take("i", *take("n"))  # bounding entities
    return groups


def _names(body: bytes) -> Names:
    try:
        text = body.decode()
    except UnicodeDecodeError:
        warnings.warn("group names are not UTF-8: reading them as Windows-1252", stacklevel=4)
        text = body.decode("cp1252", errors="replace")
    names: Names = {}
    for line in text.strip().split("\n")[1:]:
        if match := re.fullmatch(r'(\d)\s+(\d+)\s+"?(.*?)"?', line.strip()):
            dim, number, name = int(match[1]), int(match[2]), match[3]
            if name and names.setdefault(dim, {}).setdefault(name, number) != number:
                raise ValueError(f"two of its groups of dimension {dim} are named {name!r}")
        elif line.strip():
            raise ValueError(f"its $PhysicalNames has a damaged line: {line.strip()!r}")
    return names
