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
from sewave._io.meshes.contents import Block, Contents, Integers, bending
from sewave._io.meshes.formats.abaqus_deck import Keyword, fields, read_deck
from sewave._io.meshes.formats.abaqus_sets import Elements, add_sets
from sewave._io.meshes.formats.frames import GLOBAL, Frame, frame_from
from sewave._io.meshes.formats.through_meshio import CONVERT, blocks_of, read_bytes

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
_BENDING = {1: re.compile(r"B\d.*"), 2: re.compile(r"D?S(\d|TRI).*")}
_FROM_MESHIO = {"B31H", "B33H", "S8R5", "S9R5"}  # how it writes all lines, and these quadrilaterals
_SECTIONS = {"SHELLSECTION", "SHELLGENERALSECTION", "BEAMSECTION", "BEAMGENERALSECTION"}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"}
_IGNORED = {"TIE", "EQUATION", "MPC", "COUPLING", "RIGIDBODY", "EMBEDDEDELEMENT", "CONTACTPAIR"}
_IGNORED |= {"MEMBRANESECTION", *_SECTIONS}
_IGNORED |= {"KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING", "SHELLTOSOLIDCOUPLING"}
_SECTORS = {"CYCLICSYMMETRYMODEL", "SYMMETRICMODELGENERATION"}


def read_abaqus(path: Path) -> Contents:
    """Read a plain deck, or an assembly with each instance in its place."""
    deck = read_deck(path)
    _check_listed(deck)
    nodes = _nodes(deck)
    keywords = [k for k in deck if k.name == "ELEMENT" and k.lines and not _is_connector(k)]
    if not nodes or not keywords:
        raise ValueError("it has no *NODE or no *ELEMENT: it is truncated, or no Abaqus mesh")
    node_numbers = np.fromiter(nodes, dtype=np.int64)
    lines = ["*NODE", *(f"{number},{x},{y},{z}" for number, (x, y, z) in nodes.items())]
    lists = []
    for keyword in keywords:
        spelling, table = _elements(keyword)
        table += keyword.offset
        if not np.isin(table[:, 1:], node_numbers).all():
            raise ValueError("an element uses a node that the file does not define")
        lines += [f"*ELEMENT,TYPE={spelling}", *(",".join(map(str, r)) for r in table.tolist())]
        lists.append(Elements(keyword, table))
    mesh = read_bytes(meshio.abaqus.read, "\n".join(lines).encode())

    contents = Contents(mesh.points, blocks_of(mesh), notes=_notes(deck))
    _check_bending(deck, contents.dim)
    for block in contents.blocks:
        if block.shape == "line" and block.nodes.shape[1] == 3:
            _ends_first(contents.points, block)
    add_sets(contents, deck, node_numbers, lists)
    return contents


def _check_listed(deck: list[Keyword]) -> None:
    for keyword in deck:
        if keyword.name == "ELEMENT" and keyword.instance is None and not _is_connector(keyword):
            raise ValueError(
                "its assembly has elements outside its parts: write it out plainly (in Abaqus/CAE: "
                "Do not use parts and assemblies in input files)"
            )
        if keyword.name in _GENERATORS:
            raise ValueError(
                f"meshio cannot read *{keyword.name}: import the file in Abaqus/CAE and write it "
                "again, which lists every node and element"
            )


def _check_bending(deck: list[Keyword], dim: int) -> None:
    """Refuse a mesh of shells or beams. Among solid cells they only mark boundaries."""
    types = {k.option("TYPE").upper() for k in deck if k.name == "ELEMENT" and k.lines}
    if not any(keyword.name in _SECTIONS for keyword in deck):
        types -= _FROM_MESHIO
    if dim < 3 and (names := set(filter(_BENDING[dim].fullmatch, types))):
        plain = "T3D2" if dim == 1 else "CPS4"
        raise ValueError(
            f"{bending(dim, names)}, or, if no bending is meant, as {plain} or the like"
        )


def _nodes(deck: list[Keyword]) -> dict[int, list[float]]:
    """Return the global coordinates of each node. An assembly's own nodes are reference points."""
    nodes: dict[int, list[float]] = {}
    frame = GLOBAL
    placement: list[str] = []
    for keyword in deck:
        if keyword.name == "INSTANCE":
            placement = keyword.lines
        if keyword.name in ("INSTANCE", "ENDPART"):
            frame = GLOBAL
        elif keyword.name == "SYSTEM":
            frame = _frame(keyword)
        elif keyword.name == "NODE" and keyword.instance is not None and keyword.lines:
            numbers, points = _listed_nodes(keyword, frame)
            for number, x in zip(numbers, _placed(points, placement).tolist(), strict=True):
                if nodes.setdefault(number + keyword.offset, x) != x:
                    raise ValueError(f"two of its nodes have the number {number}")
    return nodes


def _listed_nodes(keyword: Keyword, frame: Frame) -> tuple[list[int], Array]:
    """Return the numbers in a *NODE, and the nodes' coordinates in their part."""
    numbers, rows = [], []
    for line in keyword.lines:
        number, _, rest = line.partition(",")
        if not number.strip().isdigit():
            raise ValueError(f"this is not a node's number and coordinates: {line!r}")
        numbers.append(int(number))
        rows.append(_reals(rest, 3))
    local = np.array(rows)
    kind = keyword.options.get("SYSTEM", "R").upper()
    if kind not in ("R", "C", "S"):
        raise ValueError(f"a *NODE has SYSTEM={kind}, which is none of R, C and S")
    if kind == "S":  # Abaqus gives the azimuth, and then the angle above the x-y plane
        local = np.column_stack([local[:, 0], 90 - local[:, 2], local[:, 1]])
    return numbers, frame.to_global(local, kind)


def _reals(text: str, count: int) -> list[float]:
    """Return the first numbers of a line. A blank is zero."""
    given = fields(text.upper().replace("D", "E")) + count * [""]
    try:
        return [float(value or 0) for value in given[:count]]
    except ValueError:
        raise ValueError(f"these are not coordinates: {text!r}") from None


def _frame(keyword: Keyword) -> Frame:
    """Read a *SYSTEM: its origin, perhaps a point on its x axis, perhaps one in its x-y plane."""
    if not keyword.lines:
        return GLOBAL
    first, *more = keyword.lines
    if len(fields(first.rstrip(", "))) > 6 or len(more) > 1:
        raise ValueError(
            f"a *SYSTEM takes two points on one line and a third on the next: {first!r}"
        )
    origin, on_x = np.reshape(_reals(first, 6), (2, 3))
    if not any(fields(first)[3:]) and not more:
        return Frame(origin, GLOBAL.axes)
    z = np.cross(on_x - origin, _reals(more[0], 3) - origin) if more else GLOBAL.axes[2]
    return frame_from("*SYSTEM", origin, z, on_x - origin)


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


def _placed(points: Array, placement: list[str]) -> Array:
    """Move a part to where its *INSTANCE stands: a shift, then a turn about an axis."""
    for line in placement:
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
