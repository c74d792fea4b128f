"""KickedTrapezoid: its order, its limit and the trace formula."""

import numpy as np
import pytest
import ufl
from problems import BACKENDS, box, distance, oscillator, wave
from scipy.linalg import expm, solve

import sewave

KICKED = sewave.KickedTrapezoid()


def test_it_has_order_one_against_another_scheme():
    result = sewave.time_convergence(
        wave(), 1.0, [32, 64, 128], 512, 32, scheme=KICKED, reference_scheme=sewave.Trapezoid()
    )
    for norm, order in KICKED.orders.items():
        assert result.fitted[norm] == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("backend", BACKENDS)
def test_it_is_a_kick_and_then_a_trapezoid_step(backend):
    """On x'' = -2 x - 0.3 x' + x W', which the oscillator is with this damping."""
    path = sewave.BrownianPath.draw(1.0, 5, seed=1)
    rates, state = np.array([[0, 1], [-2, -0.3]]) * path.tau / 2, np.array([1.0, 0.5])
    for dW in path.dW[:, 0]:
        state[1] += state[0] * dW
        state = solve(np.eye(2) - rates, state + rates @ state)
    material = sewave.Material(lam=0.1, shear=0.05, rayleigh=(0.3, 0.0))
    problem = sewave.Problem(
        box(n=1),
        material,
        drift=lambda u, t: -2 * u,
        diffusion=lambda u, t: u,
        u0=[1.0, 0.0],
        v0=[0.5, 0.0],
        clamped=False,
        projection="interpolate",
    )
    solution = sewave.solve(problem, path, KICKED, backend)
    assert distance([solution.u.x.array[0], solution.v.x.array[0]], state) < 1e-9


def test_its_limit_is_the_ito_solution():
    """The first two moments of x'' = -2 x + x W' are known."""
    x = {"x": lambda u, v: u[0] / 4 * ufl.dx, "xx": lambda u, v: u[0] ** 2 / 4 * ufl.dx}
    estimate = sewave.monte_carlo(oscillator(), 1.0, 128, 4096, scheme=KICKED, observables=x)
    mean = np.cos(2**0.5) + np.sin(2**0.5) / 8**0.5
    square = (expm(np.array([[0, 2, 0], [-2, 0, 1], [1, -4, 0]])) @ [1.0, 0.5, 0.25])[0]
    for key, exact in {"x": mean, "xx": square}.items():
        assert abs(estimate.mean[key][-1] - exact) < 4 * estimate.stderr[key][-1] < 0.1 * exact


def test_it_keeps_the_trace_formula_at_a_step_that_resolves_no_mode():
    """A mode that the mesh holds exactly, with the squared norm 16 / 3, on a free stiff body."""
    mesh = box()
    mode = ufl.as_vector([2 * ufl.SpatialCoordinate(mesh)[0], 0])
    stiff = sewave.Material(lam=200.0, shear=100.0)
    problem = sewave.Problem(mesh, stiff, diffusion=lambda u, t: mode, clamped=False)
    kicked, other = (
        sewave.monte_carlo(problem, 2.0, 4, 4096, scheme=s) for s in (KICKED, sewave.Trapezoid())
    )
    exact = kicked.times * (16 / 3) / 2
    assert (abs(kicked.mean["energy"] - exact) <= 4 * kicked.stderr["energy"]).all()
    assert kicked.stderr["energy"][-1] < 0.03 * exact[-1]
    assert abs(other.mean["energy"][-1] - exact[-1]) > 0.2 * exact[-1]
