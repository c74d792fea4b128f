"""The node sets, element sets and surfaces of an Abaqus input file."""

import re
from dataclasses import dataclass, field

import numpy as np

from sewave._io.meshes.contents import Block, Contents, Integers, Label, side_block
from sewave._io.meshes.formats.abaqus_deck import Keyword, fields
from sewave._io.meshes.formats.text import name_of

_FACES = {  # S1, S2, ...
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}
_NOTHING = np.empty(0, dtype=np.int64)


@dataclass
class _Set:
    name: str
    in_assembly: bool
    numbers: Integers
    hidden: bool = False


@dataclass
class _Sets:
    """The sets of one kind. Names go in any case; a part and its assembly each have theirs."""

    instance: str
    sets: dict[tuple[bool, str], _Set] = field(default_factory=dict)

    def add(self, keyword: Keyword, name: str, numbers: Integers) -> None:
        """Define a set, or add to it."""
        key = (keyword.in_assembly, name.upper())
        found = self.sets.setdefault(key, _Set(name, keyword.in_assembly, _NOTHING))
        found.numbers = np.append(found.numbers, numbers)

    def find(self, keyword: Keyword, name: str) -> _Set:
        """Return the set that a line of `keyword` names."""
        bare = name.upper().removeprefix(f"{self.instance.upper()}.")
        in_part = bare != name.upper() or "INSTANCE" in keyword.options
        for in_assembly in (
            (False, True) if in_part else (keyword.in_assembly, not keyword.in_assembly)
        ):
            if (in_assembly, bare) in self.sets:
                return self.sets[in_assembly, bare]
        raise ValueError(f"a *{keyword.name} names the set {name!r}, which is not defined")

    def resolve(self, keyword: Keyword, words: list[str]) -> Integers:
        """Return the numbers that these words stand for."""
        # In an assembly, bare numbers are its own reference points and connectors.
        in_part = not keyword.in_assembly or "INSTANCE" in keyword.options
        numbers, named = [], [_NOTHING]
        for word in words:
            bare = word.upper().removeprefix(f"{self.instance.upper()}.")
            if not bare.isdigit():
                named.append(self.find(keyword, word).numbers)
            elif in_part or bare != word:
                numbers.append(int(bare))
        return np.concatenate([np.array(numbers, dtype=np.int64), *named])

    def labelled(self, notes: list[str]) -> dict[Label, Integers]:
        """Return the sets, a part's under its instance's name if the assembly has the same."""
        found = {}
        for (in_assembly, key), own in self.sets.items():
            shadowed = not in_assembly and (True, key) in self.sets
            name = f"{self.instance}.{own.name}" if shadowed else own.name
            if not own.hidden:
                found[Label(None, name_of(name, notes))] = own.numbers
        return found


def add_sets(
    contents: Contents,
    deck: list[Keyword],
    node_numbers: Integers,
    lists: list[Keyword],
    element_numbers: list[Integers],
) -> None:
    """Add groups to `contents`, whose blocks are the `lists` of elements, with these numbers."""
    every = np.concatenate(element_numbers)
    if len(np.unique(every)) < len(every):
        raise ValueError("two of its elements have the same number")
    types = [keyword.option("TYPE") for keyword in lists]
    blocks = list(zip(contents.blocks, element_numbers, types, strict=True))
    nodes, elements = _read_sets(deck, dict(zip(map(id, lists), element_numbers, strict=True)))
    surfaces = [keyword for keyword in deck if keyword.name == "SURFACE"]
    of_assembly = {k.options.get("NAME", "").upper() for k in surfaces if k.in_assembly}
    for keyword in surfaces:
        name = keyword.option("NAME")
        if not keyword.in_assembly and name.upper() in of_assembly:
            name = f"{nodes.instance}.{name}"
        label = Label(None, name_of(name, contents.notes), "surface")
        kind = keyword.options.get("TYPE", "ELEMENT").upper()
        if keyword.options.keys() & {"COMBINE", "CROP"}:
            contents.notes.append(f"the surface {label} is left out: it is made of other surfaces")
        elif kind == "NODE":
            numbers = nodes.resolve(keyword, [fields(line)[0] for line in keyword.lines])
            rows = np.flatnonzero(np.isin(node_numbers, numbers))
            contents.node_sets[label] = np.append(contents.node_sets.get(label, _NOTHING), rows)
        elif kind == "ELEMENT":
            contents.blocks += _surface(keyword, label, elements, blocks, contents)
    for label, numbers in elements.labelled(contents.notes).items():
        for block, own, _ in blocks:
            if len(rows := np.flatnonzero(np.isin(own, numbers))):
                block.groups[label] = rows
    for label, numbers in nodes.labelled(contents.notes).items():
        contents.node_sets[label] = np.flatnonzero(np.isin(node_numbers, numbers))


def _read_sets(deck: list[Keyword], listed: dict[int, Integers]) -> tuple[_Sets, _Sets]:
    instance = next((k.options.get("NAME", "") for k in deck if k.name == "INSTANCE"), "")
    nodes, elements = _Sets(instance), _Sets(instance)
    for keyword in deck:
        if keyword.name == "NODE" and "NSET" in keyword.options:
            numbers = [line.partition(",")[0].strip() for line in keyword.lines]
            nodes.add(keyword, keyword.option("NSET"), nodes.resolve(keyword, numbers))
        elif keyword.name == "ELEMENT" and "ELSET" in keyword.options:
            elements.add(keyword, keyword.option("ELSET"), listed.get(id(keyword), _NOTHING))
        elif keyword.name == "NSET" and "ELSET" in keyword.options:
            chosen = elements.find(keyword, keyword.option("ELSET")).numbers
            nodes.add(keyword, keyword.option("NSET"), _nodes_of(deck, listed, chosen))
        elif keyword.name in ("NSET", "ELSET"):
            sets = nodes if keyword.name == "NSET" else elements
            words = _generated(keyword) if "GENERATE" in keyword.options else keyword.words()
            sets.add(keyword, keyword.option(keyword.name), sets.resolve(keyword, words))
    return nodes, elements


def _nodes_of(deck: list[Keyword], listed: dict[int, Integers], chosen: Integers) -> Integers:
    """Return the numbers of the nodes of the chosen elements."""
    parts = [_NOTHING]
    for keyword in deck:
        if (own := listed.get(id(keyword))) is not None:
            table = np.array(keyword.words(), dtype=np.int64).reshape(len(own), -1)
            parts.append(table[np.isin(own, chosen), 1:].ravel())
    return np.concatenate(parts)


def _generated(keyword: Keyword) -> list[str]:
    numbers: list[int] = []
    for line in keyword.lines:
        first, last, step = [*(int(word) for word in fields(line) if word), 1, 1][:3]
        if step < 1 or not 0 <= last - first <= 10**8 * step:
            raise ValueError(f"this is not a first number, a last one and a step: {line!r}")
        numbers += range(first, last + 1, step)
    return list(map(str, numbers))


def _surface(
    keyword: Keyword,
    label: Label,
    elements: _Sets,
    blocks: list[tuple[Block, Integers, str]],
    contents: Contents,
) -> list[Block]:
    """Return the faces of elements that a *SURFACE lists."""
    by_face: dict[str, list[str]] = {}
    for line in keyword.lines:
        name, face = [*fields(line), ""][:2]
        by_face.setdefault(face.upper(), []).append(name)
        if name.startswith("_"):  # a set that Abaqus/CAE made for this surface
            elements.find(keyword, name).hidden = True
    found = []
    for face, names in by_face.items():
        numbers = elements.resolve(keyword, [name for name in names if name])
        for block, own, kind in blocks:
            rows = np.isin(own, numbers)
            if not rows.any() and all(names):
                continue
            # To CalculiX, S1 and S2 are a shell's two faces. Abaqus calls its edges E1, E2, ...
            first = {"E": 1, "S": 3 if re.match(r"D?S(\d|TRI)", kind, re.I) else 1}
            sides = _FACES.get(block.shape, [])
            faces = {f"{c}{i}": side for c in first for i, side in enumerate(sides, first[c])}
            if face in faces:
                found.append(side_block(block.nodes[rows][:, faces[face]], label))
            elif block.dim == contents.dim - 1 and all(names):  # a side of a skin of shells
                found.append(side_block(block.vertices[rows], label))
            else:
                contents.notes.append(
                    f"the surface {label} is left out: it names no sides of cells, such as S3"
                )
                return []
    return found
