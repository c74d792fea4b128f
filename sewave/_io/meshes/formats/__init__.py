"""The readers of mesh files. Each returns a file's `Contents`; none uses MPI."""

from collections.abc import Callable
from pathlib import Path

from sewave._io.meshes.contents import Contents
from sewave._io.meshes.formats.abaqus import read_abaqus
from sewave._io.meshes.formats.dolfin import read_dolfin
from sewave._io.meshes.formats.exodus import read_exodus
from sewave._io.meshes.formats.gmsh import read_gmsh
from sewave._io.meshes.formats.med import read_med
from sewave._io.meshes.formats.medit import read_medit
from sewave._io.meshes.formats.nastran import read_nastran
from sewave._io.meshes.formats.pair import take_facets
from sewave._io.meshes.formats.vtk import read_vtk, read_vtu
from sewave._io.meshes.formats.xdmf import read_xdmf

_SUFFIXES: dict[Callable[[Path], Contents], tuple[str, ...]] = {
    read_gmsh: (".msh", ".msh2", ".msh4"),
    read_xdmf: (".xdmf", ".xmf"),
    read_abaqus: (".inp",),
    read_nastran: (".bdf", ".nas", ".fem", ".dat"),
    read_med: (".med", ".rmed", ".mmed"),
    read_exodus: (".e", ".exo", ".ex2", ".g", ".gen"),
    read_vtu: (".vtu",),
    read_vtk: (".vtk",),
    read_medit: (".mesh", ".meshb"),
    read_dolfin: (".xml", ".xml.gz"),
}


def read_contents(path: Path, facets: Path | None) -> Contents:
    """Read a file by its suffix, and the file of its facets if there is one."""
    reader = _reader(path)
    if facets is None:
        return reader(path)
    facet_reader = _reader(facets)
    if facet_reader is read_dolfin and reader is read_dolfin:
        return read_dolfin(path, facets)
    contents = reader(path)
    if facet_reader is read_xdmf:
        take_facets(contents, read_xdmf(facets, contents.points))
    else:
        take_facets(contents, facet_reader(facets))
    return contents


def _reader(path: Path) -> Callable[[Path], Contents]:
    path.open("rb").close()  # so that a missing file is an OSError, whichever library reads it
    for reader, suffixes in _SUFFIXES.items():
        if path.name.lower().endswith(suffixes):
            return reader
    known = ", ".join(suffix for suffixes in _SUFFIXES.values() for suffix in suffixes)
    raise ValueError(f"the suffix of {path.name} must be one of {known}")
