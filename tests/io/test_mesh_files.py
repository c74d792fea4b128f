import codecs
import struct
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from problems.meshes import middles

from sewave._base.compat import coordinate_dofmap
from sewave._io.meshes.files import read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FORMATS = [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)]
every_format = pytest.mark.parametrize("form", FORMATS, ids=str)

# Two unit squares side by side, of two triangles each. Node 99 is unused.
NODES = {3: (0, 0, 0), 99: (7, 7, 7), 5: (1, 0, 0), 40: (2, 0, 0)}
NODES |= {8: (0, 1, 0), 9: (1, 1, 0), 11: (2, 1, 0)}
# Each entity: dimension, gmsh's element type, groups, elements.
ENTITIES = [
    (0, 15, [8], [[3]]),
    (1, 1, [1, 4], [[8, 3]]),
    (1, 1, [4], [[40, 11]]),
    (1, 1, [2], [[5, 9]]),
    (1, 1, [], [[3, 5]]),
    (2, 2, [1, 2], [[3, 5, 9], [3, 9, 8]]),
    (2, 2, [1, 3], [[5, 40, 11], [5, 11, 9]]),
]
NAMES = [(1, 1, "left"), (1, 2, "l'interface"), (2, 1, "all"), (2, 2, "left"), (2, 3, "grès dur")]
NAMES += [(0, 8, "corner")]


def msh(form=FORMATS[0], nodes=NODES, entities=ENTITIES, names=NAMES, claim=(None, None)):
    """Return the bytes of a gmsh file. `claim` overrides the counts of nodes and elements."""
    version, binary = form

    def row(codes, *values):
        if binary:
            return struct.pack("=" + codes, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    listed = "".join(f'{dim} {number} "{name}"\n' for dim, number, name in names)
    parts = {
        "MeshFormat": [f"{version} {binary:d} 8\n".encode(), row("i", 1) * binary],
        "PhysicalNames": [f"{len(names)}\n{listed}".encode()],
    }
    if version == "2.2":
        parts["Nodes"] = [b"%d\n" % (claim[0] or len(nodes))]
        parts["Nodes"] += [row("i3d", n, *x) for n, x in nodes.items()]
        rows = []
        for tag, (_, kind, groups, elements) in enumerate(entities, 1):
            for element in elements:
                for group in groups or [0]:
                    head = (kind, 1, 2, len(rows) + 1) if binary else (len(rows) + 1, kind, 2)
                    rows.append(row(f"{len(element) + 6}i", *head, group, tag, *element))
        parts["Elements"] = [b"%d\n" % (claim[1] or len(rows)), *rows]
    else:
        count = sum(len(entity[3]) for entity in entities)
        parts["Entities"] = [row("4Q", *(sum(e[0] == d for e in entities) for d in range(4)))]
        parts["Nodes"] = [row("4Q", 1, claim[0] or len(nodes), min(nodes), max(nodes))]
        parts["Nodes"] += [row("3iQ", 2, 1, 0, len(nodes)), *(row("Q", n) for n in nodes)]
        parts["Nodes"] += [row("3d", *x) for x in nodes.values()]
        parts["Elements"] = [row("4Q", len(entities), claim[1] or count, 1, count)]
        for tag, (dim, kind, groups, elements) in enumerate(entities, 1):
            box, bounds = ([0] * 6, [0]) if dim else ([0] * 3, [])
            codes = f"i{len(box)}dQ{len(groups)}i{len(bounds)}Q"
            parts["Entities"].append(row(codes, tag, *box, len(groups), *groups, *bounds))
            parts["Elements"].append(row("3iQ", dim, tag, kind, len(elements)))
            parts["Elements"] += [row(f"{len(e) + 1}Q", 1, *e) for e in elements]
    return b"".join(
        f"${name}\n".encode() + b"".join(rows) + b"\n" * binary + f"$End{name}\n".encode()
        for name, rows in parts.items()
    )


@pytest.fixture
def read(tmp_path):
    def write_and_read(data, name="part.msh"):
        (tmp_path / name).write_bytes(data)
        return read_mesh(tmp_path / name)

    return write_and_read


def check_squares(domain):
    assert domain.mesh.geometry.dim == 2
    assert len(domain.mesh.geometry.x) == 6
    assert domain.regions == {"all": 1, "left": 2, "grès dur": 3}
    assert domain.boundaries == {"left": 1, "l'interface": 2, 4: 4}
    assert middles(domain, 0, domain.vertices("corner")) == [[0, 0]]
    original = domain.mesh.topology.original_cell_index
    assert sorted(original[domain.cells("all")]) == [0, 1, 2, 3]
    assert sorted(original[domain.cells("left")]) == [0, 1]
    assert np.allclose(middles(domain, 2, domain.cells(3)), [[4 / 3, 2 / 3], [5 / 3, 1 / 3]])
    assert middles(domain, 1, domain.facets("left")) == [[0, 0.5]]
    assert middles(domain, 1, domain.facets("l'interface")) == [[1, 0.5]]
    assert middles(domain, 1, domain.facets(4)) == [[0, 0.5], [2, 0.5]]


@every_format
def test_overlapping_groups_gaps_and_unused_nodes(read, form, capfd):
    domain = read(msh(form))
    check_squares(domain)
    assert sorted(domain.cell_tags.values) == [2, 2, 3, 3]  # the smallest group wins
    assert middles(domain, 1, domain.facet_tags.find(4)) == [[2, 0.5]]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: codecs.BOM_UTF8 + data.replace(b"\n", b"\r\n"),
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.replace(b"\n", b"\r"),
        lambda data: data.replace(b"\n", b" \n\n"),
        lambda data: b"$Comments\nhello\n$EndComments\n" + data.rstrip(),
    ],
)
def test_files_as_people_save_them(read, version, change):
    check_squares(read(change(msh((version, False))), "pièce no 1.MSH"))


def test_names_in_a_windows_code_page(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        check_squares(read(msh().decode().encode("cp1252")))


# From gmsh's manual: the corners, and the corners that each further node lies between.
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
CELLS = {
    "triangle": (2, (2, 9), [(0, 0, 0), (1, 0, 0), (0, 1, 0)], "01 12 20"),
    "quadrilateral": (2, (3, 10), SQUARE, "01 12 23 30 0123"),
    "tetrahedron": (3, (4, 11), [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], "01 12 20 30 32 31"),
    "hexahedron": (
        3,
        (5, 12),
        SQUARE + [(x, y, 1) for x, y, _ in SQUARE],
        "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
    ),
}


@every_format
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_every_node_of_every_cell_type_is_in_its_place(read, form, cell, degree):
    dim, kinds, corners, between = CELLS[cell]
    x = np.array(corners, dtype=float)
    if degree == 2:
        x = np.vstack([x, *(x[list(map(int, ends))].mean(axis=0) for ends in between.split())])

    def bend(x):
        return x + 0.1 * x**2

    nodes = dict(enumerate(bend(x).tolist(), 1))
    domain = read(msh(form, nodes, [(dim, kinds[degree - 1], [], [list(nodes)])], []))
    mesh = domain.mesh
    element = mesh.ufl_domain().ufl_coordinate_element()
    assert (mesh.topology.cell_name(), element.degree) == (cell, degree)
    expected = bend(element.basix_element.points)
    assert np.allclose(mesh.geometry.x[coordinate_dofmap(mesh)[0], :dim], expected)
    assert (domain.regions, domain.boundaries) == ({}, {})
    assert domain.cell_tags is domain.facet_tags is None


@every_format
@pytest.mark.parametrize(
    ("cell", "kind", "count"), [("quadrilateral", 16, 8), ("hexahedron", 17, 20)]
)
def test_incomplete_cells_keep_their_curved_shape(read, form, cell, kind, count):
    dim, _, corners, between = CELLS[cell]
    x = np.array(corners, dtype=float)
    x = np.vstack([x, *(x[list(map(int, ends))].mean(axis=0) for ends in between.split())])

    def bend(x):  # by polynomials that the incomplete element holds
        return x + 0.1 * x**2 * np.roll(x, 1, axis=1) + 0.1 * x**2 * x[:, :1] ** [0, 1, 1]

    nodes = dict(enumerate(bend(x[:count]).tolist(), 1))
    mesh = read(msh(form, nodes, [(dim, kind, [], [list(nodes)])], [])).mesh
    points = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    expected = bend(np.pad(points, [(0, 0), (0, 3 - dim)]))
    assert np.allclose(mesh.geometry.x[coordinate_dofmap(mesh)[0]], expected, rtol=0, atol=1e-14)


@every_format
def test_a_file_cut_anywhere_is_refused(read, form):
    data = msh(form)
    for length in range(12, len(data) - 1, 7):
        with pytest.raises(ValueError, match=r"part\.msh.*truncated"):
            read(data[:length])


def plus(*entities):
    return {"entities": sorted([*ENTITIES, *entities], key=lambda entity: entity[0])}


@every_format
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"claim": (10**15, None)}, "claims 1000000000000000 nodes"),
        ({"claim": (None, 10**15)}, "claims 1000000000000000 elements"),
        ({"claim": (6, None)}, "claims 6 nodes"),
        ({"nodes": NODES | {5: (np.nan, 0, 0)}}, "finite"),
        ({"nodes": NODES | {5: (1, 0, 0.01)}}, "surface in 3D"),
        ({"nodes": NODES | {2 * 10**9: (0, 0, 0)}}, "renumber"),
        ({"entities": ENTITIES[:5]}, "no 2D or 3D cells"),
        ({"entities": [(3, 6, [], [[3, 5, 9, 8, 3, 5]])]}, r"prism \(6 nodes\), is not"),
        (plus((2, 3, [], [[3, 5, 9, 8]])), "mixed cell types, quadrilateral .* and triangle"),
        (plus((2, 2, [], [[3, 5, 100]])), "does not define"),
        (plus((2, 2, [], [[3, 5, 4]])), "does not define|finite"),
        (plus((2, 2, [], [[3, 5, 40]])), "collapsed"),
        (plus((2, 2, [], [[3, 9, 40]])), "overlap"),
        (plus((2, 999, [], [[3, 5, 8]])), "unknown type 999"),
        (plus((1, 1, [7], [[3, 11]])), "boundary 7 .* not a side"),
    ],
)
def test_bad_meshes_are_refused_with_the_cause(read, form, change, cause):
    with pytest.raises(ValueError, match=cause):
        read(msh(form, **change))


def test_other_files_are_refused(read, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read_mesh(tmp_path / "absent.msh")
    with pytest.raises(ValueError, match="suffix"):
        read(msh(), "part.stl")
    with pytest.raises(ValueError, match="not in gmsh format"):
        read(b"")
    with pytest.raises(ValueError, match=r"format 4: save it as 4\.1"):
        read(msh(("4", False)))


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("cell", CELLS)
def test_xdmf_from_dolfinx(tmp_path, cell, encoding):
    dim = CELLS[cell][0]
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[2] * dim, dolfinx.mesh.to_type(cell))
    mesh.name = "my part"
    path, expected = tmp_path / "pièce 1.xdmf", {}
    encoding = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    with dolfinx.io.XDMFFile(mesh.comm, path, "w", encoding) as file:
        file.write_mesh(mesh)
        for d in (dim, dim - 1):
            found = dolfinx.mesh.locate_entities(mesh, d, lambda x: x[0] < 0.6)
            mesh.topology.create_connectivity(d, dim)
            tags = dolfinx.mesh.meshtags(mesh, d, found, d)
            tags.name = f"tags {d}"
            file.write_meshtags(tags, mesh.geometry)
            points = dolfinx.mesh.compute_midpoints(mesh, d, found)
            expected[d] = sorted(points[:, :dim].round(9).tolist())
    domain = read_mesh(path)
    assert middles(domain, dim, domain.cells(dim)) == expected[dim]
    assert middles(domain, dim - 1, domain.facets(dim - 1)) == expected[dim - 1]


@pytest.mark.parametrize("storage", ["HDF", "XML"])
def test_xdmf_from_meshio(tmp_path, storage):
    points = [*SQUARE, (2, 0, 0)]
    cells = [("line", [[0, 3], [1, 4]]), ("triangle", [[0, 1, 2], [0, 2, 3], [1, 4, 2]])]
    data = {"gmsh:geometrical": [[1, 2], [1, 1, 2]], "gmsh:physical": [[7, 0], [5, 5, 6]]}
    path = tmp_path / "part.XDMF"
    meshio.xdmf.write(path, meshio.Mesh(points, cells, cell_data=data), data_format=storage)
    domain = read_mesh(path)
    assert (domain.regions, domain.boundaries) == ({5: 5, 6: 6}, {7: 7})
    assert middles(domain, 1, domain.facets(7)) == [[0, 0.5]]
    assert np.allclose(middles(domain, 2, domain.cells(6)), [[4 / 3, 1 / 3]])

    data = {"density": [[1.0, 1.0, 2.0]], "layer": [[0, 0, 4]], "owner": [[1, 2, 3]]}
    meshio.xdmf.write(path, meshio.Mesh(points, cells[1:], cell_data=data), data_format=storage)
    with pytest.warns(UserWarning, match="using the tags 'layer', not 'owner'"):
        assert read_mesh(path).regions == {0: 0, 4: 4}


def test_second_order_xdmf_with_tagged_sides(tmp_path):
    points = [(0, 0), (1, 0), (0, 1), (0.5, -0.1), (0.5, 0.5), (0, 0.5)]
    cells = [("vertex", [[2]]), ("line3", [[0, 1, 3]]), ("triangle6", [range(6)])]
    mesh = meshio.Mesh(points, cells, cell_data={"tags": [[1], [2], [3]]})
    meshio.xdmf.write(tmp_path / "part.xdmf", mesh)
    domain = read_mesh(tmp_path / "part.xdmf")
    assert (domain.regions, domain.boundaries) == ({3: 3}, {2: 2})
    assert domain.mesh.geometry.x[coordinate_dofmap(domain.mesh)[0, 5]].tolist() == [0.5, -0.1, 0]


def test_damaged_xdmf(read, tmp_path):
    path, store = tmp_path / "part.xdmf", tmp_path / "part.h5"
    meshio.xdmf.write(path, meshio.Mesh(SQUARE, [("quad", [[0, 1, 2, 3]])]))
    text = path.read_bytes()
    with pytest.raises(ValueError, match="XML is truncated"):
        read(text[:-20], "cut.xdmf")
    with pytest.raises(ValueError, match=r"claims an array of \[4000000000000, 3\]"):
        read(text.replace(b'"4 3"', b'"4000000000000 3"'), "big.xdmf")
    store.write_bytes(store.read_bytes()[:1000])
    with pytest.raises(ValueError, match=r"part\.h5 is truncated"):
        read_mesh(path)
    store.unlink()
    with pytest.raises(FileNotFoundError, match=r"part\.h5 is missing"):
        read_mesh(path)


@every_format
def test_a_1d_mesh_is_read_unless_a_group_may_be_forgotten(read, form):
    nodes = {1: (0, 0, 0), 2: (1, 0, 0), 3: (3, 0, 0)}
    bar = [(0, 15, [1], [[3]]), (1, 1, [2], [[1, 2], [3, 2]])]
    assert read(msh(form, nodes, [(1, 1, [], bar[1][3])], [])).mesh.geometry.dim == 1
    with pytest.raises(ValueError, match="no 2D or 3D cells"):
        read(msh(form, nodes, bar, [(2, 5, "plate")]))
    if form[0] == "2.2":
        with pytest.raises(ValueError, match=r"If a 1D mesh is meant, save it in format 4\.1"):
            read(msh(form, nodes, bar, []))
    else:
        domain = read(msh(form, nodes, bar, [(0, 1, "tip")]))
        assert middles(domain, 0, domain.facets("tip")) == [[3]]
        assert middles(domain, 1, domain.cells(2)) == [[0.5], [2]]


def test_what_gmsh_leaves_out_draws_a_warning(read):
    text = msh(FORMATS[2])
    counts = b"$Entities\n1 4 2 0\n"

    def drawn(more):
        unmeshed = b"9 0 0 0 0 0 0 0 0\n$EndEntities"
        return text.replace(counts, b"$Entities\n" + more).replace(b"$EndEntities", unmeshed)

    for data, warning in [
        (msh(names=[*NAMES, (2, 6, "clay")]), "hold nothing: 'clay'"),
        (drawn(b"1 4 2 1\n"), "has a volume, but only a face"),
        (drawn(b"1 4 3 0\n"), r"surfaces \[9\] of its model were not saved"),
        (text + b"$Periodic\n1\n1 2 3\n0\n0\n$EndPeriodic\n", r"\$Periodic section is ignored"),
        (msh(**plus((1, 1, [], [[3, 11]]))), r"1 of its elements, as at \(1, 0.5\), are no side"),
        (msh(**plus((0, 15, [5], [[99], [5]]))), "group 5 is left out"),
    ]:
        with pytest.warns(UserWarning, match=warning):
            check_squares(read(data))


def test_padded_versions_and_parametric_nodes(read):
    check_squares(read(msh().replace(b"2.2 0", b"2.200000 0")))
    check_squares(read(msh(FORMATS[2]).replace(b"4.1 0", b"4.100000 0")))
    plain = b"".join(b"%d %d %d %d\n" % (n, *x) for n, x in NODES.items())
    extras = [b"0 1", b"1 2 .5", b"2 1 .5 .5", b"3 1"] * 2
    lines = b"".join(b"%b %b\n" % pair for pair in zip(plain.splitlines(), extras, strict=False))
    check_squares(read(msh().replace(plain, lines).replace(b"Nodes", b"ParametricNodes")))
    plain = b"".join(b"%d %d %d\n" % x for x in NODES.values())
    data = msh(FORMATS[2]).replace(b"\n2 1 0 7\n", b"\n2 1 1 7\n")
    check_squares(read(data.replace(plain, plain.replace(b"\n", b" .5 .5\n"))))


def grid(kind, nodes, points=None, tags=None, options=""):
    """Return an XDMF grid. With no points it refers to those of the mesh."""

    def item(values):
        values = np.array(values)
        size, text = (" ".join(map(str, part)) for part in (values.shape, values.ravel()))
        return f'<DataItem Dimensions="{size}">{text}</DataItem>'

    geometry = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    if points:
        geometry = f"<Geometry>{item(points)}</Geometry>"
    marks = f'<Attribute Name="f" Center="Cell">{item(tags)}</Attribute>' if tags else ""
    return (
        f'<Grid><Topology Type="{kind}" {options}>{item(nodes)}</Topology>{geometry}{marks}</Grid>'
    )


def xdmf(*grids):
    return f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>".encode()


HALVES = [[1, 2, 3], [1, 3, 4]]
SPARE = [(9, 9, 0), *SQUARE]


def test_xdmf_offsets_references_and_collections(read):
    mesh = grid("Triangle", HALVES, [*SQUARE, (9, 9, 0)], options='BaseOffset="1"')
    domain = read(xdmf(mesh, grid("PolyLine", [[0, 3]], tags=[1])), "part.xdmf")
    assert sorted(domain.mesh.geometry.x.tolist()) == sorted(map(list, SQUARE))
    assert middles(domain, 1, domain.facets(1)) == [[0, 0.5]]
    grids = mesh + grid("Triangle", HALVES, [(x + 5, y, z) for x, y, z in SPARE])
    series = read(xdmf(f'<Grid CollectionType="Temporal">{grids}</Grid>'), "part.xdmf")
    assert series.mesh.geometry.x.max() == 1
    with pytest.raises(ValueError, match="must hold one mesh"):
        read(xdmf(f'<Grid CollectionType="Spatial">{grids}</Grid>'), "part.xdmf")


def test_the_facet_file_of_a_pair(tmp_path):
    cells, facets = tmp_path / "cells.xdmf", tmp_path / "facets.xdmf"
    cells.write_bytes(xdmf(grid("Triangle", HALVES, SPARE)))
    for nodes, points in [([1, 2], SPARE), ([1, 2], None), ([1, 0], [(1, 0), (0, 0)])]:
        facets.write_bytes(xdmf(grid("Polyline", [nodes], points, [7])))
        domain = read_mesh(cells, facets=facets)
        assert middles(domain, 1, domain.facets(7)) == [[0.5, 0]]
    for other, cause in [
        (grid("Polyline", [[0, 1]], [(2, 0), (0, 0)], [7]), r"node at \(2, 0\).* not of one mesh"),
        (grid("Triangle", HALVES, SPARE, [1, 2]), "no tagged elements of dimension 1"),
    ]:
        facets.write_bytes(xdmf(other))
        with pytest.raises(ValueError, match=cause):
            read_mesh(cells, facets=facets)


def strip(n):
    """Return `n` squares in a row, with a region on the first, and all upright sides tagged."""
    nodes = {2 * i + j + 1: (i, j, 0) for i in range(n + 1) for j in (0, 1)}
    cells = [[k, k + 2, k + 3, k + 1] for k in range(1, 2 * n, 2)]
    sides = [[k, k + 1] for k in range(1, 2 * n + 2, 2)]
    entities = [(0, 15, [4], [[2 * n + 2]]), (1, 1, [1, 2], sides[:1]), (1, 1, [2], sides[1:])]
    entities += [(2, 3, [1, 2], cells[:1]), (2, 3, [2], cells[1:])]
    return msh(FORMATS[0], nodes, entities, [(1, 1, "end"), (2, 1, "first")])


def check_ranks(folder):
    comm = MPI.COMM_WORLD
    for n in (2, 30):  # with 2, a rank has no cells
        domain = read_mesh(Path(folder, f"{n}.msh"), comm)
        topology = domain.mesh.topology
        assert (domain.regions, domain.boundaries) == ({"first": 1, 2: 2}, {"end": 1, 2: 2})
        cells, original = domain.cells(2), topology.original_cell_index
        assert len(cells) == topology.index_map(2).size_local + topology.index_map(2).num_ghosts
        x = dolfinx.mesh.compute_midpoints(domain.mesh, 2, cells)[:, 0]
        assert np.allclose(x, original + 0.5)
        assert domain.cells("first").tolist() == np.flatnonzero(original == 0).tolist()
        sides = [x for x, _ in middles(domain, 1, domain.facets(2))]
        assert sides == sorted({*original, *(original + 1)})
        assert middles(domain, 0, domain.vertices("point 4")) == [[n, 1]] * (n - 1 in original)
        for key, count in (("end", 1), (2, n + 1)):
            owned = domain.facets(key) < topology.index_map(1).size_local
            assert comm.allreduce(owned.sum()) == count
    assert 0 < topology.index_map(2).size_local < 30
    assert topology.index_map(2).num_ghosts > 0
    with pytest.raises(FileNotFoundError):
        read_mesh(Path(folder, "absent.msh"), comm)
    with pytest.raises(ValueError, match="truncated"):
        read_mesh(Path(folder, "cut.msh"), comm)


def test_ranks_share_the_mesh_and_the_errors(mpirun, tmp_path):
    for name, data in {2: strip(2), 30: strip(30), "cut": strip(30)[:-40]}.items():
        (tmp_path / f"{name}.msh").write_bytes(data)
    source = f"import test_mesh_files; test_mesh_files.check_ranks({str(tmp_path)!r})"
    mpirun(3, source, timeout=60)
