"""Every linear solver gives one answer, the cheapest is picked, and options cannot mislead."""

from mpi4py import MPI

import pytest
from dolfinx import mesh as dmesh
from problems import BACKENDS, box, distance, wave
from problems.supports import manufactured

import sewave
from sewave._linalg.costs import Costs
from sewave._model.problem import equation_of
from sewave._systems.resources import Resources, choose

PATH = sewave.BrownianPath.draw(0.5, 4)
METHODS = ["cholesky", "mumps", "cg", "gamg"]
PROBLEMS = {
    "clamped": lambda comm: wave(box("tetrahedron", 4, comm), projection="ritz"),
    "linear drift": lambda comm: wave(box(comm=comm), drift=lambda u, t: -30 * u),
    "rollers": lambda comm: manufactured(comm, lambda u, t: u),
}


def energies(problem, **options):
    options |= dict(ranks_per_sample=problem.mesh.comm.size)
    estimate = sewave.monte_carlo(problem, 0.5, 4, 3, **options)
    return estimate.mean["energy"], estimate.solver


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_all_solvers_agree_and_are_named(name, monkeypatch):
    problem = PROBLEMS[name](MPI.COMM_SELF)
    expected, _ = energies(problem, backend="dolfinx")
    for method in METHODS:
        monkeypatch.setattr(Costs, "cheapest", lambda *_, method=method: method)
        found, solver = energies(problem)
        assert distance(found, expected) < 1e-8
        assert method in solver


@pytest.mark.slow
def test_all_solvers_agree_on_a_spread_mesh(mpirun):
    source = """
        from test_solvers import *
        expected = [energies(make(MPI.COMM_SELF))[0] for make in PROBLEMS.values()]
        for method in METHODS[1:]:
            Costs.cheapest = lambda *_: method
            for make, energy in zip(PROBLEMS.values(), expected):
                found, solver = energies(make(MPI.COMM_WORLD))
                assert distance(found, energy) < 1e-8 and method in solver
        """
    mpirun(2, source)


def test_the_choice_follows_stiffness_run_length_and_memory():
    mesh = dmesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [1, 0.25, 0.12]], [44, 11, 5])
    equation = equation_of(sewave.Problem(mesh, sewave.Material(1, 1), degree=2))

    def method(stiffness, steps, memory=2e10):
        lanes, costs = choose(equation, Resources(memory, 1), steps, None)
        return costs.cheapest(stiffness, True, lanes)

    assert method(1e4, 100) == "mumps"
    assert method(1.1, 2) == "cg"
    assert method(1e4, 100, memory=7e8) == "gamg"


def test_memory_sets_the_batch_width_or_refuses_the_run(monkeypatch):
    problem = wave(box(n=64))
    wide, narrow = (choose(equation_of(problem), Resources(m, 100), 10, None) for m in (1e10, 8e7))
    assert wide[0] == 32 > narrow[0]
    monkeypatch.setenv("SEWAVE_MEMORY", "1MB")
    with pytest.raises(MemoryError, match="ranks_per_sample"):
        sewave.monte_carlo(problem, 1.0, 10, 100)


@pytest.mark.parametrize("backend", BACKENDS)
def test_preonly_is_a_direct_solve_even_where_memory_picks_an_iteration(backend, monkeypatch):
    problem = wave(box(n=32), drift=None)
    expected = sewave.solve(problem, PATH)
    monkeypatch.setenv("SEWAVE_MEMORY", "4MB")
    found = sewave.solve(problem, PATH, backend=backend, petsc_options={"ksp_type": "preonly"})
    assert distance(found.u, expected.u) < 1e-10


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 1},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "none", "ksp_max_it": 1},
    ],
)
def test_a_solver_that_tests_nothing_is_checked(options):
    with pytest.raises((ValueError, sewave.SolverError), match=r"relative residual|DIVERGED"):
        sewave.solve(wave(drift=None), PATH, petsc_options=options)


def test_misspelt_options_are_named_and_no_others():
    right = {"snes_rtol": 1e-9, "ksp_type": "gmres", "ksp_gmres_restart": 40, "pc_type": "ilu"}
    with pytest.warns(UserWarning, match=r": \['snes_rtl', 'kps_type'\]"):
        sewave.solve(wave(), PATH, petsc_options={"snes_rtl": 1, "kps_type": "cg", **right})
