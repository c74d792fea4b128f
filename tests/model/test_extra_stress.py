"""Stresses in weak form, and the scheme that keeps their energy."""

import numpy as np
import pytest
import ufl
from problems import BACKENDS, distance
from problems.parts import brick, line, strip

import sewave


def test_a_clamped_strip_deflects_as_von_karman_says():
    problem = strip(80, tractions={"top": [0, -2000.0]}, u0="static")
    run = sewave.solve(problem, T=1e-3, steps=2, receivers=[[0.1143, 0.0003937]])
    deflections = -run.traces[:, 0, 1] / 0.7874e-3
    print("strip:", deflections)
    assert deflections == pytest.approx(1.1273, rel=0.01)


def cubic_rod(**terms):
    return sewave.Problem(
        line(cells=12),
        sewave.Material(0, 1),
        scalar=True,
        degree=2,
        clamped="left",
        extra_stress=lambda u, t: 5 * ufl.grad(u)[0] ** 3,
        u0=lambda x: 0.4 * np.sin(np.pi * x[0] / 2),
        **terms,
    )


def test_crank_nicolson_keeps_the_energy_of_a_cubic_stress_and_trapezoid_does_not():
    quartic = {"extra": lambda u, v: 5 / 4 * u.dx(0) ** 4 * ufl.dx(degree=4)}
    drifts = []
    for scheme, steps in (sewave.CrankNicolson(), 1000), (sewave.Trapezoid(), 100):
        means = sewave.monte_carlo(
            cubic_rod(), 0.2 * steps, steps, 1, scheme=scheme, observables=quartic
        ).mean
        total = means["energy"] + means["extra"]
        drifts.append(abs(total / total[0] - 1).max())
    print("energy drifts:", drifts)
    assert drifts[0] < 1e-8 < 1e-2 < drifts[1]


def test_crank_nicolson_has_the_stationary_energy_under_rough_noise_at_a_long_step():
    domain = line(cells=8)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    problem = sewave.Problem(
        domain,
        sewave.Material(0, 1, rayleigh=(1.0, 0)),
        scalar=True,
        diffusion=lambda u, t: [ufl.sin(k * np.pi * x) for k in range(1, 8)],
    )
    squares = sewave.stationary_response(problem, receivers=[[0.3]]).rms["v"] ** 2
    estimate = sewave.monte_carlo(
        problem, 100.0, 500, 4096, scheme=sewave.CrankNicolson(), receivers=[[0.3]],
        quantities={"w": lambda u, v, a: v},
    )  # fmt: skip
    found = estimate.quantities["w"]
    assert abs(found.variance[-1] - squares) < 3.5 * found.variance_stderr[-1]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_linear_extra_stress_is_a_stiffer_material(backend, cell):
    common = dict(degree=2, clamped="left", tractions={"right": lambda t: [t, ufl.sin(t)]})
    domain = brick([2, 1], [3, 2], cell)
    extra = sewave.Problem(
        domain, sewave.Material(1, 1), extra_stress=lambda u, t: 3 * ufl.sym(ufl.grad(u)), **common
    )
    stiffer = sewave.Problem(domain, sewave.Material(1, 2.5), **common)
    runs = [
        sewave.solve(
            p, T=1.0, steps=5, backend=backend, receivers=[[1.1, 0.3]],
            quantities={"s": lambda u, v, a, p=p: p.stress(u)},
        )
        for p in (extra, stiffer)
    ]  # fmt: skip
    assert distance(runs[0].quantities["s"], runs[1].quantities["s"]) < 1e-9
    modes = [sewave.natural_modes(p, 3).frequencies for p in (extra, stiffer)]
    assert modes[0] == pytest.approx(modes[1], rel=1e-9)


def test_what_needs_a_linear_or_a_known_stiffness_refuses_it():
    noisy = cubic_rod(diffusion=lambda u, t: 1.0, drift=lambda u, v, t: -v)
    for call in (sewave.natural_modes, sewave.stationary_response):
        with pytest.raises(ValueError, match="extra_stress is nonlinear"):
            call(noisy)
    with pytest.raises(ValueError, match="extra_stress changes the wave speeds"):
        sewave.solve(noisy, T=0.01, steps=10, scheme=sewave.Verlet())
    with pytest.raises(ValueError, match="locks on a modal basis"):
        sewave.solve(cubic_rod(basis=sewave.Modal(count=3)), T=1.0, steps=10)
    with pytest.raises(ValueError, match=r"grad u's shape \(2, 2\)"):
        sewave.Problem(brick([1, 1], [2, 2]), sewave.Material(1, 1), extra_stress=lambda u, t: u)


def test_a_divergence_in_the_drift_is_pointed_to_extra_stress():
    with pytest.warns(UserWarning, match="cell by cell.*extra_stress="):
        sewave.Problem(
            line(), sewave.Material(0, 1), scalar=True, degree=2,
            drift=lambda u, t: ufl.div(ufl.grad(u)),
        )  # fmt: skip


def test_a_problem_cannot_be_changed_in_silence():
    problem = cubic_rod()
    with pytest.raises(AttributeError, match="state a new Problem"):
        problem.stiffness = 2 * problem.stiffness
    with pytest.warns(UserWarning, match="changes no run"):
        problem.drift = lambda u, t: u
    problem.label = "mine"
    assert problem.label == "mine"
