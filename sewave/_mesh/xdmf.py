"""XDMF files. meshio reads only those with one grid, and DOLFINx writes a grid per set of tags."""

import math
import warnings
from itertools import groupby
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from sewave._base.checks import Array
from sewave._mesh.arrays import SHAPES, Block, Names, rows_by_tag

_ALIASES = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"}
_ALIASES |= {"quadrilateral": "quad", "tetrahedron": "tetra", "tet": "tetra", "hex": "hexahedron"}
# The shape and node count of each code in a mixed topology.
_CODES = {
    1: ("vertex", 1), 2: ("line", 2), 4: ("triangle", 3), 5: ("quad", 4), 6: ("tetra", 4),
    7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8), 34: ("line", 3), 35: ("quad", 9),
    36: ("triangle", 6), 37: ("quad", 8), 38: ("tetra", 10), 48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}  # fmt: skip


def read_xdmf(path: Path) -> tuple[Array, list[Block], Names]:
    """Return the points and elements of an XDMF file, which holds no group names."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"its XML is truncated or damaged ({error})") from None
    meshes = root.findall("Domain/Grid[Geometry]") or root.findall(".//Grid[Geometry]")[:1]
    if len(meshes) != 1:
        raise ValueError(f"it must hold one mesh, but has {len(meshes)} grids with a geometry")
    points = _data(meshes[0].find("Geometry"), path)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"its geometry must have 2 or 3 columns, but has shape {points.shape}")

    others = [grid for grid in root.findall("Domain/Grid[Topology]") if grid is not meshes[0]]
    blocks: list[Block] = []
    chosen: dict[int, Element] = {}  # the attribute that tags each dimension
    for grid in meshes + others:
        own = _topology(grid.find("Topology"), path)
        ends = np.cumsum([len(block.nodes) for block in own])
        for attribute, tags in _tags(grid, ends[-1], path):
            for block, part in zip(own, np.split(tags, ends[:-1]), strict=True):
                if chosen.setdefault(block.dim, attribute) is attribute:
                    block.groups.update(rows_by_tag(part))
                    if attribute.get("Name") == "gmsh:physical":
                        block.groups.pop(0, None)  # means "in no group"
                else:
                    used, unused = chosen[block.dim].get("Name"), attribute.get("Name")
                    warnings.warn(f"{path}: using the tags {used!r}, not {unused!r}", stacklevel=3)
        blocks += own
    return points.astype(np.float64), blocks, {}


def _topology(topology: Element | None, path: Path) -> list[Block]:
    if topology is None:
        raise ValueError("its grid has no topology")
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    nodes = _data(topology, path)
    if not _whole(nodes):
        raise ValueError("its topology holds numbers that are not node indices")
    nodes = nodes.astype(np.int64)
    if kind.lower() == "mixed":
        return _mixed(nodes.ravel().tolist())
    shape = kind.lower().partition("_")[0]
    shape = _ALIASES.get(shape, shape)
    if shape not in SHAPES:
        raise ValueError(f"its cell type, {kind!r}, is not supported")
    if nodes.ndim != 2:
        nodes = nodes.reshape(-1, int(kind.partition("_")[2] or SHAPES[shape][1]))
    if int(topology.get("NumberOfElements", len(nodes))) != len(nodes):
        claimed = topology.get("NumberOfElements")
        raise ValueError(f"its header claims {claimed} elements, but it holds {len(nodes)}")
    return [Block(shape, nodes, {})]


def _mixed(stream: list[int]) -> list[Block]:
    """Split a mixed topology, in which each element is a type code and then its nodes."""
    elements, end = [], 0
    while end < len(stream):
        code = stream[end]
        if code not in _CODES:
            raise ValueError(f"its mixed topology has the unsupported cell type {code}")
        start = end + (2 if code <= 2 else 1)  # points and lines also give their node count
        end = start + _CODES[code][1]
        elements.append((code, stream[start:end]))
    if end > len(stream) or not elements:
        raise ValueError("its mixed topology is truncated")
    return [
        Block(_CODES[code][0], np.array([nodes for _, nodes in run]), {})
        for code, run in groupby(elements, key=lambda element: element[0])
    ]


def _tags(grid: Element, count: int, path: Path) -> list[tuple[Element, np.ndarray]]:
    """Return the attributes that hold a whole number for each element, the likeliest first."""
    found = []
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name, values = attribute.get("Name", ""), _data(attribute, path).ravel()
        if name == "gmsh:physical" and len(values) == count:
            return [(attribute, values)]
        if not name.startswith("gmsh:") and len(values) == count and _whole(values):
            found.append((attribute, values))
    return [pair for pair in found if pair[1].dtype.kind in "iu"] or found


def _whole(values: np.ndarray) -> bool:
    return bool(((abs(values) < 2.0**31) & (values == np.round(values))).all())


def _data(parent: Element | None, path: Path) -> np.ndarray:
    """Return the array in the DataItem of `parent`."""
    item = None if parent is None else parent.find("DataItem")
    if item is None or "Dimensions" not in item.attrib:
        raise ValueError("a geometry, topology or attribute has no DataItem with Dimensions")
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        integers = "Int" in item.get("DataType", item.get("NumberType", ""))
        values = np.array(text.split(), dtype=np.int64 if integers else np.float64)
    elif storage == "HDF":
        file, _, name = text.rpartition(":")
        values = _hdf5(path.parent / file.replace("\\", "/"), name)
    else:
        raise ValueError(f"its data format, {storage!r}, is not supported: use HDF or XML")
    if values.size != math.prod(shape):
        raise ValueError(
            f"its header claims an array of {shape}, but it holds {values.size} values"
        )
    return values.reshape(shape)


def _hdf5(file: Path, name: str) -> np.ndarray:
    import h5py  # loads a second HDF5 library, so only when needed

    if not file.is_file():
        raise FileNotFoundError(f"{file} is missing: it holds the data of the XDMF file")
    try:
        # Without locking=False, ranks that each read the file can fail on a cluster's file system.
        with h5py.File(file, "r", locking=False) as store:
            data = store[name]
            if data.size and not data.id.get_storage_size():
                raise ValueError(f"{file.name} claims an array of {data.shape}, but holds none")
            return data[()]
    except (OSError, KeyError) as error:
        raise ValueError(f"{file.name} is truncated, damaged or lacks {name} ({error})") from error
