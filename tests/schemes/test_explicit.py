"""The explicit schemes: their limits, their orders and their stable steps."""

import math
import re
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import ufl
from dolfinx import mesh as dmesh
from problems import distance
from problems.spectral import box
from problems.waves import DENSITY, ROCK, VP, exact_seismogram

import sewave
from sewave._model.problem import equation_of
from sewave._systems.operators import Operators

VERLET, LAX_WENDROFF = SCHEMES = sewave.Verlet(), sewave.LaxWendroff()
both_schemes = pytest.mark.parametrize("scheme", SCHEMES, ids=repr)


def quiet(T, steps):
    return sewave.BrownianPath.draw(T, steps, 0)


def bar(cells=3, degree=2, alpha=0.0, shear=1.0, spectral=True, **options):
    ends = {"left": lambda x: np.isclose(x[0], 0), "right": lambda x: np.isclose(x[0], 1)}
    return sewave.Problem(
        sewave.Domain(box([cells]), boundaries=ends),
        sewave.Material(0.0, shear, rayleigh=(alpha, 0.0)),
        degree=degree,
        scalar=True,
        spectral=spectral,
        projection="interpolate",
        **options,
    )


def dense(problem, *names):
    """Return DOLFINx's matrices, and the free rows."""
    operators = Operators(equation_of(problem))
    free = np.setdiff1d(np.arange(operators.layout.rows), operators.constraint.held)
    return *(operators.matrix(name).toarray() for name in names), free


@pytest.mark.parametrize(
    ("scheme", "damped", "spectral", "orders"),
    [
        (VERLET, False, True, (2, 2)),
        (VERLET, True, True, (2, 2)),
        (VERLET, True, False, (2, 2)),
        (LAX_WENDROFF, False, True, (4, 3)),
        (LAX_WENDROFF, False, False, (4, 3)),
        (LAX_WENDROFF, True, True, (2, 2)),
    ],
)
def test_a_driven_bar_converges_to_the_solution_of_its_ode(scheme, damped, spectral, orders):
    problem = bar(
        alpha=0.7 * damped,
        spectral=spectral,
        supports={"left": lambda t: ufl.sin(t) ** 5},
        absorbing="right" if damped else False,
        drift=lambda u, t: ufl.sin(3 * t),
        u0=lambda x: x[0] ** 2 * (3 - 2 * x[0]),
        v0=lambda x: np.sin(np.pi * x[0] / 2),
    )
    M, K, free = dense(problem, "mass", "stiffness")
    C = dense(problem, "damping")[0] if damped else 0 * M
    x = problem.space.tabulate_dof_coordinates()[:, 0]

    def rates(t, y):
        s, c = np.sin(t), np.cos(t)
        u, v, a = np.outer([s**5, 5 * s**4 * c, 20 * s**3 * c**2 - 5 * s**5], x < 1e-9)
        u[free], v[free] = y.reshape(2, -1)
        force = M @ (np.sin(3 * t) - a) - K @ u - C @ v
        return np.concatenate([v[free], np.linalg.solve(M[np.ix_(free, free)], force[free])])

    start = np.concatenate([(x**2 * (3 - 2 * x))[free], np.sin(np.pi * x / 2)[free]])
    ode = scipy.integrate.solve_ivp(rates, (0, 1), start, "DOP853", rtol=1e-13, atol=1e-13)
    errors = []
    for steps in (100, 200):
        result = sewave.solve(problem, quiet(1.0, steps), scheme)
        fields = result.u.x.array[free], result.v.x.array[free]
        errors.append(list(map(distance, fields, ode.y[:, -1].reshape(2, -1))))
    assert max(errors[1]) < 5e-3
    assert (np.log2(np.divide(*errors)) > np.array(orders) - 0.15).all(), errors


@both_schemes
def test_signals_load_and_move_a_bar_as_under_an_implicit_scheme(scheme):
    shaking = sewave.RandomSignal([(0.2, 1.0), (1.0, 1.0)])
    record = sewave.Signal([0, 0.5, 1], [0, 1, -1])
    problem = bar(
        alpha=0.2,
        supports={"left": lambda t: t**3 * shaking(t)},
        tractions={"right": lambda t: record(t)},
    )
    reference = sewave.solve(problem, quiet(1.0, 1000), sewave.Trapezoid())
    result = sewave.solve(problem, quiet(1.0, 250), scheme)
    assert distance(result.u.x.array, reference.u.x.array) < 5e-4


@pytest.mark.parametrize("scheme", [VERLET, pytest.param(LAX_WENDROFF, marks=pytest.mark.slow)])
def test_the_strong_orders_with_noise_are_those_declared(scheme):
    # Slow waves and strong noise, or the deterministic error would hide the order.
    problem = bar(
        alpha=0.2,
        shear=0.01,
        clamped=False,
        drift=lambda u, t: -ufl.sin(u),
        diffusion=lambda u, t: 3 * ufl.cos(t) * u,
        u0=lambda x: 1 + np.cos(np.pi * x[0]),
    )
    study = sewave.time_convergence(
        problem,
        1.0,
        [32, 64, 128],
        1024,
        128,
        scheme=scheme,
        reference_scheme=sewave.SecondOrder(),
        comm=MPI.COMM_SELF,
    )
    print(scheme, study.fitted, study.fitted_stderr)
    for norm, order in scheme.orders.items():
        assert order - 0.1 < study.fitted[norm] < order + 0.3


@both_schemes
@pytest.mark.parametrize("spectral", [True, False])
def test_the_stable_step_is_just_below_the_true_limit(scheme, spectral):
    problem = bar(150, spectral=spectral, u0=lambda x: np.sin(900 * x[0] ** 2), alpha=0.0)
    M, K, free = dense(problem, "mass", "stiffness")
    highest = scipy.linalg.eigvalsh(K[np.ix_(free, free)], M[np.ix_(free, free)])[-1]
    step = sewave.stable_step(problem, scheme)
    assert 0.996 < step * math.sqrt(highest) / scheme.stability_limit < 1
    result = sewave.solve(problem, quiet(500 * step, 500), scheme)
    assert abs(result.u.x.array).max() < 30

    class Reckless(type(scheme)):
        stability_limit = math.inf

    assert abs(sewave.solve(problem, quiet(505 * step, 500), Reckless()).u.x.array).max() > 1e6


@both_schemes
def test_a_longer_step_is_refused_with_the_steps_needed(scheme):
    problem = bar(20)
    with pytest.raises(ValueError, match="too long") as caught:
        sewave.solve(problem, quiet(1.0, 10), scheme, callback=lambda *_: pytest.fail("it ran"))
    needed = int(re.search(r"at least (\d+) steps", str(caught.value))[1])
    assert needed == math.ceil(1 / sewave.stable_step(problem, scheme))
    sewave.solve(problem, quiet(1.0, needed), scheme)
    with pytest.raises(ValueError, match=f"at least {needed} steps"):
        sewave.monte_carlo(problem, 1.0, needed - 1, 2, scheme=scheme, comm=MPI.COMM_SELF)


def test_an_implicit_scheme_has_no_limit():
    assert sewave.stable_step(bar(), sewave.Trapezoid()) == math.inf
    with pytest.raises(TypeError, match="scheme must be"):
        sewave.stable_step(bar(), sewave.Verlet)


@both_schemes
def test_neither_a_stiff_drift_nor_heavy_damping_upsets_the_stable_step(scheme):
    start = {"u0": lambda x: np.sin(90 * x[0] ** 2), "cells": 10}
    plain = sewave.stable_step(bar(**start), scheme)
    stiff, damped = bar(drift=lambda u, t: -4000 * u, **start), bar(alpha=500.0, **start)
    assert sewave.stable_step(damped, scheme) == pytest.approx(plain)
    assert 0.4 * plain < sewave.stable_step(stiff, scheme) < 0.7 * plain
    for problem in (stiff, damped):
        path = quiet(300 * sewave.stable_step(problem, scheme), 300)
        assert abs(sewave.solve(problem, path, scheme).u.x.array).max() < 10


def test_a_drift_that_stiffens_later_or_holds_a_gradient_is_allowed_for():
    problem = bar(8, drift=lambda u, t: 0.1 * u.dx(0) - 4000 * t * u)
    step = sewave.stable_step(problem, VERLET)
    assert step == pytest.approx(sewave.stable_step(bar(8), VERLET))
    with pytest.raises(ValueError, match="too long"):
        sewave.solve(problem, quiet(20 * step, 21), VERLET)


def test_a_sample_that_is_too_fast_for_the_step_is_named():
    mesh = box([10])
    shear = ufl.exp(0.5 * sewave.RandomField(mesh, sewave.Matern(length=0.3)))
    problem = sewave.Problem(
        mesh, sewave.Material(0.0, shear), degree=2, scalar=True, spectral=True
    )
    T = 10 * sewave.stable_step(problem, VERLET)
    with pytest.raises(sewave.SolverError, match=r"sample \d+.*too long.*at least") as caught:
        sewave.monte_carlo(problem, T, 13, 64, scheme=VERLET, comm=MPI.COMM_SELF)
    index, needed = caught.value.sample, int(re.search(r"least (\d+) ", str(caught.value))[1])
    sewave.solve(problem, sewave.BrownianPath.draw(T, needed, 0, index), VERLET)
    with pytest.raises(sewave.SolverError, match="too long"):
        sewave.solve(problem, sewave.BrownianPath.draw(T, needed - 1, 0, index), VERLET)


def test_a_wavelet_that_is_too_short_for_the_mesh_earns_a_warning():
    def run(wavelet):
        forces = [sewave.PointForce([0.4], [1.0], wavelet)]
        sewave.solve(bar(20, forces=forces), quiet(2.0, 400), VERLET)

    with pytest.warns(RuntimeWarning, match="too short for the mesh"):
        run(sewave.Ricker(6.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(sewave.Ricker(2.0))
        run(lambda t: 1.0)


def test_a_moment_that_rises_too_fast_for_the_mesh_earns_a_warning():
    def run(rise):
        source = sewave.MomentTensor([10, 20], np.eye(2), lambda t: 1 + math.erf(t / rise - 3))
        sewave.solve(
            ground([[-80, -80], [80, 80]], [4, 4], forces=[source]), quiet(0.2, 200), VERLET
        )

    with pytest.warns(RuntimeWarning, match="too short for the mesh"):
        run(0.004)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(0.02)


def l2_error(trace, exact):
    return np.linalg.norm(trace - exact) / np.linalg.norm(exact)


def ground(corners, cells, material=ROCK, **options):
    kind = dmesh.CellType.quadrilateral if len(cells) == 2 else dmesh.CellType.hexahedron
    create = dmesh.create_rectangle if len(cells) == 2 else dmesh.create_box
    mesh = create(MPI.COMM_SELF, np.array(corners, dtype=float), cells, kind)
    domain = sewave.Domain(mesh, boundaries={"top": lambda x: np.isclose(x[1], corners[1][1])})
    return sewave.Problem(domain, material, degree=4, spectral=True, absorbing=True, **options)


@pytest.mark.parametrize(
    ("scheme", "cells", "steps"), [(VERLET, 30, 1000), (LAX_WENDROFF, 27, 160)]
)
def test_a_point_force_gives_the_exact_seismogram(scheme, cells, steps):
    force = sewave.PointForce([0, 0], [0, 1], sewave.Ricker(18.0))
    problem = ground([[-467, -473], [973, 967]], [cells] * 2, forces=[force])
    result = sewave.solve(problem, quiet(0.5, steps), scheme, receivers=[[500, 500]])
    error = l2_error(result.traces[:, 0], exact_seismogram(result.times, 500, 500, 18.0))
    print(f"point force, {scheme}: L2 error {error:.2%}")
    assert error < 0.01


def exact_explosion(times, point, frequency):
    """The displacement under the moment tensor Ricker(t) I."""
    r, k = np.linalg.norm(point), np.pi * frequency

    def ricker(t):
        a = k * t - 1.5 * np.pi
        return (1 - 2 * a**2) * np.exp(-(a**2)), k * (4 * a**3 - 6 * a) * np.exp(-(a**2))

    if len(point) == 3:
        value, rate = ricker(times - r / VP)
        radial = (value / r**2 + rate / (VP * r)) / 2
    else:
        s = np.linspace(0, 3, 3001)
        rate = ricker(times[:, None] - r / VP * np.cosh(s))[1]
        radial = scipy.integrate.trapezoid(rate * np.cosh(s), s) / VP
    return np.outer(radial, point) / (2 * np.pi * DENSITY * VP**2 * r)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_an_explosion_gives_the_exact_seismogram(dim):
    point = np.array([170.0, 110, 60])[:dim]
    source = sewave.MomentTensor(np.zeros(dim), np.eye(dim), sewave.Ricker(18.0))
    low = np.array([-293.0, -311, -327])[:dim]
    problem = ground([low, low + 760], [19] * dim, forces=[source])
    result = sewave.solve(problem, quiet(0.21, 120), LAX_WENDROFF, receivers=[point])
    error = l2_error(result.traces[:, 0], exact_explosion(result.times, point, 18.0))
    print(f"explosion in {dim}D: L2 error {error:.2%}")
    assert error < 0.01


def lamb(left, right, depth, **options):
    force = sewave.PointForce([0, 0], [0, 1], sewave.Ricker(18.0))
    rock, cells = (
        sewave.Material.from_speeds(3200, 1847.5, 2200),
        [(right - left) // 40, depth // 40],
    )
    return ground([[left, -depth], [right, 0]], cells, rock, free="top", forces=[force], **options)


@pytest.mark.slow
def test_the_layer_takes_away_most_of_the_echo_of_lambs_problem():
    far, layered, bare = (
        sewave.solve(
            problem, quiet(0.8, 400), LAX_WENDROFF, receivers=[[360, 0], [200, -200]]
        ).traces
        for problem in (
            lamb(-1200, 1520, 1360),
            lamb(-480, 760, 680, layer=280.0),
            lamb(-200, 480, 400),
        )
    )
    peaks = abs(far).max(axis=(0, 2))
    echoes = [(abs(near - far).max(axis=(0, 2)) / peaks).max() for near in (layered, bare)]
    print("Lamb's echo with the layer and without: {:.2%}, {:.2%}".format(*echoes))
    # These are the limits for short steps, which `Verlet` has too. An error at the dashpots that
    # grows with the step would move them, either way.
    assert echoes == pytest.approx([0.0155, 0.129], rel=0.01)


@pytest.mark.slow
def test_fifty_thousand_steps_with_a_layer_stay_stable():
    problem, scheme = lamb(-320, 320, 320, layer=280.0), LAX_WENDROFF
    energy = sewave.solve(
        problem, quiet(5e4 * sewave.stable_step(problem, scheme), 50_000), scheme
    ).energy
    print(f"{scheme}: {energy[-1] / energy.max():.1e} of the energy is left")
    assert energy[25_000:].max() < 1e-12 * energy.max()
