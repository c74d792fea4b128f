"""Abaqus and CalculiX input files.

meshio reads the nodes and elements, from a deck with one list of nodes and no comments: it keeps
only the last list, and ends a list at a comment. The sets and surfaces are read here, since meshio
gives sets to the wrong elements and drops all but the last definition of each.
"""

import re
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial.transform import Rotation

from sewave._base.checks import Array
from sewave._io.meshes.contents import Block, Contents, Integers
from sewave._io.meshes.formats.abaqus_deck import Keyword, fields, read_deck
from sewave._io.meshes.formats.abaqus_sets import add_sets
from sewave._io.meshes.formats.through_meshio import CONVERT, blocks_of, read_bytes

_FLATTEN = (
    "merge the parts into one and write it out plainly (in Abaqus/CAE: Merge/Cut Instances, then "
    "Do not use parts and assemblies in input files)"
)
_PLANE = r"(CPS|CPEG?|CG?AX|DCAX|[AD]C2D|D?S|(SF)?M3D|R3D|STRI)"
# A pattern for each family of types, one that meshio knows with the same nodes, and their count.
_TYPES = [
    (r"[AD]?C3D4", "C3D4", 4),
    (r"[AD]?C3D6", "C3D6", 6),
    (r"[AD]?C3D8", "C3D8", 8),
    (r"[AD]?C3D10", "C3D10", 10),
    (r"[AD]?C3D20", "C3D20", 20),
    (_PLANE + "3", "CPS3", 3),
    (_PLANE + "4", "CPS4", 4),
    (_PLANE + "65?", "CPE6", 6),
    (_PLANE + "8", "S8R", 8),
    (_PLANE + "9", "S9R5", 9),
    (r"T[23]D2|B[23][13]|R2D2|[AD]C1D2", "T3D2", 2),
    (r"T[23]D3|B[23]2|[AD]C1D3", "T3D3", 3),
]
_CONNECTORS = re.compile(r"MASS|ROTARYI|SPRING.*|DASHPOT.*|CONN[23]D2|DCOUP[23]D|GAP.*")
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"}
_IGNORED = {"TIE", "EQUATION", "MPC", "COUPLING", "RIGIDBODY", "EMBEDDEDELEMENT", "CONTACTPAIR"}
_IGNORED |= {"SHELLSECTION", "MEMBRANESECTION", "BEAMSECTION", "BEAMGENERALSECTION"}
_IGNORED |= {"KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING", "SHELLTOSOLIDCOUPLING"}
_SECTORS = {"CYCLICSYMMETRYMODEL", "SYMMETRICMODELGENERATION"}


def read_abaqus(path: Path) -> Contents:
    """Read a plain deck, or an assembly of one instance."""
    deck = read_deck(path)
    _check_one_part(deck)
    nodes = _nodes(deck)
    lists = [k for k in deck if k.name == "ELEMENT" and k.lines and not _is_connector(k)]
    if not nodes or not lists:
        raise ValueError("it has no *NODE or no *ELEMENT: it is truncated, or no Abaqus mesh")
    lines = ["*NODE", *(f"{number},{x}" for number, x in nodes.items())]
    numbers = []
    for keyword in lists:
        spelling, table = _elements(keyword)
        if not np.isin(table[:, 1:], np.fromiter(nodes, dtype=np.int64)).all():
            raise ValueError("an element uses a node that the file does not define")
        lines += [f"*ELEMENT,TYPE={spelling}", *(",".join(map(str, r)) for r in table.tolist())]
        numbers.append(table[:, 0])
    mesh = read_bytes(meshio.abaqus.read, "\n".join(lines).encode())

    contents = Contents(_placed(mesh.points, deck), blocks_of(mesh), notes=_notes(deck))
    for block in contents.blocks:
        if block.shape == "line" and block.nodes.shape[1] == 3:
            _ends_first(contents.points, block)
    add_sets(contents, deck, np.fromiter(nodes, dtype=np.int64), lists, numbers)
    return contents


def _check_one_part(deck: list[Keyword]) -> None:
    names = [keyword.name for keyword in deck]
    for name in ("PART", "INSTANCE"):
        if names.count(name) > 1:
            raise ValueError(
                f"it is an assembly of {names.count(name)} {name.lower()}s, which meshio cannot "
                f"read: {_FLATTEN}"
            )
    for name in ("PART", "INSTANCE", "ASSEMBLY"):
        if names.count(name) > names.count(f"END{name}"):
            raise ValueError(f"it is truncated: *{name} has no *END {name}")
    for keyword in deck:
        if keyword.name == "ELEMENT" and keyword.in_assembly and not _is_connector(keyword):
            raise ValueError(f"its assembly has elements outside its part: {_FLATTEN}")
        if keyword.name in _GENERATORS:
            raise ValueError(
                f"meshio cannot read *{keyword.name}: import the file in Abaqus/CAE and write it "
                "again, which lists every node and element"
            )
        curvilinear = keyword.name == "NODE" and keyword.options.get("SYSTEM", "R").upper() != "R"
        if curvilinear or (keyword.name == "SYSTEM" and keyword.lines):
            raise ValueError(
                "its nodes are given in a local coordinate SYSTEM: export them in the global one"
            )


def _nodes(deck: list[Keyword]) -> dict[int, str]:
    """Return three coordinates for each node. An assembly's own nodes are reference points."""
    nodes: dict[int, str] = {}
    for keyword in deck:
        if keyword.name == "NODE" and not keyword.in_assembly:
            for line in keyword.lines:
                number, *given = fields(line.upper().replace("D", "E"))
                if not number.isdigit():
                    raise ValueError(f"this is not a node's number and coordinates: {line!r}")
                x = ",".join(value or "0" for value in [*given, "", "", ""][:3])
                if nodes.setdefault(int(number), x) != x:
                    raise ValueError(f"two of its nodes have the number {number}")
    return nodes


def _elements(keyword: Keyword) -> tuple[str, Integers]:
    """Return meshio's spelling of a list's type, and each element's number and nodes."""
    kind = keyword.option("TYPE").upper()
    known = [row[1:] for row in _TYPES if re.fullmatch(f"({row[0]})([A-Z]+5?)?", kind)]
    if not known:
        raise ValueError(f"its element type, {kind}, is not supported. If it is a solid, {CONVERT}")
    spelling, width = known[0]
    if kind.startswith("B33") and len(fields(keyword.lines[0].rstrip(","))) == 4:
        spelling, width = "T3D3", 3  # how meshio writes a line of three nodes
    rows = [line.replace(",", " ").split() for line in keyword.lines]
    if kind.startswith("B"):  # one more node may orient a beam
        rows = [row[:-1] if len(row) == width + 2 else row for row in rows]
    values = np.array([word for row in rows for word in row], dtype=np.int64)
    ends = np.cumsum([len(row) for row in rows if row])
    if len(values) != (width + 1) * np.count_nonzero(ends % (width + 1) == 0):
        raise ValueError(f"its {kind} elements are truncated, or have not {width} nodes each")
    return spelling, values.reshape(-1, width + 1)


def _is_connector(keyword: Keyword) -> bool:
    return bool(_CONNECTORS.fullmatch(keyword.option("TYPE").upper()))


def _ends_first(points: Array, block: Block) -> None:
    """Abaqus lists a line's middle node second; meshio writes it last, and reads it so."""
    x = points[block.nodes]
    in_order = np.linalg.norm(x[:, 2] - x[:, 0], axis=1) > np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
    block.nodes[in_order] = block.nodes[in_order][:, [0, 2, 1]]


def _placed(points: Array, deck: list[Keyword]) -> Array:
    """Move the part to where its instance stands: a shift, then a turn about an axis."""
    for line in (line for keyword in deck if keyword.name == "INSTANCE" for line in keyword.lines):
        values = np.array([float(value or 0) for value in fields(line.rstrip(","))])
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
        elif len(values) == 7 and (axis := values[3:6] - values[:3]).any():
            turn = Rotation.from_rotvec(np.radians(values[6]) * axis / np.linalg.norm(axis))
            points = values[:3] + turn.apply(points - values[:3])
        else:
            raise ValueError(f"this is neither a shift nor a turn of its *INSTANCE: {line!r}")
    return points


def _notes(deck: list[Keyword]) -> list[str]:
    types = {k.option("TYPE").upper() for k in deck if k.name == "ELEMENT"}
    ignored = {f"*{keyword.name}" for keyword in deck if keyword.name in _IGNORED}
    ignored |= {f"{kind} elements" for kind in types if _CONNECTORS.fullmatch(kind)}
    notes = []
    if ignored:
        notes.append(f"only the solid mesh is read, without its {', '.join(sorted(ignored))}")
    if any(keyword.name in _SECTORS for keyword in deck):
        notes.append("it repeats its mesh about an axis, but only the one sector is read")
    # CAX4P is how meshio writes every quadrilateral.
    if any("AX" in kind for kind in types - {"CAX4P"}):
        notes.append("its axisymmetric elements are read as a plane mesh")
    return notes
