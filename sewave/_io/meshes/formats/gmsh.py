"""gmsh files.

meshio reads the nodes and elements, once their headers are checked. The groups are read here:
meshio keeps one group of an entity and one group of a name, and fails if an entity has none.
"""

import io
import re
import struct
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from sewave._io.meshes.cells import NO_CELLS
from sewave._io.meshes.contents import Contents, Label, rows_by_value
from sewave._io.meshes.formats.text import name_of, plain_bytes
from sewave._io.meshes.formats.through_meshio import blocks_of, read_bytes

Sections = dict[str, bytes]
Entities = dict[tuple[int, int], list[int]]  # (dimension, number) -> its groups
Names = dict[tuple[int, int], str]  # (dimension, number of a group) -> its name

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_BINARY_NODE = np.dtype([("number", "i4"), ("x", "f8", 3)])


class _Format(NamedTuple):
    modern: bool  # 4.1, not 2.2
    binary: bool
    size: str  # struct's code for size_t


_TEXT = _Format(modern=False, binary=False, size="")


class _Numbers:
    """The numbers of a section, one after another."""

    def __init__(self, name: str, body: bytes, form: _Format) -> None:
        self._name, self._length, self._form = name, len(body), form
        self._stream, self._words = io.BytesIO(body), re.finditer(rb"\S+", body)

    def ints(self, count: int = 1) -> list[int]:
        return list(map(int, self._take("i", count)))

    def sizes(self, count: int = 1) -> list[int]:
        return list(map(int, self._take(self._form.size, count)))

    def doubles(self, count: int) -> list[float]:
        return self._take("d", count)

    def _take(self, code: str, count: int) -> list[float]:
        try:
            if self._form.binary:
                layout = struct.Struct(f"={count}{code}")
                return list(layout.unpack(self._stream.read(min(layout.size, self._length))))
            values = [(float if code == "d" else int)(w[0]) for w in islice(self._words, count)]
            if len(values) == count:
                return values
        except (struct.error, ValueError):
            pass
        raise ValueError(f"its ${self._name} section is truncated or damaged")


def read_gmsh(path: Path) -> Contents:
    """Read a file in format 2.2 or 4.1."""
    sections = _sections(path.read_bytes())
    form = _format(sections["MeshFormat"])
    if "PartitionedEntities" in sections:
        raise ValueError("it is partitioned: save it from gmsh in one piece")
    if "ParametricNodes" in sections:
        sections["Nodes"] = _plain_nodes_22(sections["ParametricNodes"], form)
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name} section: it is truncated, or was never meshed")
    claimed = _check_41(sections, form) if form.modern else _check_22(sections, form.binary)
    mesh = _run_meshio(sections)
    found = sum(len(cells) for cells in mesh.cells)
    if found != claimed:
        raise ValueError(f"its header claims {claimed} elements, but it holds {found}")

    contents = Contents(mesh.points, blocks_of(mesh))
    names = _names(sections.get("PhysicalNames", b""), contents.notes)
    entities: Entities = {}
    if form.modern and "Entities" in sections:
        entities = _entities(_Numbers("Entities", sections["Entities"], form))
    tags = mesh.cell_data.get("gmsh:geometrical" if form.modern else "gmsh:physical", [])
    for block, own in zip(contents.blocks, tags, strict=False):
        if form.modern:
            groups = dict.fromkeys(entities.get((block.dim, own[0]), []), np.arange(len(own)))
        else:
            groups = rows_by_value(abs(own))
            groups.pop(0, None)  # means "in no group"
        for number, rows in groups.items():
            block.groups[Label(number, names.get((block.dim, number), ""))] = rows
    saved = {(block.dim, int(own[0])) for block, own in zip(contents.blocks, tags, strict=False)}
    _check_nothing_is_left_out(contents, entities, names, saved)
    if sections.get("Periodic", b"").strip(b"0\0 \t\r\n"):
        contents.notes.append("its $Periodic section is ignored: tie sides by Problem(periodic=)")
    return contents


def _check_nothing_is_left_out(
    contents: Contents, entities: Entities, names: Names, saved: set[tuple[int, int]]
) -> None:
    """Look for what gmsh leaves out: elements in no group, or with Mesh.SaveAll all groups."""
    dim = contents.dim
    drawn = max((d for d, _ in [*entities, *names]), default=0)
    if dim == 1 and drawn > 1:
        raise ValueError(NO_CELLS)
    grouped = any(block.groups for block in contents.blocks_of(dim))
    if dim == 1 and grouped and not entities:
        raise ValueError(
            f"{NO_CELLS}. If a 1D mesh is meant, save it in format 4.1, which shows so"
        )
    if dim == 2 and drawn == 3:
        contents.notes.append(
            "its model has a volume, but only a face of it was saved, and is read as a 2D mesh: "
            "for the solid, mesh in 3D and put the volume in a physical group"
        )
    elif grouped and (unsaved := [n for d, n in entities if d == dim and (d, n) not in saved]):
        contents.notes.append(
            f"the {('curves', 'surfaces', 'volumes')[dim - 1]} {unsaved} of its model were not "
            "saved: put them in a physical group, or delete them if they are holes"
        )
    held = {(block.dim, label.number) for block in contents.blocks for label in block.groups}
    if empty := [repr(name) for key, name in names.items() if key not in held]:
        contents.notes.append(
            f"these groups hold nothing: {', '.join(empty)}. With Mesh.SaveAll = 1, gmsh leaves "
            "the groups out of format 2.2, so use 4.1"
        )


def _sections(data: bytes) -> Sections:
    """Return what lies between each $Name and $EndName."""
    data = plain_bytes(data)
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    if b"$MeshFormat" not in data:
        raise ValueError("it has no $MeshFormat section, so it is not in gmsh format 2.2 or 4.1")
    data += b"\n"
    sections: Sections = {}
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


def _format(body: bytes) -> _Format:
    words = body.decode("latin-1").split()
    if len(words) < 3 or words[1] not in ("0", "1") or words[2] not in ("4", "8"):
        raise ValueError(f"its $MeshFormat is damaged: {body[:40]!r}")
    if not re.fullmatch(r"2(\.[012]0*)?|4\.10*", words[0]):
        raise ValueError(f"it is in gmsh format {words[0]}: save it as 4.1 or 2.2")
    binary = words[1] == "1"
    if binary and struct.pack("=i", 1) not in body:
        raise ValueError("it has another machine's byte order: save it as text")
    return _Format(words[0].startswith("4"), binary, "Q" if words[2] == "8" else "I")


def _pack(form: _Format, codes: str, *values: float) -> bytes:
    if form.binary:
        return struct.pack(f"={codes}", *values)
    return " ".join(map(repr, values)).encode() + b"\n"


def _plain_nodes_22(body: bytes, form: _Format) -> bytes:
    """Turn $ParametricNodes into $Nodes."""
    (count,) = _Numbers("ParametricNodes", body, _TEXT).ints()
    numbers = _Numbers("ParametricNodes", body.lstrip().partition(b"\n")[2], form)
    rows = [b"%d\n" % count]
    for _ in range(count):
        rows.append(_pack(form, "i3d", *numbers.ints(), *numbers.doubles(3)))
        dim, _ = numbers.ints(2)
        numbers.doubles(dim if dim < 3 else 0)
    return b"".join(rows)


def _plain_nodes_41(body: bytes, form: _Format) -> bytes:
    """Drop the parametric coordinates of nodes, which meshio refuses."""
    numbers = _Numbers("Nodes", body, form)
    header = numbers.sizes(4)
    rows, total = [_pack(form, f"4{form.size}", *header)], 0
    for _ in range(header[0]):
        (dim, entity, parametric), (count,) = numbers.ints(3), numbers.sizes()
        rows.append(_pack(form, f"3i{form.size}", dim, entity, 0, count))
        rows += [_pack(form, form.size, number) for number in numbers.sizes(count)]
        rows += [
            _pack(form, "3d", *numbers.doubles(3 + dim * parametric)[:3]) for _ in range(count)
        ]
        total += count
    _check_count("nodes", header[1], total)
    return b"".join(rows)


def _check_41(sections: Sections, form: _Format) -> int:
    """Check the headers against the size of their sections, and return the element count."""
    nodes, elements = sections["Nodes"], sections["Elements"]
    blocks, count, low, high = _Numbers("Nodes", nodes, form).sizes(4)
    width = struct.calcsize(f"={form.size}")
    if form.binary:
        room = (len(nodes) - 4 * width - blocks * (12 + width)) / (24 + width)
    else:
        room = len(nodes.split()) / 4 - 1 - blocks
    if room > count + 0.1 and count > 0:  # by more than a line end
        sections["Nodes"] = _plain_nodes_41(nodes, form)
    else:
        _check_count("nodes", count, int(room))
    _check_numbering(count, low, high)
    blocks, count, _, _ = _Numbers("Elements", elements, form).sizes(4)
    _check_count("elements", max(blocks, count), len(elements) // 4, exact=False)
    return count


def _check_22(sections: Sections, binary: bool) -> int:
    """As `_check_41`. Also fill gaps in binary node numbers, which meshio refuses."""
    (count,) = _Numbers("Nodes", sections["Nodes"], _TEXT).ints()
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

    (count,) = _Numbers("Elements", sections["Elements"], _TEXT).ints()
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


def _run_meshio(sections: Sections) -> meshio.Mesh:
    _, flags = sections["MeshFormat"].split(maxsplit=1)
    version = b"4.1 " if _format(sections["MeshFormat"]).modern else b"2.2 "
    bodies = {b"MeshFormat": version + flags}
    bodies |= {b"Nodes": sections["Nodes"], b"Elements": sections["Elements"]}
    data = b"".join(b"$%b\n%b\n$End%b\n" % (name, body, name) for name, body in bodies.items())
    try:
        return read_bytes(meshio.gmsh.read, data)
    except ValueError as error:
        cause = error.__cause__
        if isinstance(cause, KeyError):
            raise ValueError(f"an element has the unknown type {cause.args[0]}") from cause
        if isinstance(cause, IndexError):
            raise ValueError(
                "an element is incomplete, or uses a node that the file does not define"
            ) from cause
        raise ValueError(f"its nodes or elements are truncated or damaged ({cause})") from cause


def _entities(numbers: _Numbers) -> Entities:
    groups = {}
    for dim, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            (entity,) = numbers.ints()
            numbers.doubles(6 if dim else 3)  # bounding box
            groups[dim, entity] = [abs(n) for n in numbers.ints(*numbers.sizes())]  # sign: sense
            if dim:
                numbers.ints(*numbers.sizes())  # bounding entities
    return groups


def _names(body: bytes, notes: list[str]) -> Names:
    names: Names = {}
    for line in name_of(body, notes).strip().split("\n")[1:]:
        if match := re.fullmatch(r'(\d)\s+(\d+)\s+"?(.*?)"?', line.strip()):
            if match[3]:
                names[int(match[1]), int(match[2])] = match[3]
        elif line.strip():
            raise ValueError(f"its $PhysicalNames has a damaged line: {line.strip()!r}")
    return names
