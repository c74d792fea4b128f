"""Salome MED files.

meshio reads the nodes and elements. The families are read here: meshio fails on one with no group
or with an accent in a name.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import meshio
import numpy as np

from sewave._io.meshes.contents import Contents, Integers, Label, rows_by_value
from sewave._io.meshes.formats.text import name_of
from sewave._io.meshes.formats.through_meshio import blocks_of, read_file, scratch_file

if TYPE_CHECKING:
    from h5py import File, Group

# meshio knows no complete quadratic types, but takes a block's width from its data.
_STAND_INS = {"QU9": "QU8", "H27": "H20"}
# MED's cells are mirror images of VTK's, which is harmless. Only a hexahedron's faces differ.
_HEXAHEDRON_27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read_med(path: Path) -> Contents:
    """Read a file that holds one unstructured mesh."""
    import h5py  # loads a second HDF5 library, so only when needed

    try:
        with h5py.File(path, "r", locking=False) as file:
            return _read(file)
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"it is truncated, or holds no unstructured MED mesh ({error})") from error


def _read(file: "File") -> Contents:
    names = list(file["ENS_MAA"])
    if len(names) > 1:
        raise ValueError(
            f"it holds {len(names)} meshes, {names}: export one from Salome, after Build Compound "
            "if they are parts of one body"
        )
    if not names or not len(top := file["ENS_MAA"][names[0]]):
        raise ValueError("its mesh is empty: compute it in Salome, and export it again")
    step = top if "NOE" in top else top[min(top)]
    # Version 2 keeps the system with the coordinates.
    if top.attrs.get("REP", step["NOE/COO"].attrs.get("REP", 0)) != 0:
        raise ValueError("its coordinates are not Cartesian: convert them in Salome")
    stand_ins = {_STAND_INS.get(kind, kind): kind for kind in step["MAI"]}
    if len(stand_ins) < len(step["MAI"]):
        raise ValueError(f"it has mixed cell types, {list(step['MAI'])}: mesh it with one type")
    mesh = _run_meshio(top, step, stand_ins)
    contents = Contents(np.asarray(mesh.points, dtype=np.float64), blocks_of(mesh))

    families = step["FAS"] if "FAS" in step else file.get(f"FAS/{names[0]}", {})
    of_elements = _families(families.get("ELEME", {}), contents.notes)
    for block, stand_in in zip(contents.blocks, sorted(stand_ins), strict=True):
        if stand_ins[stand_in] == "H27":
            block.nodes[:] = block.nodes[:, _HEXAHEDRON_27]
        block.groups.update(_groups(step["MAI"][stand_ins[stand_in]], of_elements))
    contents.node_sets = _groups(step["NOE"], _families(families.get("NOEUD", {}), contents.notes))
    return contents


def _run_meshio(top: "Group", step: "Group", stand_ins: dict[str, str]) -> meshio.Mesh:
    import h5py

    with scratch_file() as path:
        with h5py.File(path, "w") as copy:
            copy.create_group("FAS/mesh")
            mesh = copy.create_group("ENS_MAA/mesh")
            mesh.attrs["ESP"] = top.attrs["ESP" if "ESP" in top.attrs else "DIM"]
            step.copy("NOE/COO", mesh.create_group("NOE"), "COO")
            for stand_in, kind in stand_ins.items():
                step.copy(f"MAI/{kind}/NOD", mesh.create_group(f"MAI/{stand_in}"), "NOD")
        return read_file(meshio.med.read, path)


def _families(folder: "Group", notes: list[str]) -> dict[int, list[str]]:
    """Return the names of the groups that each family is in."""
    families = {}
    for family in folder.values():
        if "GRO" in family:
            padded = family["GRO/NOM"][()].tobytes()  # 80 bytes a name, in rows or, in 2.x, not
            names = [padded[k : k + 80].split(b"\0")[0].strip() for k in range(0, len(padded), 80)]
            families[int(family.attrs["NUM"])] = [name_of(name, notes) for name in names if name]
    return families


def _groups(entities: "Group", families: dict[int, list[str]]) -> dict[Label, Integers]:
    parts: dict[Label, list[Integers]] = {}
    if "FAM" in entities:
        for family, rows in rows_by_value(entities["FAM"][()]).items():
            for name in families.get(family, []):
                parts.setdefault(Label(None, name), []).append(rows)
    return {label: np.concatenate(parts[label]) for label in sorted(parts)}
