"""Meshes spread over groups of ranks."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import box, distance, wave
from problems.sampling import size

import sewave


def results(cell, group, **options):
    """Return all kinds of result, with fields in the order of their coordinates."""
    mesh = box(cell, 4, group)
    dim = mesh.geometry.dim
    facets = [
        dmesh.locate_entities_boundary(mesh, dim - 1, lambda x, s=s: x[0] == s) for s in (-1, 1)
    ]
    order = np.argsort(np.concatenate(facets))
    values = np.repeat([1, 2], [len(f) for f in facets]).astype(np.int32)
    tags = dmesh.meshtags(mesh, dim - 1, np.concatenate(facets)[order], values[order])
    problem = wave(
        sewave.Domain(mesh, facet_tags=tags),
        clamped=[1],
        absorbing=True,
        tractions={2: lambda t: ufl.as_vector([t] * dim)},
        forces=[sewave.PointForce([0.0] * dim, [1.0] * dim, np.cos)],
        u0=sewave.RandomData(lambda x, rng: rng.normal() * (1 + x[0]) * np.sin(x[:dim])),
        projection="ritz",
    )
    points = [[0.0] * dim, [0.9] * dim, [-0.7, 0.2, 0.1][:dim]]
    run = dict(comm=MPI.COMM_WORLD, ranks_per_sample=group.size) | options
    estimate = sewave.monte_carlo(
        problem, 0.5, 4, 7, observables={"size": size}, receivers=points, **run
    )
    run.pop("checkpoint", None)
    study = sewave.time_convergence(problem, 0.5, [2, 4], 8, 3, **run)

    def by_place(function: fem.Function):
        owned = problem.space.dofmap.index_map.size_local
        x = problem.space.tabulate_dof_coordinates()[:owned]
        rows = np.vstack(group.allgather(np.hstack([x, function.x.array.reshape(-1, dim)[:owned]])))
        return rows[np.lexsort(rows[:, :3].round(9).T), 3:]

    found = [
        estimate.mean["size"], estimate.stderr["energy"], estimate.traces.mean,
        estimate.traces.peaks, estimate.traces.quantile(0.9), by_place(estimate.field("u").mean),
        by_place(estimate.field("v").variance), study.errors["u_h1"],
        by_place(sewave.solve(problem, sewave.BrownianPath.draw(0.5, 4)).u),
    ]  # fmt: skip
    return [array.tolist() for array in found]


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", pytest.param("tetrahedron", marks=pytest.mark.slow)])
def test_two_groups_of_two_give_the_serial_result(cell, mpirun, tmp_path):
    serial = results(cell, MPI.COMM_SELF, checkpoint=tmp_path / "serial")
    printed = mpirun(
        4,
        f"""
        import json, sewave
        from test_groups import results
        group = sewave.split_ranks(2)
        found = [
            results({cell!r}, group, checkpoint={str(tmp_path / "groups")!r}),
            results({cell!r}, group, backend="dolfinx"),
            results({cell!r}, group, petsc_options={{"ksp_type": "cg", "pc_type": "gamg"}}),
            results({cell!r}, group, checkpoint={str(tmp_path / "serial")!r}),
        ]
        if found := MPI.COMM_WORLD.gather(found):
            print(json.dumps(sum(found, [])))
        """,
    )
    resumed = results(cell, MPI.COMM_SELF, checkpoint=tmp_path / "groups")
    for found in [*json.loads(printed), resumed]:
        for ours, expected in zip(found, serial, strict=True):
            assert distance(ours, expected) < 1e-7


@pytest.mark.slow
def test_a_failure_in_one_group_reaches_all_ranks(mpirun):
    mpirun(
        4,
        """
        import numpy as np, pytest, sewave, ufl
        from problems import box, wave
        group = sewave.split_ranks(2)
        mesh = box(comm=group)
        problem = wave(mesh, drift=lambda u, t: ufl.sqrt(1.3 - u[0]) * u)
        for backend in ("ensemble", "dolfinx"):
            with pytest.raises(sewave.SolverError, match="seed 0, sample"):
                sewave.monte_carlo(problem, 1.0, 4, 500, ranks_per_sample=2, backend=backend)
        broken = wave(mesh, u0=lambda x: x[:2] * (np.nan if MPI.COMM_WORLD.rank == 3 else 1))
        with pytest.raises(ValueError, match="u0 must be finite"):
            sewave.monte_carlo(broken, 1.0, 4, 5, ranks_per_sample=2)
        """,
    )
