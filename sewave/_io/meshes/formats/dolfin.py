"""The XML files of legacy DOLFIN. meshio reads the mesh; the markers are read here."""

import gzip
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np

from sewave._io.meshes.contents import Block, Contents, Integers, groups_by_tag
from sewave._io.meshes.formats.text import parse_xml
from sewave._io.meshes.formats.through_meshio import blocks_of, read_bytes


def read_dolfin(path: Path, facets: Path | None = None) -> Contents:
    """Read a mesh, with its own markers or those in the files that dolfin-convert puts by it."""
    root = _parse(path)
    if (element := root.find("mesh")) is None:
        raise ValueError("it has no <mesh>, so it is not a DOLFIN XML mesh")
    for listing in element.findall("vertices") + element.findall("cells"):
        # meshio leaves the rows that are not listed uninitialised.
        indices = sorted(int(item.get("index", -1)) for item in listing)
        if indices != list(range(len(listing))) or int(listing.get("size", -1)) != len(listing):
            raise ValueError(f"its {listing.tag} are not the {listing.get('size')} that it claims")
    markers = element.findall("domains/mesh_value_collection")
    for extra in element.findall("domains") + element.findall("data"):
        element.remove(extra)
    mesh = read_bytes(meshio.dolfin.read, ElementTree.tostring(root))
    contents = Contents(mesh.points, blocks_of(mesh))

    stem, suffix = re.split(r"(?i)(?=\.xml(?:\.gz)?$)", path.name)
    regions = path.with_name(f"{stem}_physical_region{suffix}")
    for file in (regions, facets or path.with_name(f"{stem}_facet_region{suffix}")):
        if file.is_file():
            other = _parse(file)
            markers += other.findall(".//mesh_value_collection") or other.findall("mesh_function")
    by_dim = {int(marker.get("dim", -1)): marker for marker in markers if len(marker)}
    cells = contents.blocks[0]
    if cells.dim in by_dim:
        rows, _, values = _marks(by_dim[cells.dim], cells)
        cells.groups.update({label: rows[own] for label, own in groups_by_tag(values).items()})
    if cells.dim - 1 in by_dim:
        _add_facets(contents, by_dim[cells.dim - 1], required=facets is not None)
    elif facets is not None:
        raise ValueError("the facet file has no markers on facets")
    return contents


def _add_facets(contents: Contents, marker: Element, required: bool) -> None:
    if marker.tag == "mesh_function":
        fault = (
            "its facet markers go by DOLFIN's own facet numbers, which no file records: save them "
            "from DOLFIN as XDMF, or read the file that they were converted from"
        )
        if required:
            raise ValueError(fault)
        contents.notes.append(f"it is read without boundaries, as {fault}")
        return
    cells = contents.blocks[0]
    rows, local, values = _marks(marker, cells)
    # DOLFIN sorts a cell's vertices, and its facet i lies opposite vertex i.
    on_facet = np.arange(cells.dim + 1) != local[:, None]
    corners = np.sort(cells.nodes[rows])[on_facet].reshape(-1, cells.dim)
    shape = "line" if cells.dim == 2 else "triangle"
    contents.blocks.append(Block(shape, corners, groups_by_tag(values)))


def _marks(marker: Element, cells: Block) -> tuple[Integers, Integers, Integers]:
    """Return the cell, the entity within the cell, and the value of each mark."""
    rows = np.array([int(item.get("cell_index", item.get("index", -1))) for item in marker])
    local = np.array([int(item.get("local_entity", 0)) for item in marker])
    values = np.array([int(item.get("value", "")) % 2**64 for item in marker], dtype=np.uint64)
    partial = marker.tag == "mesh_function" and len(rows) != len(cells.nodes)
    if partial or rows.min() < 0 or rows.max() >= len(cells.nodes) or local.max() > cells.dim:
        raise ValueError("its markers are not those of this mesh")
    marked = values < 2**31  # the largest size_t means "not marked"
    return rows[marked], local[marked], values[marked].astype(np.int64)


def _parse(path: Path) -> Element:
    data = path.read_bytes()
    try:
        return parse_xml(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path.name} is truncated or damaged ({error})") from None
