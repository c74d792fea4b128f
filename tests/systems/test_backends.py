"""The generated kernel and the solvers, against plain DOLFINx."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from problems import BACKENDS, box, distance, wave

import sewave
from sewave._kernels import kernel
from sewave._linalg.cholesky import Cholesky

PATH = sewave.BrownianPath.draw(0.5, 4, modes=3)


def agree(problem, tolerance=1e-8, **options):
    fast, plain = (sewave.solve(problem, PATH, backend=name, **options) for name in BACKENDS)
    assert distance(fast.u, plain.u) < tolerance
    assert distance(fast.v, plain.v) < tolerance
    return fast


def zoo():
    """A problem that uses every operator that the kernel can print."""
    mesh = box()
    x = ufl.SpatialCoordinate(mesh)
    field = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    field.interpolate(lambda x: 1 + x[0] * x[1])
    numbers = fem.Constant(mesh, np.array([[0.3, 0.5], [0.7, 1.1]]))

    def drift(u, t):
        a, b = u[0], u[1]
        first = ufl.exp(-a * a) + ufl.ln(2 + b * b) + ufl.tan(a / 4) + ufl.sqrt(1 + a * a)
        first += ufl.sinh(a) - ufl.cosh(b) + ufl.erf(a) + (2 + a * a) ** -2 + (1 + b * b) ** field
        second = ufl.asin(ufl.tanh(a) / 2) + ufl.acos(ufl.cos(b) / 2) + ufl.atan(a * t) + a**3
        second += (
            ufl.atan2(a, 2 + b * b) + abs(b - 5) + ufl.max_value(a, 0.3) * ufl.min_value(b, x[0])
        )
        inside = ufl.Or(ufl.And(x[0] > 0, ufl.Not(t >= 0.3)), ufl.And(ufl.ne(t, 9), t < 0.2))
        second += ufl.conditional(inside, a, b / (2 + field.dx(0)))
        return 0.3 * numbers * ufl.as_vector([first, second]) + ufl.CellDiameter(mesh) * u

    def diffusion(u, t):
        return ufl.det(ufl.Identity(2) + ufl.grad(u) / 5) * ufl.sin(numbers[1, 0] * t + x[0]) * u

    return wave(mesh, drift=drift, diffusion=diffusion)


@pytest.mark.slow
@pytest.mark.parametrize(
    "environment",
    [{}, {"SEWAVE_CFLAGS": "", "SEWAVE_VECTOR_MATH": "0"}],
    ids=["native", "any CPU, no vector maths"],
)
def test_kernel_evaluates_any_operator_in_every_lane(environment, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    problem = zoo()
    observables = {"odd": lambda u, v: ufl.exp(u[0]) * ufl.div(v) * ufl.dx}
    fast, plain = (
        sewave.monte_carlo(problem, 0.5, 4, 11, backend=name, observables=observables)
        for name in BACKENDS
    )
    assert distance(fast.mean["odd"], plain.mean["odd"]) < 1e-8
    assert distance(fast.field("v").variance, plain.field("v").variance) < 1e-8


def test_changed_functions_and_constants_are_read_by_the_next_run():
    mesh = box()
    size, field = fem.Constant(mesh, 1.0), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    problem = wave(mesh, diffusion=lambda u, t: (size + field) * u)
    before = agree(problem)
    size.value, field.x.array[:] = -3.0, 4.0
    assert distance(agree(problem).u, before.u) < 1e-12
    size.value = 0.0
    assert distance(agree(problem).u, before.u) > 0.1


def test_noise_that_is_free_of_u_needs_no_kernel(monkeypatch):
    mesh = box()
    x = ufl.SpatialCoordinate(mesh)

    def diffusion(u, t):
        return ufl.as_matrix(
            [[x[0] * t * ufl.exp(-t), 2, 0], [t + x[1], x[0] / (1 + t), ufl.sin(t)]]
        )

    monkeypatch.setattr(kernel.Kernel, "__init__", None)
    agree(wave(mesh, drift=lambda u, t: ufl.cos(t) * x, diffusion=diffusion))


def test_noise_that_mixes_space_and_time_is_still_right():
    mesh = box()
    x = ufl.SpatialCoordinate(mesh)
    agree(wave(mesh, diffusion=lambda u, t: ufl.sin(x[0] - t) * x))


def test_linear_drift_needs_no_iteration(monkeypatch):
    monkeypatch.setattr("sewave._systems.assembled.Chord", None)
    agree(wave(drift=lambda u, t: -500 * u + ufl.as_vector([t, 1])))


@pytest.mark.parametrize(
    "drift",
    [lambda u, t: 300 * u, lambda u, t: -u + ufl.as_vector([ufl.sign(u[0] - 0.4), 0]) / 100],
    ids=["indefinite", "with a jump"],
)
def test_drifts_that_only_look_linear(drift):
    agree(wave(drift=drift))


def test_auto_says_why_it_fell_back(monkeypatch):
    problem = wave(drift=lambda u, t: ufl.div(ufl.grad(u)) / 100, degree=2)
    solution = sewave.solve(problem, PATH)
    assert solution.backend == "dolfinx"
    assert "second derivatives" in solution.fallback
    with pytest.raises(ValueError, match="second derivatives"):
        sewave.solve(problem, PATH, backend="ensemble")

    solution = sewave.solve(wave(), PATH)
    assert (solution.backend, solution.fallback) == ("ensemble", None)
    monkeypatch.setenv("SEWAVE_CFLAGS", "--no-such-flag")
    with pytest.warns(RuntimeWarning, match="slower"):
        assert "C compiler" in sewave.monte_carlo(wave(), 1.0, 2, 2).fallback


@pytest.mark.parametrize("backend", BACKENDS)
def test_petsc_options_reach_the_solvers_and_do_not_stay(backend, capfd):
    problem, before = wave(), PETSc.Options().getAll()
    default = sewave.solve(problem, PATH, backend=backend)
    for options in [
        {"snes_type": "newtonls", "snes_monitor": None},
        {"snes_type": "anderson" if backend == "ensemble" else "newtonls"},
        {"ksp_type": "gmres", "pc_type": "ilu"},
    ]:
        other = sewave.solve(problem, PATH, backend=backend, petsc_options=options)
        assert distance(other.u, default.u) < 1e-8
    assert "SNES Function norm" in capfd.readouterr().out
    loose = sewave.solve(problem, PATH, backend=backend, petsc_options={"snes_rtol": 1e-2})
    assert distance(loose.u, default.u) > 1e-8
    with pytest.raises(sewave.SolverError, match="MAX_IT"):
        sewave.solve(problem, PATH, backend=backend, petsc_options={"snes_max_it": 1})
    with pytest.raises(ValueError, match="petsc_options"):
        sewave.solve(problem, PATH, backend=backend, petsc_options={"snes_type": "none such"})
    assert PETSc.Options().getAll() == before


def test_a_mesh_with_no_free_node_stays_at_rest():
    with pytest.warns(UserWarning, match="no free unknown"):
        problem = wave(box(n=1))
    for backend in BACKENDS:
        assert not sewave.solve(problem, PATH, backend=backend).u.x.array.any()


@pytest.mark.slow
def test_repeated_runs_do_not_use_up_communicators(mpirun):
    """MPICH has about 2,048, of which this leaves fewer than there are runs."""
    source = """
        import sewave
        from problems import BACKENDS, wave
        problem, path = wave(), sewave.BrownianPath.draw(1.0, 2)
        taken = [MPI.COMM_SELF.Dup() for _ in range(1950)]
        for k in range(240):
            estimate = sewave.monte_carlo(problem, 1.0, 2, 2, backend=BACKENDS[k % 2])
            sewave.solve(problem, path, backend=BACKENDS[k % 2])
        print(estimate.samples)
        """
    assert mpirun(1, source).strip() == "2"


def test_integers_in_conditionals_count_as_real_numbers():
    mesh = box()
    x = ufl.SpatialCoordinate(mesh)

    def energy(number):
        speed = ufl.conditional(x[1] > 0, number(1600), number(3300))
        rock = sewave.Material.from_speeds(speed, speed / 2, 2500)
        drift = ufl.as_vector([1 / ufl.conditional(x[0] < 0, number(2), number(4)), 0])
        return agree(wave(mesh, rock, drift=lambda u, t: 1e9 * drift)).energy

    assert energy(int) == pytest.approx(energy(float))


@pytest.mark.parametrize("stiffness", [300.0, 1000.0])
def test_a_stiff_spot_does_not_hide_behind_an_easy_load(stiffness):
    mesh = box(n=32)
    x = ufl.SpatialCoordinate(mesh)[0]
    spring = ufl.conditional(x > 0.8, fem.Constant(mesh, stiffness), 0)

    def drift(u, t):
        push = ufl.conditional(abs(x - 0.1) < 0.1, ufl.sin(20 * t), 0)
        return ufl.as_vector([push, 0]) - spring * (1 + ufl.dot(u, u)) * u

    problem = sewave.Problem(mesh, sewave.Material(0.02, 0.01), drift=drift)
    path = sewave.BrownianPath.draw(1.0, 16)
    assert distance(*(sewave.solve(problem, path, backend=b).v for b in BACKENDS)) < 1e-7


def test_a_stiff_drift_reaches_newton_from_an_iterative_solver():
    def contact(u, t):
        return ufl.as_vector([-1e8 * ufl.max_value(u[0] - 0.3, 0), 0])

    problem = wave(drift=contact, u0=None, v0=[1.0, 0.0], diffusion=None, clamped=False)
    agree(problem, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    with pytest.raises(sewave.SolverError, match="step 1"):
        sewave.solve(
            wave(projection="interpolate"), PATH, petsc_options={"pc_type": "none", "ksp_max_it": 1}
        )


def test_ritz_projection_sees_a_jump_in_ufl_data():
    mesh = box()
    patch = ufl.conditional(abs(ufl.SpatialCoordinate(mesh)[0]) < 0.3, 1.0, 0.0)
    symbolic, sampled = (
        sewave.solve(wave(mesh, u0=u0, projection="ritz"), PATH)
        for u0 in ([patch, 0], lambda x: [abs(x[0]) < 0.3, 0 * x[0]])
    )
    assert distance(symbolic.u, sampled.u) < 1e-10
    cellwise = fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))))
    with pytest.raises(ValueError, match="no Ritz projection"):
        sewave.solve(wave(mesh, u0=cellwise, projection="ritz"), PATH)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_cosine_of_infinity_is_an_error(backend):
    with pytest.raises(sewave.SolverError):
        sewave.solve(wave(u0=None, diffusion=lambda u, t: ufl.cos(1 / u[0])), PATH, backend=backend)


@pytest.mark.parametrize("noise", [None, lambda u, t: [1 + t, 2]], ids=["no noise", "additive"])
def test_a_step_solves_once_unless_the_noise_depends_on_u(noise, monkeypatch):
    problem = wave(drift=None, diffusion=noise, projection="interpolate")
    agree(problem, 1e-12)
    solves, solve, counts = [], Cholesky.__call__, []
    monkeypatch.setattr(Cholesky, "__call__", lambda *given: solves.append(1) or solve(*given))
    sewave.solve(problem, T=1.0, steps=12, callback=lambda *_: counts.append(len(solves)))
    # The first two steps have loads of their own, and also solve for the patterns of those.
    assert np.diff(counts)[2:].tolist() == [1] * 10
