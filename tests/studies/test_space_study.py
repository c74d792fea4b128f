"""What `space_convergence` measures, and which ranks do the work."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from conftest import TESTS, launch
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import box, wave

import sewave

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def ladder(*cells, **options):
    return [wave(box(n=n), **{"u0": None, "clamped": False} | options) for n in cells]


def test_against_the_finest_mesh_the_errors_are_those_of_single_solves():
    problems, path = ladder(2, 4, 8), sewave.BrownianPath.draw(1.0, 4)
    study = sewave.space_convergence(problems, 1.0, 4, 1, reference="finest")
    space, histories = problems[-1].space, []
    cells = np.arange(space.mesh.topology.index_map(2).size_local, dtype=np.int32)
    for problem in problems:
        where = fem.create_interpolation_data(space, problem.space, cells, padding=1e-12)
        field, history = fem.Function(space), []

        def keep(step, t, u, v, where=where, field=field, history=history):
            field.interpolate_nonmatching(u, cells, where)
            history.append(field.x.array.copy())

        sewave.solve(problem, path, callback=keep)
        histories.append(np.array(history))
    mass = fem.assemble_matrix(fem.form(problems[-1].mass)).to_dense()
    gaps = np.array(histories[:-1]) - histories[-1]
    errors = np.sqrt(np.einsum("mti,ij,mtj->mt", gaps, mass, gaps))
    assert study.errors["u_l2"] == pytest.approx(errors.max(axis=1), rel=1e-7)
    assert study.worst_steps["u_l2"].tolist() == errors.argmax(axis=1).tolist()


def test_a_checkpoint_tells_the_references_apart(tmp_path):
    problems, kinds = ladder(2, 4, 8), ("next", "finest")
    for kept, other in (kinds, kinds[::-1]):
        folder = tmp_path / kept
        sewave.space_convergence(problems, 1.0, 4, 1, reference=kept, checkpoint=folder)
        with pytest.raises(ValueError, match="differs in: reference"):
            sewave.space_convergence(problems, 1.0, 4, 1, reference=other, checkpoint=folder)


def test_an_error_of_the_initial_data_is_taken_after_a_step_and_warned_of():
    material = sewave.Material(lam=10.0, shear=5.0)
    problems = [wave(box(n=n), material, clamped=False) for n in (4, 8)]
    options = {"samples": 1, "scheme": sewave.ImplicitEuler()}
    with pytest.warns(UserWarning, match="largest at the first step") as caught:
        at_once, damped = (sewave.space_convergence(problems, T, 2, **options) for T in (1e-9, 2.0))
    assert caught[0].filename == __file__
    assert damped.worst_steps["u_l2"] == [1]
    assert damped.errors["u_l2"] < at_once.errors["u_l2"] / 2


def test_a_strip_is_refined_along_its_length():
    def strip(cells):
        mesh = dmesh.create_rectangle(
            MPI.COMM_SELF, [[0, 0], [1, 0.1]], [cells, 1], dmesh.CellType.quadrilateral
        )
        v0 = ufl.cos(ufl.pi * ufl.SpatialCoordinate(mesh)[0])
        material = sewave.Material(lam=0.0, shear=1.0)
        return sewave.Problem(mesh, material, v0=v0, scalar=True, clamped=False)

    study = sewave.space_convergence([strip(n) for n in (8, 16, 32, 64)], 1.5, 32, 1)
    assert study.sizes == pytest.approx([1 / 8, 1 / 16, 1 / 32])
    assert study.orders["u_l2"] == pytest.approx(2, abs=0.05)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match=r"reference must be.*finest"):
        sewave.space_convergence(ladder(2, 4), 1.0, 2, 1, reference="last")
    scalar = sewave.Problem(box(), sewave.Material(1.0, 1.0), diffusion=lambda u, t: u, scalar=True)
    with pytest.raises(ValueError, match=r"one number of components, got \[1, 2\]"):
        sewave.space_convergence([*ladder(2), scalar], 1.0, 2, 1)


@pytest.mark.slow
def test_spare_ranks_set_nothing_up_and_get_the_result_or_the_error(mpirun):
    mpirun(
        3,
        """
        import os, numpy as np, pytest, sewave
        from sewave._studies import space_study
        from test_space_study import ladder

        world, problems, built = MPI.COMM_WORLD, ladder(2, 4), []
        engine = space_study.Engine
        space_study.Engine = lambda *given: built.append(1) or engine(*given)
        alone = sewave.space_convergence(problems, 1.0, 4, 9, comm=MPI.COMM_SELF)

        def ranks_at_work(samples, cores):
            built.clear()
            os.sched_getaffinity = lambda _: cores
            result = sewave.space_convergence(problems, 1.0, 4, samples)
            assert result.samples == samples
            if samples == alone.samples:
                np.testing.assert_allclose(result.errors["v_l2"], alone.errors["v_l2"], rtol=1e-8)
            return world.allgather(bool(built))

        assert ranks_at_work(2, {0, 1, 2}) == [True, True, False]
        assert ranks_at_work(9, {0, 1, 2}) == [True, True, True]
        assert ranks_at_work(9, {0}) == [True, True, False]
        assert ranks_at_work(3, {world.rank // 2}) == [True, False, True]
        with pytest.raises(ValueError, match="backend must be"):
            sewave.space_convergence(problems, 1.0, 4, 1, backend="fast")
        """,
    )


@pytest.mark.slow
def test_the_demo_shows_the_orders_of_rough_noise(tmp_path):
    launch(2, TESTS.parent / "demos" / "rough_noise.py", "--output", tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    assert [row["order"] for row in results] == pytest.approx([1 / 3, 2 / 3, 1], abs=0.1)
    assert (tmp_path / "rough_noise.png").read_bytes().startswith(b"\x89PNG")
