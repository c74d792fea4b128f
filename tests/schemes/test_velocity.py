"""Drifts and diffusions that depend on the velocity."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import box, distance, wave
from problems.parts import line, one_mass

import sewave

TAKERS = [
    sewave.FengLiVo(),
    sewave.Trapezoid(),
    sewave.CrankNicolson(),
    sewave.KickedTrapezoid(),
    sewave.ImplicitEuler(),
]
MOMENTS = {
    "xx": lambda u, v: u * u * ufl.dx,
    "xv": lambda u, v: u * v * ufl.dx,
    "vv": lambda u, v: v * v * ufl.dx,
}


def assert_near(estimate, name, expected):
    mean, stderr = estimate.mean[name][-1], estimate.stderr[name][-1]
    print(name, mean, stderr, expected)
    assert abs(mean - expected) < 3.5 * stderr
    assert stderr < 0.03 * abs(expected)


@pytest.mark.parametrize("scheme", [sewave.Trapezoid(), sewave.CrankNicolson()], ids=repr)
def test_energy_dependent_damping_has_its_exact_stationary_energy(scheme):
    problem = one_mass(drift=lambda u, v, t: -u - (u**2 + v**2) / 2 * v, diffusion=lambda u, t: 1.0)
    H = {"H": lambda u, v: (u**2 + v**2) / 2 * ufl.dx}
    estimate = sewave.monte_carlo(problem, 15.0, 300, 8192, scheme=scheme, observables=H)
    assert_near(estimate, "H", np.pi**-0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a few samples carry")
@pytest.mark.parametrize("scheme", TAKERS, ids=repr)
def test_noise_on_the_velocity_has_its_exact_moments(scheme):
    problem = one_mass(
        drift=lambda u, v, t: -2 * u - 0.5 * v, diffusion=lambda u, v, t: 0.8 * v, u0=1.0, v0=1.0
    )
    steps = 2000 if scheme == sewave.ImplicitEuler() else 250  # which damps at first order
    estimate = sewave.monte_carlo(problem, 1.0, steps, 16384, scheme=scheme, observables=MOMENTS)
    for name, expected in zip(MOMENTS, [0.720218, -0.875262, 1.382339], strict=True):
        assert_near(estimate, name, expected)


def crossed(diffusion):
    return sewave.Problem(
        box(n=1),
        sewave.Material(1, 1),
        drift=lambda u, t: -u,
        diffusion=diffusion,
        v0=[1.0, 1.0],
        clamped=False,
        projection="interpolate",
    )


def test_noises_that_do_not_commute_say_so_and_have_their_exact_moments():
    with pytest.warns(UserWarning, match="do not commute.*order 1/2"):
        problem = crossed(lambda u, v, t: ufl.as_matrix([[v[1], 0], [0, v[0] / 2]]))
    squares = {
        "x1": lambda u, v: u[0] ** 2 / 4 * ufl.dx,
        "x2": lambda u, v: u[1] ** 2 / 4 * ufl.dx,
        "v1": lambda u, v: v[0] ** 2 / 4 * ufl.dx,
        "v2": lambda u, v: v[1] ** 2 / 4 * ufl.dx,
    }
    scheme = sewave.Trapezoid()
    estimate = sewave.monte_carlo(problem, 1.0, 200, 8192, scheme=scheme, observables=squares)
    for name, expected in zip(squares, [0.972577, 0.786217, 0.877701, 0.495144], strict=True):
        assert_near(estimate, name, expected)
    study = sewave.time_convergence(problem, 1.0, [8, 16, 32], 1024, 256, scheme=scheme)
    assert study.fitted["v_l2"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.filterwarnings("error")
def test_noises_that_commute_have_order_one_with_no_warning():
    problem = crossed(lambda u, v, t: ufl.as_matrix([[v[0], 0], [0, v[1] / 2]]))
    study = sewave.time_convergence(problem, 1.0, [8, 16, 32], 512, 256, scheme=sewave.Trapezoid())
    assert study.fitted["v_l2"] > 0.9


def geometric(path):
    """v' = -v / 2 + 0.8 v W' from v = 1, at the end of a path."""
    return np.exp((-0.5 - 0.32) * path.T + 0.8 * path.dW.sum())


@pytest.mark.parametrize(
    ("scheme", "order"), [*zip(TAKERS, [1.0, 1.5, 1.0, 1.0, 1.0], strict=True)], ids=repr
)
def test_the_velocity_converges_to_geometric_brownian_motion(scheme, order):
    problem = one_mass(drift=lambda u, v, t: -v / 2, diffusion=lambda u, v, t: 0.8 * v, v0=1.0)
    errors = []
    for steps in (16, 128):
        last = {"v": lambda run: run.quantities["w"][-1, 0]}
        recorded = dict(receivers=[[0.5]], quantities={"w": lambda u, v, a: v}, outputs=last)
        found = sewave.monte_carlo(problem, 1.0, steps, 512, scheme=scheme, **recorded).outputs["v"]
        exact = [geometric(sewave.BrownianPath.draw(1.0, steps, 0, k)) for k in range(512)]
        errors.append(np.mean(abs(found - exact)))
    assert np.log(errors[0] / errors[1]) / np.log(8) == pytest.approx(order, abs=0.12)


@pytest.mark.parametrize(
    "terms",
    [
        dict(drift=lambda u, v, t: -u - v**3, diffusion=lambda u, t: 1.0),
        dict(drift=lambda u, t: -2 * u, diffusion=lambda u, v, t: ufl.cos(v) + u / 2),
    ],
    ids=["drift", "noise"],
)
@pytest.mark.parametrize(
    ("scheme", "orders"),
    [(sewave.Trapezoid(), (1.5, 1.5)), (sewave.FengLiVo(), (1.5, 1.0))],
    ids=repr,
)
def test_the_strong_orders_are_those_declared(terms, scheme, orders):
    problem = one_mass(u0=0.5, v0=0.3, **terms)
    study = sewave.time_convergence(
        problem, 1.0, [32, 64, 128], 2048, 512, scheme=scheme, reference_scheme=sewave.Trapezoid()
    )
    print(study.fitted)
    assert [study.fitted["u_l2"], study.fitted["v_l2"]] == pytest.approx(orders, abs=0.15)


@pytest.mark.parametrize("scheme", TAKERS[:3], ids=repr)
def test_strong_monotone_damping_is_stable_at_a_long_step(scheme):
    problem = one_mass(drift=lambda u, v, t: -u - 10 * v**3, diffusion=lambda u, t: 1.0, v0=3.0)
    assert abs(sewave.solve(problem, T=10.0, steps=100, scheme=scheme).energy[50:]).max() < 1


def damped_wave(comm=MPI.COMM_SELF, **options):
    return wave(
        box("quadrilateral", comm=comm),
        drift=lambda u, v, t: -ufl.dot(v, v) * v + ufl.as_vector([v[1], -v[0]]),
        diffusion=lambda u, v, t: ufl.as_vector([ufl.sin(v[0]), u[1] + v[0] / 2]) / 2,
        **options,
    )


@pytest.mark.slow
@pytest.mark.parametrize("spectral", [False, True])
@pytest.mark.parametrize("scheme", TAKERS, ids=repr)
def test_the_fast_path_gives_what_newtons_method_does(scheme, spectral):
    problem = damped_wave(spectral=spectral)
    fast, slow = (
        sewave.solve(problem, T=0.3, steps=5, scheme=scheme, backend=backend)
        for backend in ("ensemble", "dolfinx")
    )
    assert distance(fast.v, slow.v) < 1e-8


@pytest.mark.slow
def test_ranks_and_checkpoints_give_the_serial_result(mpirun, tmp_path):
    mpirun(
        2,
        f"""
        from test_velocity import *
        serial = sewave.monte_carlo(damped_wave(), 0.3, 5, 6, comm=MPI.COMM_SELF).mean["energy"]
        spread, folder = damped_wave(MPI.COMM_WORLD), {str(tmp_path / "kept")!r}
        sewave.monte_carlo(spread, 0.3, 5, 3, ranks_per_sample=2, checkpoint=folder)
        resumed = sewave.monte_carlo(damped_wave(), 0.3, 5, 6, checkpoint=folder)
        assert distance(resumed.mean["energy"], serial) < 1e-8
        """,
    )


@pytest.mark.parametrize("scheme", [sewave.Verlet(), sewave.LaxWendroff(), sewave.SecondOrder()])
def test_the_other_schemes_refuse_all_but_a_fixed_linear_damping(scheme):
    with pytest.raises(ValueError, match="depends on v, since"):
        sewave.solve(damped_wave(), T=0.1, steps=5, scheme=scheme)
    common = dict(scalar=True, clamped="left", spectral=True, v0=1.0)
    by_drift = sewave.Problem(
        line(), sewave.Material(0, 1, 2), drift=lambda u, v, t: -6 * v, **common
    )
    by_material = sewave.Problem(line(), sewave.Material(0, 1, 2, rayleigh=(3, 0)), **common)
    one, other = (sewave.solve(p, T=1.0, steps=30, scheme=scheme) for p in (by_drift, by_material))
    assert distance(one.u, other.u) < 1e-12


def test_a_users_scheme_must_say_which_velocity_it_means():
    class Plain(sewave.Scheme):
        def step(self, s):
            du = s.u[1] - s.u[0]
            return s.mass(du - s.tau * s.v[1]), s.mass(s.v[1] - s.v[0]) - s.tau * s.force(1)

    with pytest.raises(ValueError, match="must say at which"):
        sewave.solve(damped_wave(), T=0.1, steps=2, scheme=Plain())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (dict(drift=lambda u: u), r"\(u, t\) or of \(u, v, t\).*takes \(u\)"),
        (dict(diffusion=lambda u, v, a, t: u), r"\(u, t\) or of \(u, v, t\)"),
        (dict(drift=lambda u, t, v: v), "'t' is the velocity"),
        (dict(drift=lambda u, v: -v), r"'v' is the time.*\(u, v, t\)"),
        (dict(tractions={"right": lambda u: -(u**3)}), "'u' is the time.*Spring"),
        (dict(tractions={"right": lambda x, t: t}), "function of t alone"),
        (dict(forces=[sewave.PointForce(0.5, 1, lambda u: -u)]), "'u' is the time"),
    ],
)
def test_a_function_of_the_wrong_things_is_told_the_forms(terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sewave.Problem(line(), sewave.Material(0, 1), scalar=True, clamped="left", **terms)


def test_a_default_parameter_does_not_make_the_second_a_velocity():
    one, other = (
        sewave.solve(one_mass(drift=drift), T=1.0, steps=4).u
        for drift in (lambda u, t, k=2: k * t, lambda u, t: 2 * t)
    )
    assert distance(one, other) == 0


def test_a_drift_that_is_not_differentiable_is_named():
    problem = one_mass(drift=lambda u, v, t: -u - ufl.sign(v), v0=0.3)
    with pytest.raises(sewave.SolverError, match=r"drift holds a conditional or a sign.*tanh"):
        sewave.solve(problem, T=2.0, steps=20, scheme=sewave.Trapezoid())
