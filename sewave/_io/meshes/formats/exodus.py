"""Exodus II files, as Cubit writes them.

meshio reads the nodes and elements. It knows no side sets and no numbers of blocks or sets, so
those are read here.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import meshio
import numpy as np

from sewave._io.meshes.contents import Block, Contents, Integers, Label, bending, side_block
from sewave._io.meshes.formats.text import name_of
from sewave._io.meshes.formats.through_meshio import blocks_of, read_file, scratch_file

if TYPE_CHECKING:
    from netCDF4 import Dataset

# Exodus tells types by their first three letters and their width. meshio wants these spellings.
_TYPES = {"TET": "TETRA", "HEX": "HEX", "QUA": "QUAD", "SHE": "QUAD", "TRI": "TRI"}
_TYPES |= {"BAR": "BEAM", "BEA": "BEAM", "TRU": "BEAM", "EDG": "BEAM", "ROD": "BEAM"}
_TYPES |= {"WED": "WEDGE", "PYR": "PYRAMID", "SPH": "SPHERE", "CIR": "SPHERE"}
_HEXAHEDRON_27 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
_SIDES = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [0, 4, 7, 3],
        [0, 3, 2, 1],
        [4, 5, 6, 7],
    ],
}


def read_exodus(path: Path) -> Contents:
    """Read the blocks, side sets and node sets of a file."""
    try:
        import netCDF4  # loads an HDF5 library of its own, so only when needed
    except ImportError as error:
        raise ImportError(f"reading the Exodus file {path} needs the package netCDF4") from error
    try:
        # From memory, a file that is cut short is an error; from disk it is padded with zeros.
        with netCDF4.Dataset("mesh", memory=path.read_bytes()) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            return _read(file)
    except (OSError, RuntimeError, KeyError, IndexError, AttributeError) as error:
        raise ValueError(f"it is truncated, damaged or no Exodus mesh ({error})") from error


def _read(file: "Dataset") -> Contents:
    if len(file.dimensions.get("num_processors", ())) > 1:
        raise ValueError("it is one piece of a decomposed mesh: join the pieces with epu")
    numbers = _present(file, "connect")
    mesh = _run_meshio(file, numbers)
    blocks = blocks_of(mesh)
    contents = Contents(np.asarray(mesh.points, dtype=np.float64), list(blocks))
    for number, block in zip(numbers, blocks, strict=True):
        block.group_all(_label(file, "eb", number, "block", contents.notes))
        if block.shape == "hexahedron" and block.nodes.shape[1] in (20, 27):
            block.nodes[:] = block.nodes[:, _HEXAHEDRON_27[: block.nodes.shape[1]]]
    _check_bending(file, numbers, contents)
    shells = _shells(file, numbers, contents)
    side_sets: list[Block] = []
    for number in _present(file, "elem_ss"):
        label = _label(file, "ss", number, "side set", contents.notes)
        elements, sides = file[f"elem_ss{number}"][:] - 1, file[f"side_ss{number}"][:] - 1
        side_sets += _side_set(blocks, shells, elements, sides, label)
    # Side sets come first, so as to keep their numbers where a block of shells has the same.
    facets = [block for block in side_sets if block.dim < contents.dim]
    contents.blocks = facets + contents.blocks
    for number in _present(file, "node_ns"):
        nodes = file[f"node_ns{number}"][:].astype(np.int64) - 1
        if ((nodes < 0) | (nodes >= len(contents.points))).any():
            raise ValueError("a node set has a node that the file does not define")
        contents.node_sets[_label(file, "ns", number, "node set", contents.notes)] = nodes
    return contents


def _run_meshio(file: "Dataset", numbers: list[int]) -> meshio.Mesh:
    import netCDF4

    coordinates = [name for name in file.variables if re.fullmatch("coord[xyz]?", name)]
    with scratch_file() as path:
        with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_DATA") as copy:
            for name in coordinates + [f"connect{number}" for number in numbers]:
                source = file[name]
                for dimension in set(source.dimensions) - set(copy.dimensions):
                    copy.createDimension(dimension, len(file.dimensions[dimension]))
                target = copy.createVariable(name, source.dtype, source.dimensions)
                target[:] = source[:]
                if name not in coordinates:
                    target.elem_type = _spelling(source.elem_type, source.shape[-1])
        return read_file(meshio.exodus.read, path)


def _spelling(kind: str, width: int) -> str:
    start = kind[:3].upper()
    if start not in _TYPES:
        raise ValueError(f"its cell type, {kind}, is not supported")
    return {2: "BEAM", 3: "TRI"}.get(width, "QUAD") if start == "SHE" else _TYPES[start]


def _check_bending(file: "Dataset", numbers: list[int], contents: Contents) -> None:
    """Refuse beams. Only warn of flat shells: Cubit calls every surface mesh that by default."""
    kinds = {file[f"connect{number}"].elem_type.upper() for number in numbers}
    # BEAM3 is how meshio writes every line of three nodes.
    beams = {kind for kind in kinds if kind.startswith("BEAM")} - {"BEAM3"}
    shells = {kind for kind in kinds if "SHELL" in kind}
    if contents.dim == 1 and beams | shells:
        raise ValueError(f"{bending(1, beams | shells)}, or, if a bar is meant, as BAR2")
    if contents.dim == 2 and shells:
        contents.notes.append(
            f"{bending(2, shells)}. They are read as a plane solid: if that is meant, give the "
            "blocks the type QUAD or TRI"
        )


def _shells(file: "Dataset", numbers: list[int], contents: Contents) -> list[bool]:
    """Tell for each block whether its elements' two faces count as sides, ahead of their edges.

    Triangles with three coordinates are shells to Cubit, but not to every program.
    """
    kinds = [file[f"connect{number}"].elem_type.upper() for number in numbers]
    unsure = [
        kind.startswith("TRI") and "SHELL" not in kind and len(file.dimensions["num_dim"]) == 3
        for kind in kinds
    ]
    highest = max((file[f"side_ss{n}"][:].max() for n in _present(file, "side_ss")), default=0)
    if any(unsure) and contents.dim == 2 and 0 < highest <= 3:
        contents.notes.append(
            "its triangles have three coordinates, so sides 1 to 3 may be those of shells; they "
            "are read as the three edges. Export it in two dimensions to be sure"
        )
        return ["SHELL" in kind for kind in kinds]
    return ["SHELL" in kind or shell for kind, shell in zip(kinds, unsure, strict=True)]


def _side_set(
    blocks: list[Block], shells: list[bool], elements: Integers, sides: Integers, label: Label
) -> list[Block]:
    found, start = [], 0
    for block, shell in zip(blocks, shells, strict=True):
        faces = [list(range(block.vertices.shape[1]))] * 2 if shell else []
        inside = (elements >= start) & (elements < start + len(block.nodes))
        for side, corners in enumerate(faces + _SIDES.get(block.shape, [])):
            if len(rows := elements[inside & (sides == side)] - start):
                found.append(side_block(block.nodes[rows][:, corners], label))
        start += len(block.nodes)
    whole = sum(len(block.nodes) for block in found) == len(elements)
    if not whole and all(block.shape in _SIDES for block in blocks if block.dim == 3):
        raise ValueError(f"side set {label} has sides that its elements do not have")
    return found


def _present(file: "Dataset", prefix: str) -> list[int]:
    """Return the numbers that follow `prefix` in the names of variables. Empty sets have none."""
    matches = [re.fullmatch(rf"{prefix}(\d+)", name) for name in file.variables]
    return sorted(int(match[1]) for match in matches if match)


def _label(file: "Dataset", prefix: str, number: int, kind: str, notes: list[str]) -> Label:
    name = b""
    if f"{prefix}_names" in file.variables:
        name = file[f"{prefix}_names"][number - 1].tobytes().partition(b"\0")[0].strip()
    return Label(int(file[f"{prefix}_prop1"][number - 1]), name_of(name, notes), kind)
