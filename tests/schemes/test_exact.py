"""The paper's scheme against exact answers, and its orders."""

from itertools import pairwise
from math import cos, sin

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import BACKENDS, SLOW_WAVES, box, distance, oscillator, wave
from scipy.linalg import expm

import sewave


def integral(form):
    return fem.assemble_scalar(fem.form(form))


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy()


def stress(u):
    return 0.1 * ufl.div(u) * ufl.Identity(len(u)) + 0.1 * ufl.sym(ufl.grad(u))


def test_oscillator_has_the_exact_moments():
    k, c = 2.0, 1.0
    observables = {
        "xx": lambda u, v: u[0] * u[0] / 4 * ufl.dx,
        "xv": lambda u, v: u[0] * v[0] / 4 * ufl.dx,
        "vv": lambda u, v: v[0] * v[0] / 4 * ufl.dx,
    }
    estimate = sewave.monte_carlo(oscillator(k, c), 1.0, 128, 8000, observables=observables)
    exact = expm(np.array([[0, 2, 0], [-k, 0, 1], [c * c, -2 * k, 0]])) @ [1, 0.5, 0.25]
    for name, value in zip(observables, exact, strict=True):
        assert estimate.stderr[name][-1] < 0.02 * abs(value)
        assert abs(estimate.mean[name][-1] - value) < 4 * estimate.stderr[name][-1]


def test_additive_noise_feeds_energy_at_the_exact_rate():
    mesh = box()
    x = ufl.SpatialCoordinate(mesh)
    G = ufl.as_matrix([[x[0], 1], [x[1], 0]])  # in the space, so |P G|^2 sums to 8/3 + 4
    problem = sewave.Problem(mesh, SLOW_WAVES, diffusion=lambda u, t: G, clamped=False)
    estimate = sewave.monte_carlo(problem, 1.0, 64, 4000)
    error = estimate.mean["energy"] - estimate.times * (8 / 3 + 4) / 2
    assert estimate.stderr["energy"][-1] < 0.06
    assert (abs(error) <= 4 * estimate.stderr["energy"])[::16].all()


@pytest.mark.parametrize(
    ("cell", "sizes", "finest"),
    [
        ("triangle", (4, 8, 16), 3e-3),
        pytest.param("hexahedron", (3, 6), 2e-2, marks=pytest.mark.slow),
    ],
)
def test_manufactured_solution_is_met_at_order_two(cell, sizes, finest):
    errors = []
    for n in sizes:
        mesh = box(cell, n)
        x = ufl.SpatialCoordinate(mesh)
        bubble = np.prod([1 - x[i] ** 2 for i in range(len(x))])
        shape = bubble * ufl.as_vector([1 + x[(i + 1) % len(x)] / 2 for i in range(len(x))])

        def drift(u, t, shape=shape):
            exact = ufl.cos(t + 0.5) * shape
            cubic = ufl.inner(exact, exact) * exact - ufl.inner(u, u) * u
            return cubic - exact - ufl.div(stress(exact))

        u0, v0 = cos(0.5) * shape, -sin(0.5) * shape
        problem = sewave.Problem(mesh, SLOW_WAVES, drift=drift, u0=u0, v0=v0, degree=2)
        error = sewave.solve(problem, sewave.BrownianPath.draw(1.0, 2 * n)).u - cos(1.5) * shape
        errors.append(integral(ufl.inner(error, error) * ufl.dx(degree=6)) ** 0.5)
    assert all(np.log2(a / b) > 1.8 for a, b in pairwise(errors))
    assert errors[-1] < finest


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=8)
@given(tau=st.floats(1e-3, 1e2))
def test_free_waves_conserve_the_discrete_energy_at_any_step(backend, tau):
    problem = wave(drift=None, diffusion=None)
    M, K = matrix(problem.mass), matrix(problem.stiffness)
    states = []

    def keep(step, t, u, v):
        states.append((u.x.array @ K @ u.x.array, v.x.array @ M @ v.x.array))

    sewave.solve(problem, sewave.BrownianPath.draw(6 * tau, 6), backend=backend, callback=keep)
    energy = [new[1] + (new[0] + old[0]) / 2 for old, new in pairwise(states)]
    assert np.ptp(energy) < 1e-11 * energy[0]


class WithoutCorrection(sewave.FengLiVo):
    def step(self, s):
        first, second = super().step(s)
        return first, second + s.load(s.DG(s.v[0]) * s.dZ)


@pytest.mark.parametrize(
    ("scheme", "low", "high", "finest"),
    [
        (sewave.FengLiVo(), 1.4, 1.75, 4e-4),
        (sewave.FengLiVo("explicit"), 1.4, 1.85, 6e-4),
        (sewave.FengLiVo(substeps=True), 1.4, 1.75, 4e-4),
        (sewave.FengLiVo("printed"), 0.9, 1.1, 5e-2),
        (WithoutCorrection(), 0.9, 1.15, 1e-2),
    ],
    ids=repr,
)
def test_order_in_time(scheme, low, high, finest):
    # Steps small enough for the noise's error to outweigh the deterministic tau^2.
    study = sewave.time_convergence(
        wave(), 0.5, [64, 128, 256], 2048, 32, scheme=scheme, reference_scheme=sewave.Trapezoid()
    )
    assert low < study.fitted["u_l2"] < high
    assert study.errors["u_l2"][-1] < finest
    assert 0.9 < study.fitted["v_l2"] < 1.15


def test_order_in_space():
    problems = [wave(box(n=n), clamped=False) for n in (8, 16, 32, 64)]
    study = sewave.space_convergence(problems, 0.1, 10, 4)
    assert study.sizes == pytest.approx([1 / 4, 1 / 8, 1 / 16])
    for norm, order in [("u_l2", 2), ("u_h1", 1), ("v_l2", 2)]:
        assert study.orders[norm][-1] == pytest.approx(order, abs=0.1)
    assert study.errors["u_l2"][-1] < 3e-3


def test_study_errors_are_those_of_single_solves():
    problem, squares = wave(), []
    u = ufl.TrialFunction(problem.space)
    H = matrix(ufl.inner(ufl.grad(u), ufl.grad(ufl.TestFunction(problem.space))) * ufl.dx)

    def history(path):
        states = []
        sewave.solve(problem, path, callback=lambda n, t, u, v: states.append(u.x.array.copy()))
        return np.array(states)

    for index in range(5):
        path = sewave.BrownianPath.draw(1.0, 16, seed=3, index=index)
        squares.append([e @ H @ e for e in history(path.coarsen(4)) - history(path)[::4]])
    worst = np.array(squares)[:, np.mean(squares, axis=0).argmax()]
    study = sewave.time_convergence(problem, 1.0, [2, 4], 16, 5, seed=3)
    assert study.errors["u_h1"][1] == pytest.approx(worst.mean() ** 0.5, rel=1e-9)
    stderr = worst.std(ddof=1) / 5**0.5 / (2 * worst.mean() ** 0.5)
    assert study.stderr["u_h1"][1] == pytest.approx(stderr, rel=1e-9)


@pytest.mark.slow
def test_standard_errors_of_orders_match_their_scatter_over_seeds():
    problem = oscillator()
    studies = [sewave.time_convergence(problem, 1.0, [4, 8], 32, 200, seed) for seed in range(30)]
    scatter = np.std([study.fitted["u_l2"] for study in studies], ddof=1)
    assert 0.65 < np.mean([study.fitted_stderr["u_l2"] for study in studies]) / scatter < 1.5


@pytest.mark.parametrize("clamped", [True, False])
def test_initial_data_are_the_ritz_and_l2_projections(clamped):
    mesh = box()
    x = ufl.SpatialCoordinate(mesh)
    data = (1 - x[0] ** 2) * ufl.as_vector([1 - x[1] ** 2, 0])
    found = []
    for u0 in (data, lambda x: [(1 - x[0] ** 2) * (1 - x[1] ** 2), 0 * x[0]]):
        problem = sewave.Problem(mesh, SLOW_WAVES, u0=u0, v0=u0, clamped=clamped, degree=2)
        sewave.solve(
            problem,
            sewave.BrownianPath.draw(1.0, 1),
            callback=lambda n, t, u, v: n or found.append((u.copy(), v.copy())),
        )
    (u, v), from_callable = found
    assert distance(from_callable[0], u) < 1e-10
    assert distance(from_callable[1], v) < 1e-10

    psi = ufl.TestFunction(u.function_space)

    def tested(integrand):
        vector = fem.assemble_vector(fem.form(integrand * ufl.dx(degree=4))).array
        if clamped:
            vector[problem.bcs[0].dof_indices()[0]] = 0
        return vector

    assert abs(tested(ufl.inner(v - data, psi))).max() < 1e-13
    elastic = tested(ufl.inner(stress(u - data), ufl.grad(psi)))
    inertial = tested(ufl.inner(u - data, psi))
    shift = 0 if clamped else -(elastic @ inertial) / (inertial @ inertial)
    assert abs(inertial).max() > 1e-6
    assert abs(elastic + shift * inertial).max() < 1e-13
