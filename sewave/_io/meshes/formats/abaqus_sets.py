"""The node sets, element sets and surfaces of an Abaqus input file."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sewave._io.meshes.contents import Block, Contents, Integers, Label, side_block
from sewave._io.meshes.formats.abaqus_deck import STRIDE, Keyword, fields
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


class Elements(NamedTuple):
    """An *ELEMENT, with a row for each element: its number and its nodes, offsets included."""

    keyword: Keyword
    table: Integers


@dataclass
class _Set:
    name: str
    numbers: Integers
    hidden: bool = False


@dataclass
class _Sets:
    """The sets of one kind. Names go in any case; each instance and the assembly have their own."""

    instances: list[str]
    sets: dict[tuple[int | None, str], _Set] = field(default_factory=dict)

    def add(self, keyword: Keyword, name: str, numbers: Integers) -> None:
        """Define a set, or add to it."""
        found = self.sets.setdefault((keyword.instance, name.upper()), _Set(name, _NOTHING))
        found.numbers = np.append(found.numbers, numbers)

    def find(self, keyword: Keyword, name: str) -> _Set:
        """Return the set that a line of `keyword` names."""
        instance, bare = self._owner(keyword, name)
        # With one instance, a name can mean only one thing wherever it was defined.
        for owner in (instance, None, *([0] if len(self.instances) == 1 else [])):
            if (owner, bare) in self.sets:
                return self.sets[owner, bare]
        raise ValueError(f"a *{keyword.name} names the set {name!r}, which is not defined")

    def resolve(self, keyword: Keyword, words: list[str]) -> Integers:
        """Return the numbers that these words stand for."""
        own, _ = self._owner(keyword, "")
        numbers, named = [], [_NOTHING]
        for word in words:
            instance, bare = (own, word) if word.isdigit() else self._owner(keyword, word)
            if not bare.isdigit():
                named.append(self.find(keyword, word).numbers)
            elif instance is not None:  # the assembly's own are reference points and connectors
                numbers.append(int(bare) + instance * STRIDE)
        return np.concatenate([np.array(numbers, dtype=np.int64), *named])

    def full_name(self, instance: int | None, name: str, in_assembly_too: bool) -> str:
        """Put the instance's name before that of a set or a surface, where that is needed."""
        if instance is None or (len(self.instances) == 1 and not in_assembly_too):
            return name
        return f"{self.instances[instance]}.{name}"

    def labelled(self, notes: list[str]) -> dict[Label, Integers]:
        """Return the sets that the user is to see."""
        found = {}
        for (instance, key), own in self.sets.items():
            name = self.full_name(instance, own.name, (None, key) in self.sets)
            if not own.hidden:
                found[Label(None, name_of(name, notes))] = own.numbers
        return found

    def _owner(self, keyword: Keyword, word: str) -> tuple[int | None, str]:
        """Return the instance that a name or a number belongs to, and the word less that prefix."""
        names, word = [name.upper() for name in self.instances], word.upper()
        for index, name in enumerate(names):
            if word.startswith(f"{name}."):
                return index, word.removeprefix(f"{name}.")
        stated = keyword.options.get("INSTANCE")
        if stated is None:
            return keyword.instance, word
        if stated.upper() not in names and len(names) > 1:
            raise ValueError(
                f"a *{keyword.name} names the instance {stated!r}, which is not defined"
            )
        return names.index(stated.upper()) if len(names) > 1 else 0, word


def add_sets(
    contents: Contents, deck: list[Keyword], node_numbers: Integers, lists: list[Elements]
) -> None:
    """Add groups to `contents`, whose blocks are the `lists` of elements."""
    every = np.concatenate([table[:, 0] for _, table in lists])
    if len(np.unique(every)) < len(every):
        raise ValueError("two of its elements have the same number")
    blocks = [
        (block, table[:, 0], keyword.option("TYPE"))
        for block, (keyword, table) in zip(contents.blocks, lists, strict=True)
    ]
    nodes, elements = _read_sets(deck, lists)
    surfaces = [keyword for keyword in deck if keyword.name == "SURFACE"]
    of_assembly = {k.options.get("NAME", "").upper() for k in surfaces if k.instance is None}
    for keyword in surfaces:
        name = keyword.option("NAME")
        name = nodes.full_name(keyword.instance, name, name.upper() in of_assembly)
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
    # Each of several instances is a region, unless a set of the assembly has its name.
    for block, own, _ in blocks:
        name = elements.instances[own[0] // STRIDE]
        is_free = (None, name.upper()) not in elements.sets
        if len(elements.instances) > 1 and block.dim == contents.dim and is_free:
            block.group_all(Label(None, name_of(name, contents.notes)))


def _read_sets(deck: list[Keyword], lists: list[Elements]) -> tuple[_Sets, _Sets]:
    instances = [k.options.get("NAME", "") for k in deck if k.name == "INSTANCE"] or [""]
    if len({name.upper() for name in instances}) < len(instances):
        raise ValueError("two of its instances have the same name")
    nodes, elements = _Sets(instances), _Sets(instances)
    listed = {id(keyword): table[:, 0] for keyword, table in lists}
    for keyword in deck:
        if keyword.name == "NODE" and "NSET" in keyword.options:
            numbers = [line.partition(",")[0].strip() for line in keyword.lines]
            nodes.add(keyword, keyword.option("NSET"), nodes.resolve(keyword, numbers))
        elif keyword.name == "ELEMENT" and "ELSET" in keyword.options:
            elements.add(keyword, keyword.option("ELSET"), listed.get(id(keyword), _NOTHING))
        elif keyword.name == "NSET" and "ELSET" in keyword.options:
            chosen = elements.find(keyword, keyword.option("ELSET")).numbers
            parts = [table[np.isin(table[:, 0], chosen), 1:].ravel() for _, table in lists]
            nodes.add(keyword, keyword.option("NSET"), np.concatenate(parts))
        elif keyword.name in ("NSET", "ELSET"):
            sets = nodes if keyword.name == "NSET" else elements
            words = _generated(keyword) if "GENERATE" in keyword.options else keyword.words()
            sets.add(keyword, keyword.option(keyword.name), sets.resolve(keyword, words))
    return nodes, elements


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
