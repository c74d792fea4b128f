"""The formats that are read through meshio, with the cases that meshio alone gets wrong."""

import codecs
import gzip

from mpi4py import MPI  # noqa: F401  (before dolfinx)

import h5py
import meshio
import numpy as np
import pytest
from problems.cells import box, joined
from problems.meshes import middles

from sewave._base.compat import coordinate_dofmap
from sewave._io.meshes.files import read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CUBE = box("hexahedron", 1)[0]
SAVED = [
    lambda text: text.encode(),
    lambda text: codecs.BOM_UTF8 + text.lower().replace("\n", "\r\n").encode(),
    lambda text: text.replace("\n", " \r").rstrip().encode("utf-16"),
]
as_people_save = pytest.mark.parametrize("save", SAVED)


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, data):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return read_mesh(tmp_path / name)

    return write_and_read


def groups(domain):
    """Return the midpoints of the members of each group, by its name in lower case."""
    dim = domain.mesh.topology.dim
    found = {key: middles(domain, dim, domain.cells(key)) for key in domain.regions}
    found |= {key: middles(domain, dim - 1, domain.facets(key)) for key in domain.boundaries}
    found |= {key: middles(domain, 0, domain.vertices(key)) for key in domain.points}
    return {str(key).lower(): value for key, value in found.items()}


def assert_unit_cube(domain):
    mesh = domain.mesh
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    assert np.allclose(mesh.geometry.x[coordinate_dofmap(mesh)[0]], reference)


@pytest.mark.parametrize(
    "suffix", ["inp", "bdf", "med", "exo", "vtu", "vtk", "mesh", "meshb", "xml"]
)
@pytest.mark.parametrize("shape", ["triangle", "quad", "tetra", "hexahedron"])
def test_what_meshio_writes(tmp_path, suffix, shape, capfd):
    if suffix == "exo":
        pytest.importorskip("netCDF4")
    if suffix == "xml" and shape in ("quad", "hexahedron"):
        pytest.skip("DOLFIN XML holds only simplices")
    x = box(shape) * 3
    points, nodes = joined(x)
    if suffix in ("exo", "vtk", "vtu", "bdf"):
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    path = tmp_path / f"part.{suffix}"
    meshio.write(path, meshio.Mesh(points, [(shape, nodes)]))
    capfd.readouterr()
    domain = read_mesh(path.rename(path.with_name(f"PIÈCE 1.{suffix.upper()}")))
    cells = np.arange(len(x), dtype=np.int32)
    assert middles(domain, x.shape[2], cells) == sorted(x.mean(axis=1).round(9).tolist())
    assert capfd.readouterr() == ("", "")
    data = path.with_name(f"PIÈCE 1.{suffix.upper()}").read_bytes()
    path.write_bytes(data[: len(data) // 2])
    with pytest.raises(ValueError, match="cannot read"):
        read_mesh(path)


# Two unit cubes, one on the other.
NODES = "".join(
    f"{10 * z + i}, {x}, {y}, {z}.D0\n"
    for z in range(3)
    for i, (x, y) in enumerate([(0, 0), (1, 0), (1, 1), (0, 1)], 1)
)
DECK = f"""*Heading
 Deux cubes
*Node, NSET=Every
{NODES[: NODES.index("21,")]}** a comment in a list
*NODE
{NODES[NODES.index("21,") :]}*Element, type=C3D8R
7, 1, 2, 3, 4, 11, 12,
 13, 14
*Element,
 type=C3D8I, elset=Grès
** another
9, 11, 12, 13, 14, 21, 22, 23, 24
*Elset, elset=Low
7,
*Elset, elset=Both
LOW, Grès
*Nset, nset=Base, generate
1, 2
*Nset, nset=BASE
3, 4
*Nset, nset=Knife
21, 22
*Surface, type=ELEMENT, name=Lid
Grès, S2
*Material, name=Steel
*Elastic
2e11, 0.3
*Node Output
U
"""
LOW, HIGH = [0.5, 0.5, 0.5], [0.5, 0.5, 1.5]


@as_people_save
def test_abaqus_sets_and_surfaces(read, save):
    domain = read("part.inp", save(DECK))
    found = groups(domain)
    assert len(found.pop("every")) == 5
    assert found == {
        "grès": [HIGH],
        "low": [LOW],
        "both": [LOW, HIGH],
        "base": [[0.5, 0.5, 0]],
        "lid": [[0.5, 0.5, 2]],
        "knife": [[0, 0, 2], [1, 0, 2]],
    }
    assert middles(domain, 1, domain.edges(domain.points[0])) == [[0.5, 0, 2]]


@pytest.mark.parametrize(
    ("kind", "corners", "faces"),
    [  # the centres of S1, S2, ..., from the figures in Abaqus's manual
        ("CPE3", [(0, 0), (6, 0), (0, 6)], [(3, 0), (3, 3), (0, 3)]),
        ("CPE4R", [(0, 0), (6, 0), (6, 6), (0, 6)], [(3, 0), (6, 3), (3, 6), (0, 3)]),
        ("C3D4H", [(0, 0, 0), *6 * np.eye(3)], [(2, 2, 0), (2, 0, 2), (2, 2, 2), (0, 2, 2)]),
        ("C3D8", 6 * CUBE, [(3, 3, 0), (3, 3, 6), (3, 0, 3), (6, 3, 3), (3, 6, 3), (0, 3, 3)]),
    ],
)
def test_abaqus_faces(read, kind, corners, faces):
    lines = ["*node", *(",".join(map(str, [i, *x])) for i, x in enumerate(corners, 1))]
    lines += [f"*element,type={kind}", ",".join(map(str, [1, *range(1, len(corners) + 1)]))]
    lines += [f"*surface,name=s{i}\n1,S{i}" for i in range(1, len(faces) + 1)]
    expected = {f"s{i}": [list(x)] for i, x in enumerate(faces, 1)}
    assert groups(read("part.inp", "\n".join(lines))) == expected


ASSEMBLY = """*Part, name=P
*Include, input=Mesh\\DECK.inp
*End Part
*Assembly, name=A
*Instance, name=P-1, part=P
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
1, 5., 5., 5.
*Nset, nset=Reference
1
*Elset, elset=Low, instance=P-1
9
*Elset, elset=_Side_S3, internal, instance=P-1
7
*Surface, type=ELEMENT, name="Side, left"
_Side_S3, S3
*End Assembly
"""


def test_an_abaqus_instance_is_put_in_its_place(read, tmp_path):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/deck.inp").write_bytes(DECK.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        found = groups(read("job.inp", ASSEMBLY))
    assert found["p-1.low"] == [[9.5, 0.5, 0.5]]
    assert found["low"] == found["grès"] == [[9.5, 0.5, 1.5]]
    assert found["side, left"] == [[10, 0.5, 0.5]]
    assert not {"reference", "_side_s3"} & set(found)
    with pytest.raises(FileNotFoundError, match=r"absent\.inp"):
        read("job.inp", "*include, input=absent.inp")
    with pytest.raises(ValueError, match="includes itself"):
        read("job.inp", "*include, input=job.inp")


@as_people_save
def test_an_include_is_never_skipped(read, tmp_path, save):
    (tmp_path / "deck.inp").write_bytes(save(DECK.replace("*Nset, nset=Knife", "*Nset nset=Knife")))
    assert groups(read("job.inp", save("*INCLUDE INPUT=deck.inp"))) == groups(read("a.inp", DECK))
    with pytest.raises(FileNotFoundError, match=r"absent\.inp"):
        read("job.inp", save(DECK + "*Include  input = absent.inp"))
    for line in "*Include", "*Include, file=more.inp", "*Include more.inp", "*Include, input=":
        with pytest.raises(ValueError, match=r"should read \*INCLUDE, INPUT=file"):
            read("job.inp", save(DECK + line))
    with pytest.raises(ValueError, match="should read INCLUDE 'file'"):
        read("job.bdf", save(BULK.replace("ENDDATA", "INCLUDE\n'more.bdf'\nENDDATA")))


def test_an_xdmf_file_that_includes_another_says_so(read):
    include = '<xi:include xmlns:xi="http://www.w3.org/2001/XInclude" href="more.xmf"/>'
    grid = """<Grid><Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem>
    </Geometry><Topology TopologyType="Triangle">
    <DataItem Dimensions="1 3" NumberType="Int">0 1 2</DataItem></Topology></Grid>"""
    with pytest.raises(ValueError, match=r"includes more\.xmf"):
        read("part.xdmf", f"<Xdmf><Domain>{include}</Domain></Xdmf>")
    with pytest.warns(UserWarning, match=r"includes more\.xmf"):
        read("part.xdmf", f"<Xdmf><Domain>{grid}{include}</Domain></Xdmf>")


CUBE_NODES = "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(CUBE, 1))
BRICK = "*Element, type=C3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"
SEVERAL = f"""*Part, name=Unused
*System
50, 0, 0
*Node
{CUBE_NODES}{BRICK}*End Part
*Part, name=Cube
*Node
{CUBE_NODES}{BRICK}*Nset, nset=Foot, generate
1, 4
*Elset, elset=All
1
*Surface, name=Lid
All, S2
*End Part
*Part, name=Empty
*End Part
*Assembly, name=Three
*Instance, name=A, part=CUBE
*End Instance
*Instance, name=B, part=Cube
4., 0., 0.
4., 0., 0., 4., 0., 1., 90.
*End Instance
*Instance, name=C, part=Empty
0., 7., 0.
*Node
{CUBE_NODES}{BRICK}*End Instance
*Node
1, 9., 9., 9.
*Nset, nset=Reference
1
*Nset, nset=Feet, instance=B
Foot
*Nset, nset=Feet, instance=C
1, 2, 3, 4
*Nset, nset=Pins
A.7, B.7
*Elset, elset=_Side, internal, instance=B
1
*Surface, name=Sides
_Side, S3
A.All, S3
C.1, S3
*End Assembly
"""


@as_people_save
def test_each_instance_of_an_assembly_has_its_place_and_its_sets(read, save):
    a, b, c = [0.5, 0.5], [3.5, 0.5], [0.5, 7.5]
    assert groups(read("job.inp", save(SEVERAL))) == {
        **{name: [[*a, 0.5]] for name in ("a", "a.all")},
        **{name: [[*b, 0.5]] for name in ("b", "b.all")},
        "c": [[*c, 0.5]],
        "a.foot": [[*a, 0]],
        "b.foot": [[*b, 0]],
        "a.lid": [[*a, 1]],
        "b.lid": [[*b, 1]],
        "feet": [[*c, 0], [*b, 0]],
        "pins": [[1, 1, 1], [3, 1, 1]],
        "sides": [[0.5, 0, 0.5], [0.5, 7, 0.5], [4, 0.5, 0.5]],
    }


def test_instances_that_touch_or_cannot_be_told_are_not_read_silently(read):
    with pytest.warns(UserWarning, match="touch .* but share no nodes"):
        read("job.inp", SEVERAL.replace("0., 7., 0.", "0., 1., 0."))
    for old, new, cause in [
        ("part=CUBE", "part=Ball", "names the part 'Ball'"),
        ("instance=C", "instance=D", "names the instance 'D'"),
        ("name=C,", "name=a,", "instances have the same name"),
        ("A.All", "All", "set 'All', which is not defined"),
        ("*End Instance\n*Instance, name=B", "*Instance, name=B", "has no .END INSTANCE"),
        ("*End Assembly", BRICK + "*End Assembly", "elements outside its parts"),
        ("*Part, name=Unused", "*System\n1, 2, 3\n*Part, name=Unused", "SYSTEM outside its parts"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read("job.inp", SEVERAL.replace(old, new))


def corners(domain):
    mesh = domain.mesh
    return mesh.geometry.x[np.argsort(mesh.geometry.input_global_indices)]


ROOT_3 = 3**0.5


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("*System\n1, 2, 3\n*Node\n4, 1, 1, 1", [2, 3, 4]),
        ("*System\n1, 2, 3, 1, 5, 9\n*Node\n4, 1, 2, 1", [-1, 3, 4]),  # z keeps its direction
        ("*System\n1, 2, 3, 1, 5, 3\n1, 7, 9\n*Node\n4, 1, 2, 4", [5, 3, 5]),
        ("*System\n1, 2, 3\n*System\n*Node\n4, 1, 1, 1", [1, 1, 1]),
        ("*Node, system=C\n4, 2, 30, 5", [ROOT_3, 1, 5]),
        ("*Node, system=S\n4, 2, 90, 30", [0, ROOT_3, 1]),
        ("*System\n1, 2, 3, 1, 5, 3\n*Node, system=c\n4, 2, 90, 5", [-1, 2, 8]),
    ],
)
def test_abaqus_nodes_in_local_systems(read, given, expected):
    deck = f"*Node\n1, 0\n2, 1\n3, 0, 1\n{given}\n*Element, type=C3D4\n1, 1, 2, 3, 4"
    assert np.allclose(corners(read("part.inp", deck)), [[0, 0, 0], [1, 0, 0], [0, 1, 0], expected])


TURNED = "CORD2R,5,,1.,2.,3.,4.,2.,3.\n,1.,7.,3.\n"  # its x, y and z lie along the basic y, z and x


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("GRID,4,5,1.,2.,4.\n" + TURNED, [5, 3, 5]),
        ("GRID,4,,1.,2.,4.\nGRDSET,,5\n" + TURNED, [5, 3, 5]),
        ("GRID,4,5,2.,30.,5.\n" + TURNED.replace("2R", "2C"), [6, 2 + ROOT_3, 4]),
        ("GRID,4,5,2.,30.,90.\n" + TURNED.replace("2R", "2S"), [1 + ROOT_3, 2, 4]),
        ("GRID,4,6,1.,2.,3.\nCORD2R,6,5,0.,0.,1.,0.,0.,2.\n,1.,0.,1.\n" + TURNED, [5, 3, 5]),
        ("GRID,4,8,1.,2.,4.\nCORD1R,7,1,3,2,8,1,2,3\n", [4, 1, 2]),
    ],
)
def test_nastran_nodes_in_local_systems(read, given, expected):
    deck = f"GRID,1,0\nGRID,2,0,1.\nGRID,3,0,0.,1.\n{given}CTETRA,1,1,1,2,3,4\n"
    assert np.allclose(corners(read("part.bdf", deck)), [[0, 0, 0], [1, 0, 0], [0, 1, 0], expected])


@pytest.mark.parametrize("suffix", ["inp", "bdf", "med", "vtu", "vtk", "xdmf"])
@pytest.mark.parametrize(("shape", "count"), [("quad", 8), ("hexahedron", 20)])
def test_incomplete_cells_are_completed_with_shared_nodes(tmp_path, suffix, shape, count):
    x = box(shape, 2, 2)
    x[..., 0] += 0.25 * x[..., 1] ** 2
    points, nodes = joined(x[:, :count])
    mesh = meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - x.shape[2])]), [(f"{shape}{count}", nodes)])
    if suffix == "inp":
        mesh.point_sets = {"floor": np.flatnonzero(points[:, 1] == 0)}
    meshio.write(tmp_path / f"part.{suffix}", mesh)
    domain = read_mesh(tmp_path / f"part.{suffix}")
    found = domain.mesh.geometry.x[:, : x.shape[2]]
    assert sorted(found.round(12).tolist()) == joined(x)[0].tolist()
    if suffix == "inp":
        assert len(domain.facets("floor")) == len(x) // 2


PLATE = "GRID,1\nGRID,2,,1.\nGRID,3,,1.,1.\nGRID,4,,0.,1.\nCQUAD4,1,7,1,2,3,4\n"
BAR = "GRID,1\nGRID,2,,1.\nCBAR,7,7,1,2,0.,1.,0.\n"
SQUARE = "*node\n1\n2,6,0\n3,6,6\n4,0,6\n"


@pytest.mark.parametrize(
    ("name", "deck", "cause"),
    [
        ("a.bdf", PLATE + "PSHELL,7,1,.01,1", r"shells \(PSHELL\)"),
        ("a.bdf", PLATE.replace("1.,1.", "1.,1.,1.") + "PCOMP,7", r"shells \(PCOMP\)"),
        ("a.bdf", BAR + "PBARL,7,1,,ROD", r"beams \(PBARL\)"),
        ("a.bdf", BAR.replace("CBAR,7,7", "CBEAM,7,") + "PBEAM,7,1", r"beams \(PBEAM\)"),
        ("a.inp", SQUARE + "*element,type=S4R\n1,1,2,3,4", r"shells \(S4R\)"),
        ("a.inp", SQUARE + "*element,type=STRI3\n1,1,2,3", r"shells \(STRI3\)"),
        ("a.inp", SQUARE + "*element,type=B21\n1,1,2", r"beams \(B21\)"),
        ("a.inp", SQUARE + "*element,type=B31H\n1,1,2\n*beam section", r"beams \(B31H\)"),
    ],
)
def test_shells_and_beams_are_refused_by_name(read, name, deck, cause):
    with pytest.raises(ValueError, match=cause):
        read(name, deck)


def test_nastran_cells_that_do_not_bend_are_read(read):
    for section in "", "PSHELL,7,1,1.,-1", "PLPLANE,7,1", "PSHELL,8,1,.01,1":
        assert groups(read("a.bdf", PLATE + section)) == {"7": [[0.5, 0.5]]}
    assert groups(read("a.bdf", BAR.replace("CBAR", "CROD") + "PROD,7,1,.1")) == {"7": [[0.5]]}
    with pytest.warns(UserWarning, match="shells .* no bending material"):
        read("a.bdf", PLATE + "PSHELL,7,1,.01")


def test_abaqus_surfaces_of_one_name_stay_apart(read):
    assembly = ASSEMBLY.replace("*Include, input=Mesh\\DECK.inp\n", DECK)
    found = groups(read("job.inp", assembly.replace('"Side, left"', "LID")))
    assert (found["p-1.lid"], found["lid"]) == ([[9.5, 0.5, 2]], [[10, 0.5, 0.5]])
    found = groups(read("part.inp", DECK + "*Surface, type=NODE, name=Base\n21\n22\n23\n24"))
    assert (found["base"], found["base (nodes)"]) == ([[0.5, 0.5, 2]], [[0.5, 0.5, 0]])


def test_the_edges_of_shells_in_calculix_and_abaqus(read):
    deck = DECK + "*element,type=S4R\n1,1,2,3,4\n*surface,name=a\n1,S3\n*surface,name=b\n1,E3"
    found = groups(read("part.inp", deck))
    assert (found["a"], found["b"]) == ([[0, 0, 0], [1, 0, 0]], [[0, 1, 0], [1, 1, 0]])


def test_the_node_that_orients_a_beam_is_no_part_of_it(read):
    nodes = "*node\n" + "".join(f"{i},{i}.\n" for i in range(1, 6))
    domain = read("bar.inp", nodes + "*element,type=B31H\n7,1,2,5\n8,2,3,5\n9,3,4,5")
    assert middles(domain, 1, np.arange(3, dtype=np.int32)) == [[1.5], [2.5], [3.5]]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("*Part, name=A\n*End Part\n*Part, name=B\n*End Part", "2 parts, but no .INSTANCE"),
        ("*Node\n1, 5, 5, 5", "two of its nodes have the number 1"),
        ("*Node, system=T\n50, 1, 90, 0", "SYSTEM=T"),
        ("*System\n1, 0, 0, 1, 0, 5", "lie on one line"),
        ("*Elgen\n7, 3", r"\*ELGEN"),
        ("*Element, type=COH3D8\n3, 1, 2, 3, 4, 1, 2, 3, 4", "COH3D8, is not supported"),
        (
            "*Element, type=S4R, elset=Fin\n3, 1, 2, 23, 24",
            "'Fin' has elements that are not a side",
        ),
        ("*Element, type=C3D4\n3, 1, 2, 3, 99", "does not define"),
        ("*Element, type=T3D2\n3, 1, 2, 4\n1, 2, 5, 1\n2, 6, 1, 2", "have not 2 nodes each"),
        ("*Elset, elset=A\nB", "set 'B', which is not defined"),
    ],
)
def test_abaqus_decks_that_would_be_misread_are_refused(read, more, cause):
    with pytest.raises(ValueError, match=cause):
        read("part.inp", DECK + more)


@pytest.mark.parametrize(
    ("more", "warning"),
    [
        ("*Element, type=B31\n3, 1, 23", "no edge of any cell"),
        ("*Element, type=MASS\n3, 1", "without its MASS elements"),
        ("*Shell Section, elset=Skin\n0.1", "without its .SHELLSECTION"),
        ("*Cyclic Symmetry Model, n=12", "one sector"),
        ("*Kinematic Coupling, ref node=1\nBase", "without its .KINEMATICCOUPLING"),
        ("*Surface, name=Free\nBoth,", "surface 'Free' is left out"),
    ],
)
def test_what_is_left_out_of_an_abaqus_deck_draws_a_warning(read, more, warning):
    with pytest.warns(UserWarning, match=warning):
        read("part.inp", DECK + more)


def test_a_node_set_is_never_read_in_part(read):
    domain = read("part.inp", DECK + "*Nset, nset=Odd\nBase, 23\n*Nset, nset=Floor\n11, 12, 13, 14")
    assert len(domain.vertices("Odd")) == 5
    assert middles(domain, 2, domain.facets("Floor")) == [[0.5, 0.5, 1]]


BULK = """SOL 103
CEND
BEGIN BULK
$ small, large and free fields, blanks, tabs and short exponents
GRID           1
GRID    2       0       .4+1    0.      0.
GRID*   3                               0.              4.0D+00         *A
*A      0.
GRID,4,,0.,0.,40.-1
GRID\t5\t\t4.\t4.\t4.
CTETRA  1       10      1       2       3       4
CTETRA* 2               20              2               3
*       4               5
CTRIA3,3,7,1,2,4,45.,0.
PSOLID  10      1
ENDDATA
"""


@as_people_save
def test_nastran_fields(read, save, tmp_path):
    side = pytest.approx([4 / 3, 0, 4 / 3])
    expected = {"10": [[1, 1, 1]], "20": [[2, 2, 2]], "7": [side]}
    assert groups(read("part.bdf", save(BULK))) == expected
    start, end = BULK.index("GRID"), BULK.index("CTETRA*")
    (tmp_path / "Half.blk").write_bytes(save(BULK[start:end]))
    assert groups(read("bare.nas", save("INCLUDE 'half.blk'\n" + BULK[end:-8]))) == expected


def test_a_nastran_coordinate_is_not_taken_for_a_continuation_mark(read):
    deck = BULK.replace("GRID,4,,0.,0.,40.-1", "GRID*,4,,0.,0.,40.-1")
    assert groups(read("part.bdf", deck)) == groups(read("part.bdf", BULK))


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ("GRID,6,2,1.,90.,0.", "coordinate system 2"),
        ("GRID,6,2\nCORD1R,2,1,2,6", "system 2 is defined through itself"),
        ("GRID,6,2\nCORD2R,2,,0.,0.,0.,0.,0.,1.", "lie on one line"),
        ("GRDSET,,3", "coordinate system 3"),
        ("CTRIAX6,5,1,1,2,3", "CTRIAX6, is not supported"),
        ("CTETRA,5,1,1,2,3,4,5", "5 nodes, not 4 or 10"),
        ("CTETRA 5 1 1 2 3 4", "neither commas nor fields"),
        ("CRAC3D,5,1,1,2,3,4", "CRAC3D, is not supported"),
        (f"{'GRID*   6':72}*B\n{'GRID*   7':72}*C\n*B      1.\n*C      2.", "does not follow"),
        ("BEGIN SUPER=2", "superelements"),
        ("=,*1,=", "replicates"),
        ("ENDDATA\nCTETRA,5,1,1,2,3,5", "after ENDDATA"),
    ],
)
def test_nastran_decks_that_would_be_misread_are_refused(read, card, cause):
    with pytest.raises(ValueError, match=cause):
        read("part.bdf", BULK.replace("ENDDATA", f"{card}\nENDDATA"))


def test_nastran_connectors_draw_a_warning(read):
    with pytest.warns(UserWarning, match="CONM2, PSHELL, RBE2 cards are left out"):
        read(
            "part.bdf", BULK.replace("ENDDATA", "PSHELL,7\nRBE2,8,1,123,2\nCONM2,9,1,,5.\nENDDATA")
        )


MEDIT = """# Vertices in a comment
MeshVersionFormatted
1
Dimension 2
Vertices 4
0 0 1  0.1 0 1  0.1 1 1  0 1 1
Edges
2
1 2 5
2 3 0
RequiredEdges 1 1
Triangles 2
1 2 3 0
1 3 4 2
End
"""


@as_people_save
def test_medit(read, save):
    domain = read("part.mesh", save(MEDIT))
    assert (domain.regions, domain.boundaries) == ({0: 0, 2: 2}, {5: 5})
    assert domain.mesh.geometry.x[:, 0].max() == 0.1  # not rounded to single precision
    with pytest.raises(ValueError, match=r"(?i)cannot read its TetrahedraP2"):
        read("part.mesh", save(MEDIT.replace("End", "TetrahedraP2 0")))


def test_vtk_tags_and_what_meshio_would_skip(read, tmp_path):
    cells = [("hexahedron", [range(8)]), ("quad", [[0, 1, 2, 3]])]
    mesh = meshio.Mesh(CUBE, cells, cell_data={"stress": [[0.5], [1.5]], "tag": [[3], [4]]})
    for name in ("part.vtk", "part.vtu"):
        meshio.write(tmp_path / name, mesh, binary=False)
        text = (tmp_path / name).read_text()
        for data in (text.encode(), text.replace("\n", "\r\n").encode("utf-16")):
            assert groups(read(name, data)) == {"3": [LOW], "4": [[0.5, 0.5, 0]]}
        with pytest.raises(ValueError, match="only 1 of its 2 cells"):
            read(name, text.replace("\n12\n9\n", "\n11\n9\n"))
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid>")]
    with pytest.raises(ValueError, match="2 pieces"):
        read(name, text.replace(piece, 2 * piece))


@pytest.mark.parametrize("version", ["4.2", "5.1"])
@pytest.mark.parametrize(
    ("name", "size"), [("int", 4), ("unsigned_char", 1), ("vtkIdType", 4), ("vtktypeint64", 8)]
)
def test_whole_numbers_in_binary_vtk_as_paraview_names_them(read, tmp_path, version, name, size):
    mesh = meshio.Mesh(CUBE, [("hexahedron", [range(8)])])
    meshio.vtk.write(tmp_path / "bare.vtk", mesh, version, binary=True)
    for heading in (f"SCALARS a {name} \nLOOKUP_TABLE default", f"FIELD f 1\na 1 1 {name}"):
        tags = f"CELL_DATA 1\n{heading}\n".encode() + (7).to_bytes(size, "big") + b"\n"
        assert read("part.vtk", (tmp_path / "bare.vtk").read_bytes() + tags).regions == {7: 7}


def test_a_rectilinear_grid_is_not_rounded_to_the_type_of_its_first_axis(read):
    grid = "# vtk DataFile Version 5.1\n\nASCII\nDATASET RECTILINEAR_GRID\nDIMENSIONS 2 2 1\n"
    grid += "X_COORDINATES 2 {}\n0 1\nY_COORDINATES 2 double\n0 1.5\nZ_COORDINATES 1 int\n0\n"
    assert read("part.vtk", grid.format("double")).mesh.geometry.x.max() == 1.5
    with pytest.raises(ValueError, match="save all three as double"):
        read("part.vtk", grid.format("int"))


@pytest.mark.parametrize("last_edges", [[18, 19], [19, 18]])
def test_vtk_lagrange_hexahedra_old_and_new(tmp_path, last_edges):
    nodes = [*range(18), *last_edges, *range(20, 27)]
    mesh = meshio.Mesh(box("hexahedron", 1, 2)[0], [("VTK_LAGRANGE_HEXAHEDRON", [nodes])])
    meshio.write(tmp_path / "part.vtu", mesh)
    assert_unit_cube(read_mesh(tmp_path / "part.vtu"))


def between(corners):
    """Return the cube's corners and the points between those listed, counted from 1."""
    return np.vstack([CUBE, *(CUBE[[int(c) - 1 for c in w]].mean(0) for w in corners.split())])


def test_med_families_and_27_nodes(tmp_path):
    x = between("12 23 34 41 56 67 78 85 15 26 37 48 1234 1265 2376 3487 4158 5678 17")
    path = tmp_path / "part.med"
    cells = [("hexahedron20", [range(20)]), ("quad", [[4, 5, 6, 7]])]
    families = {"point_tags": (x[:, 0] == 0) * 1}
    mesh = meshio.Mesh(x, cells, families, {"cell_tags": [[-1], [-2]]})
    mesh.point_tags, mesh.cell_tags = {1: ["wall"]}, {-1: ["all", "rock"], -2: ["lid"]}
    meshio.write(path, mesh)
    with h5py.File(path, "a") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        step.move("MAI/H20", "MAI/H27")
        del step["MAI/H27/NOD"]
        step.create_dataset("MAI/H27/NOD", data=np.arange(27) + 1).attrs["NBR"] = 1
        names = file["FAS/mesh/ELEME/FAM_-1_all_rock/GRO/NOM"]
        names[1] = np.frombuffer("grès".encode().ljust(80), dtype=np.int8)
        file.create_group("FAS/mesh/ELEME/bare").attrs["NUM"] = -3
    domain = read_mesh(path)
    assert_unit_cube(domain)
    sides = {"lid": [[0.5, 0.5, 1]], "wall": [[0, 0.5, 0.5]]}
    assert groups(domain) == {"all": [LOW], "grès": [LOW], **sides}
    with h5py.File(path, "a") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/other")
    with pytest.raises(ValueError, match="holds 2 meshes"):
        read_mesh(path)


def test_med_files_of_version_2_and_without_nodes(tmp_path):
    path = tmp_path / "part.med"
    mesh = meshio.Mesh(CUBE, [("hexahedron", [range(8)])], cell_data={"cell_tags": [[-1]]})
    mesh.cell_tags = {-1: ["all", "rock"]}
    meshio.write(path, mesh)
    with h5py.File(path, "a") as file:
        names = file["FAS/mesh/ELEME/FAM_-1_all_rock/GRO"]
        del names["NOM"]
        names["NOM"] = np.frombuffer(b"all".ljust(80) + b"rock".ljust(80) + b"\0", "S1")
    assert groups(read_mesh(path)) == {"all": [LOW], "rock": [LOW]}
    with h5py.File(path, "a") as file:
        del file["ENS_MAA/mesh"].attrs["ESP"]
    assert_unit_cube(read_mesh(path))
    with h5py.File(path, "a") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        del step["NOE/COO"]
    with pytest.raises(ValueError, match="no unstructured MED mesh"):
        read_mesh(path)


def write_exodus(path, x, kind, sides, form="NETCDF3_64BIT_OFFSET"):
    """Write one element as block 5, a side set for each side, and node 1 as node set 1."""
    netcdf = pytest.importorskip("netCDF4")
    sizes = {"num_dim": x.shape[1], "num_nodes": len(x), "num_elem": 1, "num_el_blk": 1}
    sizes |= {"num_el_in_blk1": 1, "num_nod_per_el1": len(x), "num_side_sets": sides}
    sizes |= {"num_node_sets": 1, "num_nod_ns1": 1, "len_name": 33}
    sizes |= {f"num_side_ss{i + 1}": 1 for i in range(sides)}
    with netcdf.Dataset(path, "w", format=form) as file:
        for name, size in sizes.items():
            file.createDimension(name, size)

        def put(name, values, *dimensions, dtype="i4"):
            file.createVariable(name, dtype, dimensions)[:] = values

        for axis, values in zip("xyz", x.T, strict=False):
            put(f"coord{axis}", values, "num_nodes", dtype="f8")
        put("connect1", np.arange(len(x)) + 1, "num_el_in_blk1", "num_nod_per_el1")
        file["connect1"].elem_type = kind
        put("eb_prop1", 5, "num_el_blk")
        name = np.frombuffer(b"rock".ljust(33, b"\0"), "S1")
        put("eb_names", name, "num_el_blk", "len_name", dtype="S1")
        put("ss_prop1", np.arange(sides) + 1, "num_side_sets")
        for i in range(1, sides + 1):
            put(f"elem_ss{i}", 1, f"num_side_ss{i}")
            put(f"side_ss{i}", i, f"num_side_ss{i}")
        put("ns_prop1", 1, "num_node_sets")
        put("node_ns1", 1, "num_nod_ns1")


EXODUS_27 = between("12 23 34 41 15 26 37 48 56 67 78 85 17 1234 5678 1458 2367 1256 3478")


@pytest.mark.parametrize("form", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize(
    ("kind", "x", "sides"),
    [
        ("tri3", [(0, 0), (6, 0), (0, 6)], [(3, 0), (3, 3), (0, 3)]),
        ("QUAD4", 6 * CUBE[:4, :2], [(3, 0), (6, 3), (3, 6), (0, 3)]),
        ("TETRA4", [(0, 0, 0), *6 * np.eye(3)], [(2, 0, 2), (2, 2, 2), (0, 2, 2), (2, 2, 0)]),
        (
            "HEX20",
            6 * EXODUS_27[:20],
            [(3, 0, 3), (6, 3, 3), (3, 6, 3), (0, 3, 3), (3, 3, 0), (3, 3, 6)],
        ),
        (
            "HEX27",
            6 * EXODUS_27,
            [(3, 0, 3), (6, 3, 3), (3, 6, 3), (0, 3, 3), (3, 3, 0), (3, 3, 6)],
        ),
    ],
)
def test_exodus_blocks_and_sets(tmp_path, kind, x, sides, form):
    write_exodus(tmp_path / "part.e", np.array(x), kind, len(sides), form)
    domain = read_mesh(tmp_path / "part.e")
    found = groups(domain)
    assert domain.regions == {"rock": 5}
    assert [tuple(*found[str(i + 1)]) for i in range(len(sides))] == sides
    assert found["node set 1"] == [[0] * len(x[0])]
    if kind.startswith("HEX"):
        domain.mesh.geometry.x[:] /= 6
        assert_unit_cube(domain)


def test_exodus_shells_and_beams_are_named(tmp_path):
    write_exodus(tmp_path / "part.e", CUBE[:4], "SHELL4", 1)
    with pytest.warns(UserWarning, match=r"shells \(SHELL4\)"):
        read_mesh(tmp_path / "part.e")
    write_exodus(tmp_path / "part.e", CUBE[:2], "BEAM2", 1)
    with pytest.raises(ValueError, match=r"beams \(BEAM2\)"):
        read_mesh(tmp_path / "part.e")


def test_exodus_triangles_with_three_coordinates(tmp_path):
    path, x = tmp_path / "part.g", np.array([(0, 0, 0), (6, 0, 0), (0, 6, 0)])
    edges = [[[3, 0]], [[3, 3]], [[0, 3]]]
    write_exodus(path, x, "TRI3", 5)
    assert [groups(read_mesh(path))[side] for side in "345"] == edges
    write_exodus(path, x, "TRI3", 3)
    with pytest.warns(UserWarning, match="read as the three edges"):
        assert [groups(read_mesh(path))[side] for side in "123"] == edges


def test_second_order_abaqus_lines_in_either_order(read):
    nodes = "*node\n1,0,0\n2,2,0\n3,0,2\n4,1,0\n5,1,1\n6,0,1\n*element,type=CPS6\n1,1,2,3,4,5,6\n"
    lines = "*element,type=T2D3,elset=a\n2,1,4,2\n*element,type=B33H,elset=b\n3,2,3,5"
    assert groups(read("part.inp", nodes + lines)) == {"a": [[1, 0]], "b": [[1, 1]]}


DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">
<vertex index="0" x="0" y="0"/><vertex index="1" x="3" y="0"/>
<vertex index="2" x="3" y="3"/><vertex index="3" x="0" y="3"/></vertices>
<cells size="2"><triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="0" v1="2" v2="3"/>
</cells><domains><mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="1" local_entity="1" value="4"/></mesh_value_collection></domains></mesh></dolfin>
"""
MARKS = """<dolfin><mesh_function type="uint" dim="2" size="2">
<entity index="0" value="1"/><entity index="1" value="2"/></mesh_function></dolfin>"""


def test_dolfin_markers(read, tmp_path):
    assert groups(read("part.xml.gz", gzip.compress(DOLFIN.encode()))) == {"4": [[0, 1.5]]}
    (tmp_path / "part_physical_region.xml").write_text(MARKS)
    assert groups(read("part.xml", DOLFIN)) == {"1": [[2, 1]], "2": [[1, 2]], "4": [[0, 1.5]]}
    (tmp_path / "part_facet_region.xml").write_text(MARKS.replace('dim="2"', 'dim="1"'))
    with pytest.warns(UserWarning, match="DOLFIN's own facet numbers"):
        assert read("part.xml", DOLFIN).boundaries == {}
    with pytest.raises(ValueError, match="vertices are not the 5"):
        read("part.xml", DOLFIN.replace('size="4"', 'size="5"'))
