"""What a mesh file holds, whatever its format."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sewave._base.checks import Array

Integers = NDArray[np.int64]


class Shape(NamedTuple):
    """A shape of element, with its name in DOLFINx."""

    name: str
    dim: int
    vertices: int


SHAPES = {  # by meshio's names
    "vertex": Shape("point", 0, 1),
    "line": Shape("interval", 1, 2),
    "triangle": Shape("triangle", 2, 3),
    "quad": Shape("quadrilateral", 2, 4),
    "tetra": Shape("tetrahedron", 3, 4),
    "hexahedron": Shape("hexahedron", 3, 8),
    "wedge": Shape("prism", 3, 6),
    "pyramid": Shape("pyramid", 3, 5),
}


class Label(NamedTuple):
    """What a file calls a group: a number, a name or both."""

    number: int | None
    name: str = ""
    kind: str = "group"  # kinds are numbered apart, as Exodus's side sets and node sets are

    def __str__(self) -> str:
        return repr(self.name) if self.name else str(self.number)


class Block(NamedTuple):
    """Elements of one kind. An element may come again, in any block, for another group."""

    shape: str  # a key of SHAPES
    nodes: Integers  # rows of the file's points, in VTK's order
    groups: dict[Label, Integers]  # rows of `nodes`

    @property
    def dim(self) -> int:
        return SHAPES[self.shape].dim

    @property
    def vertices(self) -> Integers:
        return self.nodes[:, : SHAPES[self.shape].vertices]

    def group_all(self, label: Label) -> "Block":
        """Put all the elements in a group, and return the block."""
        self.groups[label] = np.arange(len(self.nodes))
        return self


@dataclass
class Contents:
    """The nodes, elements and sets of a file.

    Attributes:
        points: The coordinates of the nodes.
        blocks: The elements, of all dimensions.
        node_sets: Rows of `points`.
        notes: What the user is to be warned of.
        lines_are_parts: Whether a line among solid cells stands for a bar or a beam.
    """

    points: Array
    blocks: list[Block]
    node_sets: dict[Label, Integers] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    lines_are_parts: bool = True

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def blocks_of(self, dim: int) -> list[Block]:
        """Return the blocks that hold elements of this dimension."""
        return [block for block in self.blocks if block.dim == dim and len(block.nodes)]


def rows_by_value(values: Integers) -> dict[int, Integers]:
    """Return where each value occurs."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts)[1:], strict=True))


def groups_by_tag(tags: Integers, untagged: int | None = None) -> dict[Label, Integers]:
    """Return a group for each value of `tags` but the one that means "in no group"."""
    return {Label(n): rows for n, rows in rows_by_value(tags).items() if n != untagged}


def side_block(corners: Integers, label: Label) -> Block:
    """Return a group of sides of elements, given by their vertices."""
    shape = ("vertex", "line", "triangle", "quad")[corners.shape[1] - 1]
    return Block(shape, corners, {}).group_all(label)


def bending(dim: int, names: Iterable[str]) -> str:
    """Say that the cells of a file are beams (in 1D) or shells, which it calls by these names."""
    kind, solid = ("beams", "a bar") if dim == 1 else ("shells", "a plane solid")
    return (
        f"its cells are {kind} ({', '.join(sorted(names))}), which are not supported: as {solid} "
        "they do not bend as they should. Mesh the body with solid cells"
    )


def position(x: Array) -> str:
    """Write a point for a message."""
    return f"({', '.join(f'{value:.6g}' for value in x + 0.0)})"
