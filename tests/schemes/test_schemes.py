"""The schemes beyond the paper: their orders, and that their limit is the right one."""

import json
import re

import numpy as np
import pytest
import ufl
from conftest import TESTS, launch
from problems import SCHEMES, box, distance, each, oscillator, wave
from scipy.linalg import expm

import sewave

ROOT = TESTS.parent
EULER, TRAPEZOID, SECOND = sewave.ImplicitEuler(), sewave.Trapezoid(), sewave.SecondOrder()


def name(scheme):
    return type(scheme).__name__


@pytest.fixture(scope="module")
def noisy():
    """The paper's linear test with slow waves, where the noise makes most of the error."""

    def scaled(u, t):
        return ufl.as_vector([u[0], 3 * u[1]])

    return wave(drift=lambda u, t: -scaled(u, t), diffusion=scaled)


def study(problem, scheme, samples=96):
    return sewave.time_convergence(
        problem, 1.0, [16, 32, 64, 128], 1024, samples, scheme=scheme, reference_scheme=SECOND
    )


def test_orders_where_noise_dominates(noisy):
    euler, trapezoid, second = (study(noisy, scheme) for scheme in (EULER, TRAPEZOID, SECOND))
    for norm in ("u_l2", "u_h1", "v_l2"):
        assert 0.85 < euler.fitted[norm] < 1.15
        assert 1.4 <= trapezoid.fitted[norm] < 1.75
        assert 1.85 <= second.fitted[norm] < 2.2
        # The two differ by one noise term, so noise makes most of Trapezoid's error.
        assert second.errors[norm][-1] < trapezoid.errors[norm][-1] / 3
    assert second.errors["u_l2"][-1] < 1e-4


@pytest.mark.slow
def test_orders_with_damping_and_nonlinear_noise_that_varies_in_time():
    problem = wave(
        material=sewave.Material(lam=0.1, shear=0.05, density=1.5, rayleigh=(0.5, 0.02)),
        diffusion=lambda u, t: 2 * (1 + ufl.sin(3 * t) / 2) * each(ufl.sin, u),
    )
    for scheme, least in ((EULER, 0.85), (TRAPEZOID, 1.4), (SECOND, 1.85)):
        assert min(study(problem, scheme, 256).fitted.values()) >= least


@pytest.mark.slow
def test_trapezoid_has_order_two_with_additive_noise_in_two_modes():
    problem = wave(diffusion=lambda u, t: 2 * ufl.cos(t))
    assert problem.modes == 2
    result = sewave.time_convergence(problem, 1.0, [16, 32, 64], 1024, 64, scheme=TRAPEZOID)
    assert min(result.fitted.values()) >= 1.85


@pytest.mark.parametrize(
    ("scheme", "bound"), list(zip(SCHEMES, [2e-4, 1e-2, 2e-4, 3e-5], strict=True)), ids=str
)
def test_the_pathwise_limit_is_that_of_an_independent_solver(scheme, bound):
    path = sewave.BrownianPath.draw(1.0, 2**17, seed=0)
    x, v, tau = 1.0, 0.5, path.tau
    for dW, dZ in zip(path.dW[:, 0].tolist(), path.dZ[:, 0].tolist(), strict=True):
        x, v = (  # Taylor's formula for x'' = -2 x + x W'
            x + tau * v - tau**2 * x + x * (tau * dW - dZ),
            v - 2 * tau * x - tau**2 * v + x * dW + v * dZ - 2 * x * (tau * dW - dZ),
        )
    solution = sewave.solve(oscillator(), path.coarsen(2**8), scheme)
    if isinstance(scheme, sewave.FengLiVo):  # its v lacks the force of the last half step
        v += 2 * x * 2**8 * tau / 2
    assert distance([solution.u.x.array[0], solution.v.x.array[0]], [x, v]) < bound


@pytest.mark.slow
def test_all_schemes_approach_one_solution_of_the_nonlinear_problem():
    problem = wave()
    for scheme in SCHEMES:
        errors = sewave.time_convergence(
            problem, 1.0, [64, 1024], 2048, 16, scheme=scheme, reference_scheme=SECOND
        ).errors
        for norm, (coarse, fine) in errors.items():
            assert fine < 1.5 * coarse / 16 ** scheme.orders[norm]


@pytest.mark.parametrize("scheme", SCHEMES, ids=name)
def test_the_exact_moments_of_the_oscillator(scheme):
    k, c = 2.0, 1.0
    exact = expm(np.array([[0, 2, 0], [-k, 0, 1], [c**2, -2 * k, 0]])) @ [1.0, 0.5, 0.25]
    observables = {
        "xx": lambda u, v: u[0] * u[0] / 4 * ufl.dx,
        "xv": lambda u, v: u[0] * v[0] / 4 * ufl.dx,
        "vv": lambda u, v: v[0] * v[0] / 4 * ufl.dx,
    }
    estimate = sewave.monte_carlo(
        oscillator(k, c), 1.0, 128, 2048, scheme=scheme, observables=observables
    )
    for key, moment in zip(observables, exact, strict=True):
        assert abs(estimate.mean[key][-1] - moment) < 4 * estimate.stderr[key][-1]
        assert estimate.stderr[key][-1] < 0.04 * abs(moment)


@pytest.mark.parametrize("scheme", [TRAPEZOID, SECOND], ids=name)
def test_a_free_body_under_additive_noise_is_exact_in_any_step(scheme):
    problem = oscillator(drift=None, diffusion=lambda u, t: ufl.as_vector([3.0, 0.0]))
    path = sewave.BrownianPath.draw(2.0, 3, seed=0)
    solution, whole = sewave.solve(problem, path, scheme), path.coarsen(3)
    W, Z = whole.dW.item(), whole.dZ.item()
    assert solution.u.x.array[0] == pytest.approx(1 + 2 * 0.5 + 3 * (2 * W - Z), abs=1e-10)
    assert solution.v.x.array[0] == pytest.approx(0.5 + 3 * W, abs=1e-10)


def test_at_huge_steps_the_trapezoid_rule_keeps_the_energy_and_euler_loses_it():
    problem, path = wave(drift=None, diffusion=None), sewave.BrownianPath.draw(1000.0, 10)
    for scheme in (TRAPEZOID, SECOND):
        energy = sewave.solve(problem, path, scheme).energy
        assert energy == pytest.approx(energy[0], rel=1e-9)
    assert (np.diff(sewave.solve(problem, path, EULER).energy) < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [EULER, TRAPEZOID, SECOND], ids=name)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_the_backends_agree(scheme, cell):
    problem, path = wave(box(cell, 3)), sewave.BrownianPath.draw(1.0, 32).coarsen(4)
    fast, plain = (sewave.solve(problem, path, scheme, b) for b in ("ensemble", "dolfinx"))
    assert distance(fast.u, plain.u) < 1e-8
    assert distance(fast.v, plain.v) < 1e-8


def test_second_order_refuses_several_wiener_processes():
    problem = oscillator(diffusion=lambda u, t: u[0])
    with pytest.raises(ValueError, match=r"has 2 modes.*iterated integrals.*Use Trapezoid"):
        sewave.solve(problem, sewave.BrownianPath.draw(1.0, 4, modes=2), SECOND)


@pytest.mark.slow
def test_second_order_needs_a_twentieth_of_the_steps_on_the_nonlinear_test():
    mesh = box(n=16)
    x, y = ufl.SpatialCoordinate(mesh)
    b = (ufl.cos(ufl.pi * x / 2) * ufl.cos(ufl.pi * y / 2)) ** 4
    problem = wave(mesh, u0=[b, b * ufl.sin(ufl.pi * x)], v0=[b * ufl.sin(ufl.pi * y), -b])

    def error(scheme, steps):
        errors = sewave.time_convergence(
            problem, 1.0, [steps], 1920, 32, scheme=scheme, reference_scheme=SECOND
        ).errors
        return max(errors["u_h1"][0], errors["v_l2"][0])

    assert error(SECOND, 96) < 1e-3 < error(sewave.FengLiVo(), 20 * 96)


def test_the_example_of_a_new_scheme_in_the_docs():
    page, names = (ROOT / "docs" / "schemes.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"## Adding a scheme.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    # Its reference is SecondOrder, whose limit is checked above.
    for norm, order in names["Newmark"].orders.items():
        assert order - 0.1 < names["study"].fitted[norm] < order + 0.25
    assert names["study"].errors["u_l2"][-1] < 1e-3


def run_demo(demo, ranks, folder):
    printed = launch(ranks, ROOT / "demos" / f"{demo}.py", "--quick", "--output", folder)
    assert (folder / f"{demo}.png").read_bytes().startswith(b"\x89PNG")
    return printed, json.loads((folder / "results.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_schemes_demo(ranks, tmp_path):
    printed, results = run_demo("schemes", ranks, tmp_path)
    assert printed.count("as fast as the paper's scheme") == 3
    ranking = sorted(results, key=lambda scheme: results[scheme]["u_l2"][-1])
    assert (ranking[0], ranking[-1]) == ("SecondOrder", "ImplicitEuler")
    paper, second = (results[scheme]["race"] for scheme in ("FengLiVo", "SecondOrder"))
    assert max(paper["error"], second["error"]) < 5e-2
    assert paper["steps"] > 4 * second["steps"]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_stability_demo(ranks, tmp_path):
    _, results = run_demo("stability", ranks, tmp_path)
    large = [row for row in results if row["step / limit"] > 5]
    assert len(large) == 4
    assert all(1 <= row["energy"] < 3 for row in large)
    for row in results[:2]:  # the paper's scheme, above and below the explicit limit
        assert 1 <= row["J tilde"] < 2
        assert all(1 < row[key] < 30 for key in ("Q", "Q tilde"))
