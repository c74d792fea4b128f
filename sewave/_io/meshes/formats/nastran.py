"""Nastran bulk data. Property numbers become group numbers.

meshio skips included files, and cards in lower case or in large fields, and ignores coordinate
systems. So it is given the nodes and elements as plain free-field cards.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np

from sewave._base.checks import Array
from sewave._io.meshes.contents import Contents, bending, groups_by_tag
from sewave._io.meshes.formats.frames import Frame, frame_from
from sewave._io.meshes.formats.text import included, plain_text
from sewave._io.meshes.formats.through_meshio import blocks_of, read_bytes

Card = list[str]

# For each card: one that meshio knows with the same nodes, by how many nodes are given.
_TRIANGLES, _QUADS = {3: "CTRIA3", 6: "CTRIA6"}, {4: "CQUAD4", 8: "CQUAD8", 9: "CQUAD9"}
_ELEMENTS = {
    "CTETRA": {4: "CTETRA", 10: "CTETRA"},
    "CHEXA": {8: "CHEXA", 20: "CHEXA"},
    "CPENTA": {6: "CPENTA", 15: "CPENTA"},
    "CTRIA6": _TRIANGLES,
    "CQUAD8": {4: "CQUAD4", 8: "CQUAD8"},
}
_ELEMENTS |= {name: {5: "CPYRA", 13: "CPYRA"} for name in ("CPYRA", "CPYRAM")}
_ELEMENTS |= dict.fromkeys(("CQUAD", "CQUAD9"), _QUADS)
_ELEMENTS |= {name: {3: "CTRIA3"} for name in ("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3")}
_ELEMENTS |= {name: {4: "CQUAD4"} for name in ("CQUAD4", "CQUADR", "CPLSTN4", "CPLSTS4")}
_ELEMENTS |= {name: {2: "CROD"} for name in ("CROD", "CBAR", "CBEAM", "CTUBE")}
_ELEMENTS |= dict.fromkeys(("CPLSTN6", "CPLSTS6"), _TRIANGLES)
_OTHER_CELLS = re.compile(r"C(TET|HEX|PEN|PYR|TRI|TRA|QUA|PLST|SHEAR|IHEX|WEDGE|IF|RAC).*")
_CONNECTORS = re.compile(
    r"C(ELAS|DAMP|MASS|ONM|ONROD|BUSH|GAP|VISC|WELD|FAST|BEND|BEAM3|YJOIN).*"
    r"|R(BE|BAR|ROD|SPLINE|SSCON|TRPLT).*|MPC"
)
_POSITIONS = {"GRID", "GRDSET", *(f"CORD{way}{kind}" for way in "12" for kind in "RCS")}
_NUMBER = re.compile(r"\d+|[-+]?\d*\.\d*([ED]?[-+]?\d+)?")
# Properties that give stiffness to elements of these dimensions.
_BEAMS = ("PBAR", "PBARL", "PBEAM", "PBEAML", "PBCOMP", "PBRSECT", "PBMSECT")
_SECTIONS = dict.fromkeys((*_BEAMS, "PROD", "PTUBE"), 1)
_SECTIONS |= dict.fromkeys(("PSHELL", "PCOMP", "PCOMPG", "PCOMPP"), 2)


class _Nodes:
    """The GRID cards of a deck, and the coordinate systems that they are given in."""

    def __init__(self) -> None:
        self.given: dict[int, tuple[str, str]] = {}  # the system, or a blank, and the coordinates
        self._default = "0"
        self._systems: dict[int, Card] = {}

    def add(self, card: Card) -> None:
        """Take in a GRID, GRDSET, CORD1 or CORD2 card."""
        if card[0] == "GRID":
            node = (card[2], ",".join(_real(value) for value in [*card, ""][3:6]))
            known = self.given.setdefault(int(card[1]), node)
            if known[1] != node[1] or self._system(known[0]) != self._system(node[0]):
                raise ValueError(f"two of its nodes have the number {card[1]}")
        elif card[0] == "GRDSET":
            self._default = card[2] or "0"
        else:
            # A CORD1 card may define two systems.
            for fields in [card[1:5], card[5:9]] if card[0].startswith("CORD1") else [card[1:12]]:
                system = [card[0], *fields]
                if any(fields) and self._systems.setdefault(int(fields[0]), system) != system:
                    raise ValueError(f"two of its coordinate systems have the number {fields[0]}")

    def placed(self, points: Array) -> Array:
        """Return the basic coordinates of all nodes, from those that their cards give."""
        systems = np.array([self._system(field) for field, _ in self.given.values()])
        for system in set(systems.tolist()) - {0}:
            points[systems == system] = self._to_basic(points[systems == system], system, ())
        return points

    def _system(self, field: str) -> int:
        return int(field or self._default)

    def _to_basic(self, x: Array, system: int, pending: tuple[int, ...]) -> Array:
        """Convert points. `pending` are the systems whose definitions wait for this one."""
        if system == 0:
            return x
        if system in pending:
            raise ValueError(f"its coordinate system {system} is defined through itself")
        if system not in self._systems:
            raise ValueError(f"no CORD1 or CORD2 card defines its coordinate system {system}")
        card = self._systems[system]
        return self._frame(card, (*pending, system)).to_global(x, kind=card[0][-1])

    def _frame(self, card: Card, pending: tuple[int, ...]) -> Frame:
        """Read a system from its origin, a point on its z axis and one in its x-z plane."""
        name = f"coordinate system {card[1]}"
        if card[0].startswith("CORD2"):
            x = np.array([_real(value) for value in (card + 9 * [""])[3:12]], dtype=float)
            origin, on_z, in_xz = self._to_basic(x.reshape(3, 3), int(card[2] or 0), pending)
        else:
            points = []
            for number in card[2:5]:
                if int(number or 0) not in self.given:
                    raise ValueError(f"its {name} uses a node that the file does not define")
                field, text = self.given[int(number)]
                x = np.array([text.split(",")], dtype=float)
                points.append(self._to_basic(x, self._system(field), pending)[0])
            origin, on_z, in_xz = points
        return frame_from(name, origin, on_z - origin, in_xz - origin)


def read_nastran(path: Path) -> Contents:
    """Read the nodes and elements of a deck, or of bulk data alone."""
    nodes = _Nodes()
    elements: list[Card] = []
    sections: list[Card] = []
    left_out = set()
    for card in _cards(_bulk(list(_lines((path,))))):
        name = card[0]
        if name in _POSITIONS:
            nodes.add(card)
        elif name in _ELEMENTS:
            elements.append(_element(card))
        elif _OTHER_CELLS.fullmatch(name):
            raise ValueError(f"its cell type, {name}, is not supported")
        elif name.startswith("="):
            raise ValueError("it replicates cards with =: export it with every card written out")
        elif name in _SECTIONS:
            sections.append(card)
        elif _CONNECTORS.fullmatch(name):
            left_out.add(name)
    if not nodes.given or not elements:
        raise ValueError("it has no GRID cards or no elements: it is truncated, or no bulk data")
    if any(int(node) not in nodes.given for card in elements for node in card[3:]):
        raise ValueError("an element uses a node that the file does not define")

    lines = ["BEGIN BULK", *(f"GRID,{number},,{x}" for number, (_, x) in nodes.given.items())]
    lines += [*map(",".join, elements), "ENDDATA\n"]
    mesh = read_bytes(meshio.nastran.read, "\n".join(lines).encode())
    contents = Contents(nodes.placed(mesh.points), blocks_of(mesh))
    for block, properties in zip(contents.blocks, mesh.cell_data["nastran:ref"], strict=True):
        block.groups.update(groups_by_tag(properties, untagged=0))
    _check_bending(contents, sections)
    left_out |= {card[0] for card in sections if _SECTIONS[card[0]] < contents.dim}
    if left_out:
        contents.notes.append(
            f"its {', '.join(sorted(left_out))} cards are left out: only the solid mesh is read"
        )
    return contents


def _check_bending(contents: Contents, sections: list[Card]) -> None:
    """Refuse shells and beams. Their properties tell: meshers write all lines as CBAR, say."""
    used = {label.number for block in contents.blocks_of(contents.dim) for label in block.groups}
    blank = any(
        sum(map(len, block.groups.values())) < len(block.nodes)
        for block in contents.blocks_of(contents.dim)
    )
    own = [
        card
        for card in sections
        if _SECTIONS[card[0]] == contents.dim and (blank or int(card[1]) in used)
    ]
    # The bending material of a PSHELL is blank for a membrane, and -1 for plane strain.
    flat = [card for card in own if card[0] == "PSHELL" and card[4] in ("", "0", "-1")]
    if names := {card[0] for card in own if card not in flat} - {"PROD", "PTUBE"}:
        raise ValueError(bending(contents.dim, names))
    if any(card[4] != "-1" for card in flat):
        contents.notes.append(
            "its shells (PSHELL) have no bending material, and are read as a plane solid of unit "
            "thickness: give the Material plane_stress=True"
        )


def _element(card: Card) -> Card:
    """Return the card that meshio is to read, with no field after the nodes."""
    spellings = _ELEMENTS[card[0]]
    nodes = [node for node in card[3 : 3 + max(spellings)] if node and int(node)]
    if len(nodes) not in spellings:
        counts = " or ".join(map(str, spellings))
        raise ValueError(f"{card[0]} {card[1]} has {len(nodes)} nodes, not {counts}")
    return [spellings[len(nodes)], card[1], card[2] or "0", *nodes]


def _real(field: str) -> str:
    """Spell out a number such as 1.5-3 or 1.5D-3. A blank is zero."""
    return re.sub(r"(?<=[\d.])(?=[+-])", "E", field.replace("D", "E")) or "0."


def _lines(parents: tuple[Path, ...]) -> Iterator[str]:
    """Yield the lines of the last file and of those it includes, in upper case, less comments."""
    text = plain_text(parents[-1].read_bytes())
    pattern = r"(?im)^[ \t]*INCLUDE\b[ \t]*('[^']*'|\"[^\"]*\"|\S+).*"
    for index, part in enumerate(re.split(pattern, text)):
        if index % 2:
            yield from _lines((*parents, included(parents, re.sub(r"\s*\n\s*", "", part))))
            continue
        for line in part.split("\n"):
            line = line.partition("$")[0].rstrip().upper().expandtabs(8)
            if line.lstrip().startswith("INCLUDE"):
                raise ValueError(f"this line should read INCLUDE 'file': {line.strip()!r}")
            if line and not line.startswith(("#", "//")):
                yield line


def _bulk(lines: list[str]) -> list[str]:
    """Return the lines between BEGIN BULK and ENDDATA. A file of bulk data alone needs neither."""
    begins = [i for i, line in enumerate(lines) if line.lstrip().startswith("BEGIN")]
    if len(begins) > 1 or any(lines[i].split() != ["BEGIN", "BULK"] for i in begins):
        raise ValueError("it has superelements or modules: export it as one part")
    lines = lines[begins[0] + 1 :] if begins else lines
    ends = [i for i, line in enumerate(lines) if line.lstrip().startswith("ENDDATA")]
    if begins and not ends:
        raise ValueError("it is truncated: BEGIN BULK has no ENDDATA")
    if ends and any(line.startswith(("GRID", *_ELEMENTS)) for line in lines[ends[0] :]):
        raise ValueError("it has nodes or elements after ENDDATA: remove one or the other")
    return lines[: ends[0]] if ends else lines


def _cards(lines: list[str]) -> Iterator[Card]:
    """Yield the name and the fields of each card, with its continuations, padded with blanks."""
    card: Card = []
    awaited: dict[str, Card] = {}  # the card that each mark in the last field is to continue
    for line in lines:
        name, *fields = _fields(line)
        if name and name[0] not in "+*":
            if card:
                yield card
            card = [name.rstrip("*_ "), *fields]  # meshio writes CHEXA_ for 20 nodes
        elif awaited.pop(name[1:], card) is not card:
            raise ValueError(f"the continuation {name} does not follow its card: move it there")
        elif card:
            card += fields
        if (mark := line[73:80].strip()) and card and (card[0] == "GRID" or card[0] in _ELEMENTS):
            awaited[mark] = card
    if card:
        yield card


def _fields(line: str) -> Card:
    """Return a line's first field and its data: 8 small fields or 4 large ones."""
    if "," in line[:80]:
        name, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in name else 8
        runs_on = len(fields) > count + 1 or any(map(_NUMBER.fullmatch, fields[count:]))
        return [name, *(fields if runs_on else (fields + [""] * count)[:count])]
    name = line[:8].strip()
    if len(words := name.split()) > 1 and words[0] in ("GRID", *_ELEMENTS) and words[1] != "*":
        raise ValueError(f"this card has neither commas nor fields 8 wide: {line!r}")
    width = 16 if "*" in name else 8
    return [name, *(line[start : start + width].strip() for start in range(8, 72, width))]
