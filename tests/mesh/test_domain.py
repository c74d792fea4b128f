import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from sewave._mesh.domain import Domain
from sewave._mesh.entities import count


def square():
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)


def tags(mesh, dim, values, dtype=np.int32):
    mesh.topology.create_entities(dim)
    entities = np.arange(len(values), dtype=np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, entities, np.array(values, dtype=dtype))


@pytest.fixture
def domain():
    mesh = square()
    cells, facets = tags(mesh, 2, [5, 0, 5, 7]), tags(mesh, 1, [3, 5, 3])
    return Domain(mesh, cells, facets, regions={"grès": 5, "soil": 0}, boundaries={"top": 3})


def test_groups_by_name_or_number(domain):
    assert domain.regions == {"grès": 5, "soil": 0, 7: 7}
    assert domain.boundaries == {"top": 3, 5: 5}
    for key in ("grès", "gre\u0300s", 5, np.int64(5)):
        assert domain.cells(key).tolist() == [0, 2]
    assert domain.cells("soil").tolist() == [1]
    assert domain.facets("top").tolist() == [0, 2]
    assert domain.facets(5).dtype == np.int32


def test_a_domain_prints_its_groups(domain):
    lines = [line.split() for line in repr(domain).splitlines()]
    assert lines[0] == ["Domain", "in", "2D:", "8", "cells", "(triangle)"]
    assert ["grès", "5", "2"] in lines
    assert ["top", "3", "2"] in lines


def test_changing_a_result_leaves_the_domain_alone(domain):
    domain.cells(5)[:] = 1
    assert domain.cells(5).tolist() == [0, 2]


def test_an_unknown_key_lists_what_exists(domain):
    with pytest.raises(ValueError, match=r"no region 'top'.*'grès' \(5\), 'soil' \(0\), 7"):
        domain.cells("top")
    with pytest.raises(ValueError, match=r"no boundary 7.*'top' \(3\), 5"):
        domain.facets(7)
    with pytest.raises(ValueError, match="has none"):
        Domain(square()).facets("top")
    with pytest.raises(TypeError, match="name or a tag number"):
        domain.cells(False)


def test_bad_arguments_are_refused():
    mesh = square()
    with pytest.raises(TypeError, match="DOLFINx mesh"):
        Domain("part.msh")
    with pytest.raises(TypeError, match="MeshTags"):
        Domain(mesh, [1, 2])
    with pytest.raises(ValueError, match=r"cell_tags .* dimension 2, got dimension 1"):
        Domain(mesh, tags(mesh, 1, [1]))
    with pytest.raises(ValueError, match="facet_tags were made on another mesh"):
        Domain(mesh, None, tags(square(), 1, [1]))
    with pytest.raises(TypeError, match="integers"):
        Domain(mesh, tags(mesh, 2, [1.5], float))
    with pytest.raises(ValueError, match=r"'rock' the number 2.*\[1\]"):
        Domain(mesh, tags(mesh, 2, [1]), regions={"rock": 2})
    with pytest.raises(TypeError, match="name: tag number"):
        Domain(mesh, tags(mesh, 2, [1]), regions={1: "rock"})


@pytest.mark.slow
def test_ranks_agree_on_what_exists(mpirun):
    source = """
        import dolfinx, numpy as np, pytest
        from sewave._mesh.domain import Domain

        comm = MPI.COMM_WORLD
        mesh = dolfinx.mesh.create_unit_square(comm, 4, 4)
        own = np.arange(comm.rank, dtype=np.int32)
        tags = dolfinx.mesh.meshtags(mesh, 2, own, own + 9)
        domain = Domain(mesh, tags, regions={"speck": 9})
        assert domain.regions == {"speck": 9}
        assert domain.cells("speck").tolist() == [0] * comm.rank
        with pytest.raises(TypeError, match="MeshTags"):
            Domain(mesh, "wrong" if comm.rank else tags)
    """
    mpirun(2, source, timeout=60)


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def midpoints(mesh, dim):
    """Return the midpoints of all local entities, ghosts included, of shape (3, n)."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(mesh, dim, entities).T


def check_selectors(mesh):
    """Compare each group on a unit box, ghosts included, with the positions of its entities."""
    dim = mesh.topology.dim
    domain = Domain(
        mesh,
        regions={"half": lambda x: x[0] < 0.5, "all": lambda x: True},
        boundaries={"left": at(0, 0), "skin": lambda x: x[0] > -1},
        points={"ends": [[0] * dim, [1] * dim], "axis": lambda x: at(1, 0)(x) & at(2, 0)(x)},
    )
    cell, facet, edge, vertex = (midpoints(mesh, d)[:dim] for d in (dim, dim - 1, 1, 0))
    for found, expected in [
        (domain.cells("half"), cell[0] < 0.5),
        (domain.cells("all"), cell[0] < 2),
        (domain.facets("left"), np.isclose(facet[0], 0)),
        (domain.facets("skin"), np.isclose(abs(facet - 0.5), 0.5).any(axis=0)),
        (domain.vertices("ends"), np.isclose(abs(vertex.mean(axis=0) - 0.5), 0.5)),
        (domain.edges("ends"), edge[0] > 2),
        (domain.vertices("axis"), np.isclose(vertex[1:], 0).all(axis=0)),
        (domain.edges("axis"), np.isclose(edge[1:], 0).all(axis=0)),
        (domain.cell_tags.find(domain.regions["all"]), cell[0] > 0.5),
    ]:
        assert found.tolist() == np.flatnonzero(expected).tolist()
    with pytest.raises(ValueError, match=r"boundaries\['far'\] finds nothing.*spans \[0"):
        Domain(mesh, boundaries={"far": at(0, 3)})
    with pytest.raises(ValueError, match=r"no vertex at \[0\.51.*nearest is at \[0\.5"):
        Domain(mesh, points={"off": [0.51, 0, 0]})


def check_all_meshes(comm):
    shapes, ghosts = dolfinx.mesh.CellType, dolfinx.mesh.GhostMode
    for mode in (ghosts.shared_facet, ghosts.none):
        check_selectors(dolfinx.mesh.create_unit_interval(comm, 8, ghost_mode=mode))
        for shape in (shapes.triangle, shapes.quadrilateral):
            check_selectors(dolfinx.mesh.create_unit_square(comm, 4, 3, shape, ghost_mode=mode))
        for shape in (shapes.tetrahedron, shapes.hexahedron):
            check_selectors(dolfinx.mesh.create_unit_cube(comm, 2, 3, 2, shape, ghost_mode=mode))
        wide = dolfinx.mesh.create_rectangle(comm, [(0, 0), (3, 1)], (12, 3), ghost_mode=mode)
        cells = dolfinx.mesh.locate_entities(wide, 2, lambda x: x[0] < 1.01)
        check_selectors(dolfinx.mesh.create_submesh(wide, 2, cells)[0])


def test_selectors_on_every_kind_of_mesh():
    check_all_meshes(MPI.COMM_SELF)


@pytest.mark.slow
def test_selectors_on_spread_meshes(mpirun):
    mpirun(3, "import test_domain; test_domain.check_all_meshes(MPI.COMM_WORLD)", timeout=90)


def test_selectors_mix_with_tags_and_serve_a_measure():
    mesh = square()
    right = dolfinx.mesh.locate_entities_boundary(mesh, 1, at(0, 1))
    boundaries = {"low": lambda x: at(0, 0)(x) & (x[1] < 0.6), "right": 7}
    domain = Domain(mesh, None, dolfinx.mesh.meshtags(mesh, 1, right, 7), boundaries=boundaries)
    assert domain.boundaries == {"low": 8, "right": 7}
    ds = ufl.Measure("ds", mesh, subdomain_data=domain.facet_tags)
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ds(8) + 10 * ds(7))) == pytest.approx(
        10.5
    )


def test_a_boundary_without_facets_becomes_points():
    domain = Domain(square(), boundaries={"pin": lambda x: np.isclose(x[0] + x[1], 2)})
    assert (domain.points, domain.boundaries, domain.facet_tags) == (("pin",), {}, None)
    assert midpoints(domain.mesh, 0)[:2, domain.vertices("pin")].T.tolist() == [[1, 1]]
    with pytest.raises(ValueError, match="'pin' names points, not a boundary"):
        domain.facets("pin")
    with pytest.raises(ValueError, match="no points 'pen': the mesh has 'pin'"):
        domain.vertices("pen")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"regions": {"a": at(0, 0)}}, r"regions\['a'\] finds nothing"),
        ({"points": {"a": at(0, 0.3)}}, "finds nothing"),
        ({"boundaries": {"a": at(0, 0.5)}}, "only facets inside the mesh"),
        ({"boundaries": {"a": lambda x: x[0]}}, "returned float64"),
        ({"boundaries": {"a": lambda x: x < 1}}, r"returned shape \(3, 9\)"),
        ({"boundaries": {"a": lambda x: x[0] < 1 and x[1] < 1}}, "not `and`"),
        ({"boundaries": {"a": at(0, 0)}, "points": {"a": (0, 0)}}, "both boundaries and points"),
        ({"points": {"a": (0,)}}, r"shape \(2,\)"),
        ({"points": [(0, 0)]}, "must be a dict"),
    ],
)
def test_bad_selectors_are_refused(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Domain(square(), **arguments)


def check_isclose_at_map_coordinates(comm):
    x0, y0 = 4e5, 5e6
    site = dolfinx.mesh.create_rectangle(comm, [(x0, y0), (x0 + 12, y0 + 9)], (4, 3))
    for arguments, excess in [
        ({"boundaries": {"west": lambda x: np.isclose(x[0], x0)}}, "2 facets"),
        ({"boundaries": {"south": lambda x: np.isclose(x[1], y0, atol=0.1)}}, "10 facets"),
        ({"points": {"pin": lambda x: np.isclose(x.T, [x0, y0, 0]).all(axis=1)}}, "7 vertices"),
        ({"regions": {"row": lambda x: np.isclose(x[1], y0 + 1)}}, "20 cells"),
    ]:
        with pytest.warns(UserWarning, match=f"{excess} too many.*np.isclose.* 4 and 50 along"):
            Domain(site, **arguments)
    sound = {
        "absolute": lambda x: abs(x[1] - y0) < 1e-6,
        "shifted": lambda x: np.isclose(x[1] - y0, 0),
        "no rtol": lambda x: np.isclose(x[1], y0, rtol=0),
        "thick": lambda x: np.isclose(x[1], y0, rtol=0, atol=4),
        "half": lambda x: x[1] < y0 + 4,
    }
    coarse = dolfinx.mesh.create_rectangle(comm, [(x0, y0), (x0 + 12, y0 + 9)], (2, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        domain = Domain(site, boundaries=sound)
        Domain(coarse, boundaries={"west": lambda x: np.isclose(x[0], x0)})
    assert [count(site, 1, domain.facets(name)) for name in sound] == [4, 4, 4, 6, 6]


def test_isclose_draws_a_warning_just_when_it_picks_too_much(mpirun):
    check_isclose_at_map_coordinates(MPI.COMM_SELF)
    mpirun(2, "import test_domain; test_domain.check_isclose_at_map_coordinates(MPI.COMM_WORLD)")
    film = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (1e-6, 2e-8)], (4, 3))
    with pytest.warns(UserWarning, match="2 facets too many"):
        Domain(film, boundaries={"base": lambda x: np.isclose(x[1], 0)})
