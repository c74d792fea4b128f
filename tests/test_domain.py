from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from sewave._mesh.domain import Domain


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
