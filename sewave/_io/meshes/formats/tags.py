"""Choosing, among the arrays of cell data in an XDMF or VTK file, the one that holds the tags."""

import numpy as np

from sewave._base.checks import Array
from sewave._io.meshes.contents import Block, groups_by_tag

_UNTAGGED = {"gmsh:physical": 0, "CellEntityIds": -1}  # gmsh's own arrays, and its "in no group"


class Tagger:
    """Groups the elements of each dimension by the first array that can be their tags."""

    def __init__(self, notes: list[str]) -> None:
        self._notes = notes
        self._chosen: dict[int, tuple[str, Array]] = {}

    def tag(self, blocks: list[Block], arrays: list[tuple[str, Array]]) -> None:
        """Add groups to blocks, given named arrays with a value for each of their elements."""
        ends = np.cumsum([len(block.nodes) for block in blocks])
        for name, values in _candidates(arrays, ends[-1]):
            for block, part in zip(blocks, np.split(values, ends[:-1]), strict=True):
                used, used_values = self._chosen.setdefault(block.dim, (name, values))
                if used_values is values:
                    block.groups.update(groups_by_tag(part.astype(np.int64), _UNTAGGED.get(name)))
                elif (note := f"using the tags {used!r}, not {name!r}") not in self._notes:
                    self._notes.append(note)


def whole(values: Array) -> bool:
    """Tell whether all values are whole numbers that fit a tag."""
    return bool(((abs(values) < 2.0**31) & (values == np.round(values))).all())


def _candidates(arrays: list[tuple[str, Array]], count: int) -> list[tuple[str, Array]]:
    found = []
    for name, values in arrays:
        if values.size != count or values.dtype.kind not in "iuf" or not whole(values):
            continue
        if name in _UNTAGGED:
            return [(name, values.ravel())]
        numbers_the_cells = count > 1000 and len(np.unique(values)) == count
        if not name.startswith(("gmsh:", "vtk")) and not numbers_the_cells:
            found.append((name, values.ravel()))
    return [pair for pair in found if pair[1].dtype.kind in "iu"] or found
