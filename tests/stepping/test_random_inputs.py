"""Signals and random fields in whole runs."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import BACKENDS, box, distance

import sewave
from sewave import BrownianPath, Material, Problem, RandomField, RandomSignal, Signal, Trapezoid
from sewave._noise.path import FIELDS, random_stream


def bar(cells, comm=MPI.COMM_SELF):
    ends = {"left": lambda x: np.isclose(x[0], 0), "right": lambda x: np.isclose(x[0], 1)}
    return sewave.Domain(dmesh.create_unit_interval(comm, cells), boundaries=ends)


def everything(cells=8, level=1.0, length=0.3, comm=MPI.COMM_SELF):
    """A bar with a signal or a field wherever one may stand."""
    domain = bar(cells, comm)
    a, b = RandomSignal([(0.2, level), (2, 0.1)]), RandomSignal([(0, 1), (1, 1)])
    pulse = Signal([0, 0.5, 1], [0, 1, 0])
    f = RandomField(domain, sewave.Matern(length, 2.5))
    g = RandomField(domain, sewave.SquaredExponential(0.2), modes=4)
    return Problem(
        domain,
        Material(0, ufl.exp(0.2 * f), rayleigh=(0.1, 0.01)),
        scalar=True,
        drift=lambda u, t: a(t) * f - ufl.sin(u) * b(t - 0.3),
        diffusion=lambda u, t: 0.3 * a(t) * u + pulse(t) * g,
        supports={"left": lambda t: 0.1 * b(t)},
        tractions={"right": lambda t: a(t) * pulse(t) + g},
        forces=[sewave.PointForce([0.4], [1], b)],
        base_acceleration=a,
        v0=f * g,
    )


@pytest.mark.slow
def test_solve_replays_a_sample_on_either_backend_and_a_checkpoint_resumes(tmp_path):
    problem, options = everything(), {"scheme": Trapezoid(), "receivers": [[0.7]]}
    sewave.monte_carlo(problem, 1, 16, 2, 3, checkpoint=tmp_path, **options)
    kept = sewave.monte_carlo(everything(), 1, 16, 4, 3, checkpoint=tmp_path, **options).traces.kept
    for index, backend in zip((1, 3), BACKENDS, strict=True):
        replay = sewave.solve(
            problem, BrownianPath.draw(1, 16, 3, index), backend=backend, **options
        )
        assert distance(replay.traces, kept[index]) < 1e-8 < 0.1 < distance(kept[0], kept[index])
    for change, part in ({"level": 1.01}, "signals"), ({"length": 0.31}, "random fields"):
        with pytest.raises(ValueError, match=part):
            sewave.monte_carlo(everything(**change), 1, 16, 4, 3, checkpoint=tmp_path, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the error in v_l2")
def test_steps_and_meshes_share_their_samples():
    in_time = sewave.time_convergence(everything(), 1, [32, 64], 256, 2, scheme=Trapezoid())
    meshes = [everything(cells) for cells in (16, 32, 64)]
    in_space = sewave.space_convergence(meshes, 1, 32, 2, scheme=Trapezoid())
    assert in_time.orders["u_l2"][0] > 1.4 and in_space.orders["u_l2"][0] > 1.4


@pytest.mark.slow
def test_groups_of_ranks_run_the_serial_samples(mpirun):
    mpirun(
        2,
        """
        from test_random_inputs import *
        options = dict(T=1, steps=16, samples=3, scheme=Trapezoid(), receivers=[[0.7]])
        spread = sewave.monte_carlo(everything(comm=MPI.COMM_WORLD), ranks_per_sample=2, **options)
        serial = sewave.monte_carlo(everything(), **options)
        assert distance(spread.traces.kept, serial.traces.kept) < 1e-8
        """,
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_scheme_that_projects_the_noise_reads_its_signal_and_field(backend):
    domain, path = bar(4), BrownianPath.draw(1, 32).coarsen(4)
    field = RandomField(domain, sewave.Matern(0.3))
    drawn = fem.Function(field.function_space)
    drawn.x.array[:] = field.sampler(field.function_space)(random_stream(0, 0, FIELDS, 0))

    def end(in_time, in_space):
        def diffusion(u, t):
            return in_time(t) * in_space * ufl.cos(u)

        problem = Problem(domain, Material(0, 1), scalar=True, diffusion=diffusion)
        return sewave.solve(problem, path, sewave.SecondOrder(), backend).v

    assert distance(end(Signal([-1, 2], [0, 3]), field), end(lambda t: 1 + t, drawn)) < 1e-10


def free_mass(drift, rayleigh=(0, 0)):
    material = Material(1, 1, rayleigh=rayleigh)
    return Problem(box("quadrilateral", 1), material, clamped=False, drift=drift)


@pytest.mark.filterwarnings("ignore:a few samples carry")
def test_two_signals_are_independent_and_one_is_the_same_load():
    a, b = (RandomSignal([(1, 1), (4, 1)]) for _ in range(2))
    problem = free_mass(lambda u, t: [a(t) + b(t) - a(t), b(t)])
    same = sewave.monte_carlo(problem, 1, 16, 64, receivers=[[0, 0]]).traces.kept[:, -1, 0]
    assert distance(*same.T) < 1e-12
    problem = free_mass(lambda u, t: [a(t), b(t)])
    apart = sewave.monte_carlo(problem, 1, 16, 64, receivers=[[0, 0]]).traces.kept[:, -1, 0]
    assert abs(np.corrcoef(apart.T)[0, 1]) < 4 / 8
    with pytest.warns(RuntimeWarning, match="at least 8 steps"):
        sewave.solve(problem, BrownianPath.draw(1, 7))


def kanai_tajimi(samples):
    """The oscillator's deviations at 2, 4, 6 and 10 s, in mm, and their standard errors."""

    def psd(f):
        r = 2 * np.pi * f / 15.6
        return 4 * np.pi * 0.005 * (1 + 1.44 * r**2) / ((1 - r**2) ** 2 + 1.44 * r**2)

    ground, w = RandomSignal(psd, band=(0, 25)), 2 * np.pi

    def drift(u, t):
        envelope = 4 * (ufl.exp(-t / 4) - ufl.exp(-t / 2))
        return -(w**2) * u - ufl.as_vector([envelope * ground(t), 0])

    problem = free_mass(drift, rayleigh=(0.1 * w, 0))
    options = {"scheme": Trapezoid(), "receivers": [[0, 0]], "kept_traces": 1}
    traces = sewave.monte_carlo(problem, 10, 500, samples, **options).traces
    at = [100, 200, 300, 500], 0, 0
    deviation = np.sqrt(traces.variance[at])
    return 1e3 * deviation, 1e3 * traces.variance_stderr[at] / (2 * deviation)


@pytest.mark.parametrize("samples", [512, pytest.param(8192, marks=pytest.mark.slow)])
def test_oscillator_under_kanai_tajimi_shaking(samples):
    deviation, stderr = kanai_tajimi(samples)
    print("deviations", deviation, "+-", stderr)
    assert np.all(abs(deviation - [18.105, 25.626, 23.713, 13.341]) < 3.5 * stderr)


def random_bar(samples, modes):
    """The static bar of modulus exp(Y): two very long implicit steps leave no inertia."""
    domain = bar(16)
    Y = RandomField(domain, sewave.SquaredExponential(0.2, variance=0.09), modes)
    problem = Problem(
        domain,
        Material(0, ufl.exp(Y)),
        scalar=True,
        degree=2,
        clamped="left",
        tractions={"right": lambda t: 1.0},
    )
    return sewave.monte_carlo(
        problem,
        1e5,
        2,
        samples,
        scheme=sewave.ImplicitEuler(),
        receivers=[[1.0]],
        observables={"exact": lambda u, v: ufl.exp(-Y) * ufl.dx},
    )


def test_the_end_of_a_random_bar_moves_by_the_integral_of_its_compliance():
    estimate = random_bar(4, None)
    assert estimate.traces.mean[-1, 0, 0] == pytest.approx(estimate.mean["exact"][-1], rel=1e-5)
    assert estimate.traces.stderr[-1, 0, 0] == pytest.approx(estimate.stderr["exact"][-1], rel=1e-4)
    assert estimate.stderr["exact"][-1] > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("modes", [None, 20])
def test_mean_and_deviation_of_the_random_bar(modes):
    end, at = random_bar(600, modes).traces, (-1, 0, 0)
    deviation = np.sqrt(end.variance[at])
    stderr = end.variance_stderr[at] / (2 * deviation)
    print(f"mean {end.mean[at]} +- {end.stderr[at]}, deviation {deviation} +- {stderr}")
    assert abs(end.mean[at] - 1.04603) < 3.5 * end.stderr[at]
    assert abs(deviation - 0.20717) < 3.5 * stderr


def test_soil_column_follows_its_transfer_function(tmp_path):
    height, vs, density, alpha, beta = 30.0, 200.0, 1800.0, 0.872665, 1.591549e-3
    t = np.arange(301) / 100
    shaking = np.sin(np.pi * t / 3) ** 2 * np.sin(2 * np.pi * (0.5 + 0.8 * t) * t) / 4
    file = tmp_path / "sweep.csv"
    np.savetxt(file, np.c_[t, shaking], delimiter=",", header="time (s),acc (g)", comments="")
    record = sewave.read_record(file)

    mesh = dmesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [1, height]], [1, 10], dmesh.CellType.quadrilateral
    )
    sides = {
        "base": lambda x: x[1] < 1e-9,
        "left": lambda x: x[0] < 1e-9,
        "right": lambda x: x[0] > 0.999,
    }
    problem = Problem(
        sewave.Domain(mesh, boundaries=sides),
        Material(2 * density * vs**2, density * vs**2, density, rayleigh=(alpha, beta)),
        degree=2,
        supports={"base": (0, 0), "left": (None, 0), "right": (None, 0)},
        base_acceleration=lambda t: [record(t), 0],
    )
    top = sewave.solve(
        problem,
        BrownianPath.draw(4, 1600),
        Trapezoid(),
        receivers=[[0.5, height]],
        quantities={"a": lambda u, v, a: a[0]},
    )

    count = 2**15  # long enough for the motion to die out
    ground = np.fft.rfft(9.80665 * np.interp(np.arange(count) / 400, t, shaking))
    omega = 2 * np.pi * np.fft.rfftfreq(count, 1 / 400).clip(min=1e-6)
    inertia = omega**2 - 1j * omega * alpha
    k = np.sqrt(inertia / (vs**2 * (1 + 1j * omega * beta)))
    relative = (1 - 1 / np.cos(k * height)) / inertia * ground
    assert distance(top.traces[:, 0, 0], np.fft.irfft(relative)[:1601]) < 0.01
    assert (
        distance(top.quantities["a"][:, 0], np.fft.irfft(ground - omega**2 * relative)[:1601])
        < 0.01
    )
