"""Rollers, prescribed motion, scalar waves and signals, against exact answers."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from problems import BACKENDS, SCHEMES, SLOW_WAVES, box, distance, wave
from problems.supports import manufactured, square

import sewave

STEEL = sewave.Material(1.0, 0.5, 2.0)


def errors(problem, steps, scheme, backend="auto"):
    solution = sewave.solve(problem, sewave.BrownianPath.draw(1.0, steps), scheme, backend)
    shape = (1 + problem.space.tabulate_dof_coordinates()[:, :2]) ** 2 / 4
    u, v = shape * [np.sin(3), np.cos(1)], shape * [2 * np.cos(3), -np.sin(1)]
    grip = shape[:, 0] > 0.999
    assert solution.v.x.array.reshape(-1, 2)[grip] == pytest.approx(v[grip], abs=1e-12)
    return np.array([distance(solution.u, u.ravel()), distance(solution.v, v.ravel())])


@pytest.mark.parametrize(
    ("scheme", "orders"), [*zip(SCHEMES, [(2, 1), (1, 1), (2, 2), (2, 2)], strict=True)]
)
def test_a_moving_support_keeps_each_schemes_order_and_limit(scheme, orders):
    problem = manufactured()
    coarse, fine = (errors(problem, steps, scheme) for steps in (128, 256))
    assert np.log2(coarse / fine) == pytest.approx(orders, abs=0.15)
    assert (fine < 3 * 256.0 ** -np.array(orders)).all()
    assert errors(problem, 4, scheme, "dolfinx") == pytest.approx(errors(problem, 4, scheme))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_moving_support_keeps_the_strong_order_under_noise(scheme):
    problem = manufactured(diffusion=lambda u, t: 3 * u)
    study = sewave.time_convergence(
        problem, 1.0, [64, 128, 256], 4096, 32, scheme=scheme, reference_scheme=SCHEMES[3]
    )
    assert study.fitted["u_l2"] > scheme.orders["u_l2"] - 0.15


@pytest.mark.slow
def test_supports_on_a_spread_mesh(mpirun):
    source = """
        import numpy as np, sewave
        from test_supports import manufactured, shaken
        for make in (lambda comm: manufactured(comm, lambda u, t: u), shaken):
            spread, whole = (
                sewave.monte_carlo(
                    make(comm), 1.0, 8, 3, ranks_per_sample=comm.size, receivers=[[0.3, 0.4]]
                ).traces.kept
                for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
            )
            assert np.allclose(spread, whole, rtol=0, atol=1e-8 * abs(whole).max())
        """
    mpirun(2, source)


def test_a_displaced_support_starts_in_equilibrium_and_a_point_holds():
    held = {"left": (0, None), "pin": (None, 0), "right": (0.02, None)}
    problem = sewave.Problem(square(), STEEL, supports=held)
    solution = sewave.solve(problem, sewave.BrownianPath.draw(1.0, 4), receivers=[[1, 1]])
    assert solution.traces[:, 0] == pytest.approx(np.tile([0.02, -0.01], (5, 1)))
    del held["pin"]  # the body may now slide along y, and stays centred
    problem = sewave.Problem(square(), STEEL, supports=held)
    solution = sewave.solve(problem, sewave.BrownianPath.draw(1.0, 4), receivers=[[0, 1]])
    assert solution.traces[:, 0] == pytest.approx(np.tile([0.01, -0.005], (5, 1)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(supports={"left": (0, 0), "top": lambda t: (t, None)}), "'left' and .*'top'"),
        (dict(supports={"top": (None, 1)}, clamped="left"), "'left' and .*'top'"),
        (dict(supports={"top": (None, 1)}, clamped=True), "clamped boundary and .*'top'"),
        (dict(supports={"top": (0,)}), "must give 2 values"),
        (dict(supports={"top": (0, 0)}, tractions={"top": [0, 1]}), "holds all of u"),
        (dict(supports={"top": (0, 0)}, free="top"), "both supports and free"),
        (dict(tractions={"pin": [0, 1]}), "point"),
        (dict(layer=0.5), "none absorbs"),
        (dict(layer=5.0, absorbing=True), "whole mesh"),
        (dict(spectral=True), "quadrilaterals"),
    ],
)
def test_conflicts_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        sewave.Problem(square(), STEEL, **options)


def test_flags_are_not_taken_for_values():
    with pytest.raises(TypeError, match="not flags"):
        sewave.Problem(square(), STEEL, supports={"left": (True, False)})


def test_a_selector_that_joins_faces_warns_of_facets_that_bridge_them():
    with pytest.warns(UserWarning, match="takes 2 facets"):
        sewave.Domain(box(n=1), boundaries={"ends": lambda x: abs(x[0]) > 0.99})


def test_a_brief_conflict_is_found_during_the_run():
    pulse = {"left": (0, 0), "top": lambda t: (ufl.conditional(abs(t - 0.5) < 0.01, 1, 0), None)}
    with pytest.raises(ValueError, match=r"at t = 0\.5"):
        sewave.solve(
            sewave.Problem(square(), STEEL, supports=pulse), sewave.BrownianPath.draw(1, 2)
        )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("dim", "clamped"), [(1, True), (2, True), (2, False), (3, False)])
def test_a_scalar_standing_wave(dim, clamped, backend):
    make = [dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube][dim - 1]
    mesh = make(MPI.COMM_SELF, *[[16, 6, 3][dim - 1]] * dim)
    trig, point = (np.sin, 0.5) if clamped else (np.cos, 0.0)
    problem = sewave.Problem(
        mesh,
        sewave.Material(7.0, 2.0, 2.0),
        scalar=True,
        degree=3,
        clamped=clamped,
        drift=lambda u, t: -2 * u,
        u0=lambda x: trig(np.pi * x[:dim]).prod(axis=0),
    )
    path = sewave.BrownianPath.draw(0.5, 50)
    solution = sewave.solve(problem, path, sewave.Trapezoid(), backend, receivers=[[point] * dim])
    exact = np.cos(np.sqrt(dim * np.pi**2 + 1) * solution.times)
    assert solution.traces[:, 0, 0] == pytest.approx(exact, abs=0.02 if dim == 3 else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_scalar_problem_is_one_component_of_an_oscillator(scheme):
    def run(u0, first, backend="auto", **options):
        problem = sewave.Problem(
            box(n=1),
            SLOW_WAVES,
            drift=lambda u, t: -ufl.cos(first(u)) * u,
            diffusion=lambda u, t: t * first(u) * u,
            u0=u0,
            clamped=False,
            **options,
        )
        options = dict(scheme=scheme, backend=backend, receivers=[[0, 0]])
        return sewave.monte_carlo(problem, 1.0, 4, 3, **options).traces.kept[..., 0]

    vector = run([1.0, 0.0], lambda u: u[0])
    for backend in BACKENDS:
        assert distance(run(1.0, lambda u: u, backend, scalar=True), vector) < 1e-8


def everywhere(signal, comm=MPI.COMM_SELF):
    """A problem that has `signal` in each place that takes the time."""
    domain = square(comm=comm)
    x = ufl.SpatialCoordinate(domain.mesh)
    return wave(
        domain,
        drift=lambda u, t: [signal(t) * ufl.cos(u[1]), ufl.diff(signal(2 * t), t)],
        diffusion=lambda u, t: signal(t) * u,
        supports={"left": lambda t: (signal(t - 0.1) * x[1], None)},
        tractions={
            "top": lambda t: [signal(t), t],
            "right": lambda t: [ufl.sin(signal(t) * x[1]), 0],
        },
        forces=[sewave.MomentTensor([0.1, 0.2], np.eye(2), lambda t: 2 * signal(t))],
        base_acceleration=lambda t: [0, signal(t)],
    )


def shaken(comm=MPI.COMM_SELF):
    return everywhere(sewave.RandomSignal([(0.05, 1.0), (0.2, 1.0)]), comm)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the step")
def test_a_signal_is_the_formula_that_it_samples():
    path = sewave.BrownianPath.draw(1.0, 8)
    formula = sewave.solve(everywhere(lambda t: 1 + 0.5 * t), path)
    sampled = sewave.solve(everywhere(sewave.Signal([-2, 4], [0, 3])), path)
    assert distance(sampled.v, formula.v) < 1e-9


@pytest.mark.slow
def test_random_signals_differ_by_sample_and_replay_on_either_backend():
    problem, options = shaken(), dict(receivers=[[0.3, 0.4]])
    kept = sewave.monte_carlo(problem, 1.0, 8, 3, **options).traces.kept
    assert distance(kept[0], kept[2]) > 0.05
    path = sewave.BrownianPath.draw(1.0, 8, index=2)
    for backend in BACKENDS:
        assert (
            distance(sewave.solve(problem, path, backend=backend, **options).traces, kept[2]) < 1e-8
        )


def test_a_moment_tensor_is_the_limit_of_couples_of_forces():
    point, tensor, pulse = np.array([0.3, 0.1]), np.array([[1, 2], [2, -3]]), sewave.Ricker(2.0)
    couples = [
        sewave.PointForce(point + sign * 1e-4 * np.eye(2)[j], sign * tensor[:, j] / 2e-4, pulse)
        for j in range(2)
        for sign in (1, -1)
    ]
    mesh, path = box(), sewave.BrownianPath.draw(1.0, 8)
    moment, forces = (
        sewave.solve(sewave.Problem(mesh, STEEL, degree=2, forces=each), path).u
        for each in (sewave.MomentTensor(point, tensor, pulse), couples)
    )
    assert distance(moment, forces) < 1e-8
