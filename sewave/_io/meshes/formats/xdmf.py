"""XDMF files. meshio reads only those with one grid, and DOLFINx writes a grid per set of tags."""

import math
from itertools import groupby
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from sewave._base.checks import Array
from sewave._io.meshes.contents import SHAPES, Block, Contents
from sewave._io.meshes.formats.tags import Tagger, whole
from sewave._io.meshes.formats.text import parse_xml

_ALIASES = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"}
_ALIASES |= {"quadrilateral": "quad", "tetrahedron": "tetra", "tet": "tetra", "hex": "hexahedron"}
# The shape and node count of each code in a mixed topology.
_CODES = {
    1: ("vertex", 1),
    2: ("line", 2),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quad", 9),
    36: ("triangle", 6),
    37: ("quad", 8),
    38: ("tetra", 10),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


def read_xdmf(path: Path, points: Array | None = None) -> Contents:
    """Read the grids of one mesh. `points` serves a file of tags that has no geometry."""
    root = parse_xml(path.read_bytes())
    grids = [grid for top in root.findall("Domain") for grid in _grids(top)]
    others = sorted(
        {item.get("href", "") for item in root.iterfind(".//{*}include")} - {"", path.name}
    )
    unread = f"it includes {', '.join(others)}, which is not read: save the mesh in one XDMF file"
    # A grid with no geometry, or with a reference to one, shares that of the mesh.
    geometries = [g for grid in grids for g in grid.findall("Geometry") if _has_data(g)]
    if geometries:
        points = _points(geometries[0], path)
    if points is None and others:
        raise ValueError(unread)
    if points is None:
        raise ValueError("it has no grid with a geometry; a file of facet tags goes in facets=")
    if not all(np.array_equal(_points(other, path), points) for other in geometries[1:]):
        raise ValueError(
            f"it must hold one mesh, but has {len(geometries)} grids with a geometry: save the "
            "mesh alone, in one piece"
        )
    contents = Contents(points, [], notes=[unread] if others else [])
    tagger = Tagger(contents.notes)
    for grid in sorted(grids, key=lambda grid: grid.find("Geometry") is None):
        if (topology := grid.find("Topology")) is not None and _has_data(topology):
            blocks = _topology(topology, path)
            attributes = grid.findall("Attribute[@Center='Cell']")
            tagger.tag(blocks, [(a.get("Name", ""), _data(a, path)) for a in attributes])
            contents.blocks += blocks
    return contents


def _grids(parent: Element) -> list[Element]:
    """Return the grids that are no collections. Of a series in time, only the first counts."""
    children = parent.findall("Grid")
    if _is_series(parent):
        children = children[:1]
    elif any(grid.find("Geometry") is not None for grid in children):
        children = [grid for grid in children if not _is_series(grid)]  # results beside the mesh
    return [leaf for grid in children for leaf in _grids(grid) or [grid]]


def _is_series(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _has_data(element: Element) -> bool:
    return "Reference" not in element.attrib


def _points(geometry: Element, path: Path) -> Array:
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if kind not in ("X", "XY", "XYZ"):
        raise ValueError(f"its geometry type, {kind}, is not supported: use XY or XYZ")
    points = _data(geometry, path).astype(np.float64)
    if points.ndim == 1 and points.size % len(kind) == 0:
        points = points.reshape(-1, len(kind))
    if points.ndim != 2 or points.shape[1] > 3:
        raise ValueError(f"its geometry must have 2 or 3 columns, but has shape {points.shape}")
    return points


def _topology(topology: Element, path: Path) -> list[Block]:
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    values = _data(topology, path)
    if not whole(values):
        raise ValueError("its topology holds numbers that are not node indices")
    if "Order" in topology.attrib:
        raise ValueError("its topology has its own Order of nodes: save it in the standard order")
    nodes = values.astype(np.int64)
    first = int(topology.get("BaseOffset", topology.get("Offset", 0)))
    if kind.lower() == "mixed":
        return [b._replace(nodes=b.nodes - first) for b in _mixed(nodes.ravel().tolist())]
    shape, _, width = kind.lower().partition("_")
    shape = _ALIASES.get(shape, shape)
    if shape not in SHAPES:
        raise ValueError(f"its cell type, {kind!r}, is not supported")
    if nodes.ndim != 2:
        nodes = nodes.reshape(
            -1, int(width or topology.get("NodesPerElement") or SHAPES[shape].vertices)
        )
    if int(topology.get("NumberOfElements", len(nodes))) != len(nodes):
        claimed = topology.get("NumberOfElements")
        raise ValueError(f"its header claims {claimed} elements, but it holds {len(nodes)}")
    return [Block(shape, nodes - first, {})]


def _mixed(stream: list[int]) -> list[Block]:
    """Split a mixed topology, in which each element is a type code and then its nodes."""
    elements, end = [], 0
    while end < len(stream):
        code = stream[end]
        if code not in _CODES:
            raise ValueError(f"its mixed topology has the unsupported cell type {code}")
        start = end + (2 if code <= 2 else 1)  # points and lines also give their node count
        if code <= 2 and stream[end + 1 : start] != [_CODES[code][1]]:
            raise ValueError("its mixed topology has a chain of points or lines as one element")
        end = start + _CODES[code][1]
        elements.append((code, stream[start:end]))
    if end > len(stream) or not elements:
        raise ValueError("its mixed topology is truncated")
    return [
        Block(_CODES[code][0], np.array([nodes for _, nodes in run]), {})
        for code, run in groupby(elements, key=lambda element: element[0])
    ]


def _data(parent: Element, path: Path) -> Array:
    """Return the array in the DataItem of `parent`."""
    item = parent.find("DataItem")
    if item is None or "Dimensions" not in item.attrib:
        raise ValueError("a geometry, topology or attribute has no DataItem with Dimensions")
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    values: Array
    if storage == "XML":
        integers = "Int" in item.get("DataType", item.get("NumberType", ""))
        values = np.array(text.split(), dtype="i8" if integers else "f8")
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


def _hdf5(file: Path, name: str) -> Array:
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
