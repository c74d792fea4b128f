"""Medit files, as Mmg, FreeFEM and TetGen write them. References become group numbers."""

import io
import re
from pathlib import Path

import meshio
import numpy as np

from sewave._io.meshes.contents import Contents, groups_by_tag
from sewave._io.meshes.formats.text import plain_text
from sewave._io.meshes.formats.through_meshio import (
    CONVERT,
    blocks_of,
    read_bytes,
    read_file,
    scratch_file,
)

_ELEMENTS = {
    "Edges": 2,
    "Triangles": 3,
    "Quadrilaterals": 4,
    "Tetrahedra": 4,
    "Pyramids": 5,
    "Prisms": 6,
    "Hexahedra": 8,
    "Hexaedra": 8,
}
_OTHER_ELEMENTS = re.compile(r"(?i)\b\w+[PQ][234]\b|Poly(?:gons|hedra)|Pentahedra")


def read_medit(path: Path) -> Contents:
    """Read a text or binary file of first-order elements."""
    if path.suffix.lower() == ".meshb":
        printed = io.StringIO()
        with scratch_file("copy.meshb") as copy:  # meshio goes by the last letter
            copy.write_bytes(path.read_bytes())
            mesh = read_file(meshio.medit.read, copy, printed)
        _check_elements(printed.getvalue())
        if "End-of-file" in printed.getvalue():
            raise ValueError("it is truncated")
    else:
        mesh = read_bytes(meshio.medit.read, _tidy(plain_text(path.read_bytes())).encode())
    contents = Contents(np.asarray(mesh.points, dtype=np.float64), blocks_of(mesh))
    for block, references in zip(contents.blocks, mesh.cell_data["medit:ref"], strict=True):
        # 0 means "in no group", but among cells with other references it is a region like them.
        is_region = block.dim == contents.dim and references.any()
        block.groups.update(groups_by_tag(references, None if is_region else 0))
    return contents


def _tidy(text: str) -> str:
    """Return the nodes and elements alone, laid out as meshio expects, in double precision."""
    if text.lstrip().startswith("MFEM"):
        raise ValueError("it is an MFEM mesh, not a Medit one: save it from MFEM as VTK")
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w{2,})", re.sub(r'#.*|".*"', "", text))
    keywords = [keyword.capitalize() for keyword in parts[::2]]
    _check_elements(" ".join(parts[::2]))
    sections = dict(zip(keywords, parts[1::2], strict=True))
    if not sections.get("Dimension", "").split() or "Vertices" not in sections:
        raise ValueError("it has no Dimension or no Vertices: it is truncated, or no Medit file")
    dim = int(sections["Dimension"].split()[0])
    lines = ["MeshVersionFormatted 2", f"Dimension {dim}"]
    for keyword, width in ({"Vertices": dim} | _ELEMENTS).items():
        if keywords.count(keyword) > 1:
            raise ValueError(f"it has more than one list of {keyword}")
        if keyword in sections:
            count, *words = sections[keyword].split() or ["1"]
            if len(words) != int(count) * (width + 1):
                raise ValueError(f"its {keyword} are truncated or damaged: there are not {count}")
            if words:
                lines += [keyword, count, " ".join(words)]
    return "\n".join([*lines, "End\n"])


def _check_elements(keywords: str) -> None:
    if other := _OTHER_ELEMENTS.search(keywords):
        raise ValueError(f"meshio cannot read its {other[0]}: {CONVERT}")
