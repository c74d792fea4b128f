import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import SLOW_WAVES, box, wave

import sewave
from sewave._model import problem as problem_module

PATH = sewave.BrownianPath.draw(1.0, 2)


def solve(**options):
    return sewave.solve(wave(**options), PATH)


def sample(**options):
    return sewave.monte_carlo(wave(), **{"T": 1.0, "steps": 2, "samples": 2} | options)


def spoiled_later():
    mesh = box()
    size = fem.Constant(mesh, 1.0)
    problem = wave(mesh, drift=lambda u, t: size * u)
    size.value = np.inf
    sewave.solve(problem, PATH)


def with_more_bcs():
    problem = wave()
    problem.bcs.append(problem.bcs[0])
    sewave.solve(problem, PATH)


CASES = {
    "bcs cannot be changed": with_more_bcs,
    r"drift must have shape \(2,\)": lambda: wave(drift=lambda u, t: u[0]),
    r"diffusion must have shape .* got shape \(3,\)": lambda: wave(
        diffusion=lambda u, t: [1, 2, 3]
    ),
    r"diffusion must have shape .* got shape \(1, 2\)": lambda: wave(
        diffusion=lambda u, t: [[1, 2]]
    ),
    "drift must be a UFL expression, got NoneType": lambda: wave(drift=lambda u, t: None),
    "drift must be a function": lambda: wave(drift=ufl.as_vector([1, 2])),
    "use ufl.sin": lambda: wave(drift=lambda u, t: max(0.0, math.sin(t)) * u),
    "another mesh": lambda: wave(u0=ufl.SpatialCoordinate(box())),
    "drift must be real and finite": spoiled_later,
    "u0 must be finite": lambda: solve(u0=lambda x: np.full_like(x[:2], np.nan)),
    "v0 must be finite": lambda: solve(
        mesh=(m := box()), v0=ufl.ln(-1 - (x := ufl.SpatialCoordinate(m))[0] ** 2) * x
    ),
    r"u0 must return shape \(d, points\)": lambda: solve(u0=lambda x: x[0]),
    "2 modes but the path has only 1": lambda: solve(diffusion=lambda u, t: u[0]),
    "not positive definite: shear": lambda: sewave.Material(lam=1.0, shear=0.0),
    r"not positive definite: lam \+ 2 shear / 3": lambda: wave(
        box("tetrahedron", 1), sewave.Material(-0.9, 1)
    ),
    "lam must be finite": lambda: sewave.Material(lam=np.nan, shear=1.0),
    "density must be positive": lambda: sewave.Material(1.0, 1.0, density=0),
    "unexpected keyword argument 'mu'": lambda: sewave.Material(lam=1.0, mu=1.0),
    "2D or 3D": lambda: sewave.Problem(dmesh.create_unit_interval(MPI.COMM_SELF, 2), SLOW_WAVES),
    "projection must be one of": lambda: wave(projection="h1"),
    "start must be one of": lambda: sewave.FengLiVo("taylor"),
    "backend must be one of": lambda: sample(backend="gpu"),
    "scheme must be a scheme": lambda: sample(scheme=sewave.Trapezoid),
    "samples must be at least 1": lambda: sample(samples=0),
    "T must be positive and finite": lambda: sample(T=np.inf),
    "'energy' is built in": lambda: sample(observables={"energy": lambda u, v: u[0] * ufl.dx}),
    "'x' must be a function of .* scalar UFL form": lambda: sample(
        observables={"x": lambda u, v: u[0]}
    ),
    "no step ends at the time 0.3": lambda: sample(field_times=[0.3]),
    "steps do not nest: 3": lambda: sewave.time_convergence(wave(), 1.0, [2, 3], 8, 2),
    "reference_steps must be more": lambda: sewave.time_convergence(wave(), 1.0, [4, 8], 8, 2),
    "finer than the one before": lambda: sewave.space_convergence([wave(), wave()], 1.0, 2, 2),
    "u0 is random": lambda: sewave.solve(
        wave(u0=sewave.RandomData(lambda x, rng: x[:2])), sewave.BrownianPath(1.0, [[0]], [[0]])
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_refused_with_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


def test_complex_petsc_is_refused(monkeypatch):
    monkeypatch.setattr(problem_module.PETSc, "ScalarType", np.complex128)
    with pytest.raises(RuntimeError, match="complex128"):
        wave()


def euler(s):
    return s.mass(s.u[1] - s.u[0]) - s.tau * s.mass(s.v[1]), s.mass(s.v[1] - s.v[0])


EXTRA_TERMS = {
    "known at t_n": lambda s: s.load(s.u[1]),
    "write damping": lambda s: s.stiffness(s.v[1]),
    "linear combination": lambda s: s.mass(s.u[0][0] * s.u[0]),
    "tau alone": lambda s: s.dW[0] * s.mass(s.u[0]),
    "needs a first_step": lambda s: s.force(-1),
}


@pytest.mark.parametrize("message", EXTRA_TERMS)
def test_malformed_schemes_are_refused(message):
    class Mine(sewave.Scheme):
        def step(self, s):
            first, second = euler(s)
            return first, second + EXTRA_TERMS[message](s)

    with pytest.raises(ValueError, match=message):
        sample(scheme=Mine())


def test_ranks_that_another_mpi_launched_do_not_each_run_the_whole_study(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "8")
    with pytest.raises(OSError, match="launcher is from another MPI"):
        sample()
    assert sample(comm=MPI.COMM_SELF).samples == 2
