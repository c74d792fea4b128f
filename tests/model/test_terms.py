"""Terms that would mislead are refused, and a run owns its data."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import BACKENDS, SLOW_WAVES, box, distance, wave

import sewave

PATH = sewave.BrownianPath.draw(0.5, 4)


@pytest.mark.parametrize("name", ["drift", "diffusion"])
@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda u, v: -v * u, "'v' is the time"),
        (lambda u, v: u - 0.1 * v, "'v' is the time"),
        (lambda u, t: u - ufl.diff(u, t), "velocity"),
        (lambda u, t: [ufl.diff(u[0], t), 0], "velocity"),
        (lambda u, t: ufl.div(ufl.grad(u)), "vanish at degree 1"),
        (lambda u, t: [np.interp(t, [0, 1], [0, 1]), 0], "sewave.Signal"),
    ],
)
def test_misleading_terms_are_refused(name, term, cause):
    with pytest.raises(ValueError, match=cause):
        wave(**{name: term})


def test_arguments_that_are_named_for_something_else_are_warned_of():
    with pytest.warns(UserWarning, match="'x' is the displacement"):
        wave(drift=lambda x, t: -x)
    with pytest.warns(UserWarning, match="'x' is the time"):
        wave(base_acceleration=lambda x: [x, 0])


def test_an_unused_second_argument_may_have_any_name():
    assert wave(drift=lambda u, v: -u).modes == 1


def test_a_dict_for_clamped_points_to_supports():
    mesh = box()
    left = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < -0.99)
    domain = sewave.Domain(mesh, facet_tags=dmesh.meshtags(mesh, 1, left, 1))
    with pytest.raises(TypeError, match="supports="):
        wave(domain, clamped={1: (0.1, 0)})


def test_a_problem_with_no_free_unknown_says_so():
    with pytest.warns(UserWarning, match="no free unknown"):
        wave(box(n=1))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_change_in_a_callback_does_not_reach_the_run_and_is_warned_of(backend):
    mesh = box()
    size = fem.Constant(mesh, 1.0)
    problem = wave(mesh, diffusion=lambda u, t: size * u)
    expected = sewave.solve(problem, PATH, backend=backend)

    def meddle(*_):
        size.value = 5.0

    with pytest.warns(UserWarning, match="changed during the run"):
        found = sewave.solve(problem, PATH, backend=backend, callback=meddle)
    assert distance(found.u, expected.u) < 1e-12


def two_bodies(comm=MPI.COMM_SELF):
    whole = dmesh.create_rectangle(comm, [[0, 0], [5, 1]], [10, 2])
    cells = dmesh.locate_entities(whole, 2, lambda x: abs(x[0] - 2.5) > 0.4)
    mesh = dmesh.create_submesh(whole, 2, cells)[0]
    left = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    return sewave.Domain(mesh, facet_tags=dmesh.meshtags(mesh, 1, left, 1))


def ritz_error(domain, backend="auto", **held):
    """A field of the space is its own Ritz projection."""
    x, errors = ufl.SpatialCoordinate(domain.mesh), []
    problem = sewave.Problem(domain, SLOW_WAVES, u0=[x[0], 2 * x[0]], **held)
    exact = problem.space.tabulate_dof_coordinates()[:, :1] * [1, 2]

    def compare(step, t, u, v):
        errors.append(abs(u.x.array - exact.ravel()).max(initial=0))

    sewave.solve(problem, PATH, backend=backend, callback=compare)
    return errors[0]


@pytest.mark.parametrize("backend", BACKENDS)
def test_ritz_projection_is_regular_with_a_body_that_nothing_holds(backend):
    assert ritz_error(two_bodies(), backend, clamped=1) < 1e-9


def test_ritz_projection_is_regular_on_rollers():
    domain = sewave.Domain(box(), boundaries={"axis": lambda x: x[0] < -0.99})
    domain.mesh.geometry.x[:, 0] += 1
    assert ritz_error(domain, supports={"axis": (0, None)}) < 1e-9


def test_ritz_projection_in_a_random_medium_does_not_depend_on_the_batch():
    mesh = box("quadrilateral", 2)
    shear = 0.05 * ufl.exp(sewave.RandomField(mesh, sewave.SquaredExponential(1.0), modes=2) / 2)
    options = dict(drift=None, diffusion=None, projection="ritz", clamped=False, spectral=True)
    problem = wave(mesh, sewave.Material(0.1, shear), degree=2, **options)
    run = dict(scheme=sewave.Verlet(), receivers=[[0.2, 0.3]])
    alone = sewave.solve(problem, sewave.BrownianPath.draw(0.1, 2, index=1), **run).traces
    assert distance(sewave.monte_carlo(problem, 0.1, 2, 2, **run).traces.kept[1], alone) < 1e-9


def test_a_solutions_stress_is_that_of_its_own_random_medium():
    mesh = box(n=2)
    shear = 0.05 * ufl.exp(sewave.RandomField(mesh, sewave.SquaredExponential(1.0), modes=2))
    problem = wave(mesh, sewave.Material(0.1, shear))

    def work(u, v):
        return ufl.inner(problem.stress(u), ufl.grad(u)) * ufl.dx

    estimate = sewave.monte_carlo(problem, PATH.T, PATH.steps, 1, observables={"work": work})
    after = fem.assemble_scalar(fem.form(work(sewave.solve(problem, PATH).u, None)))
    assert after == pytest.approx(estimate.mean["work"][-1])
    with pytest.warns(UserWarning, match="random fields as zero"):
        problem.stress(estimate.field("u").mean)


def test_a_jump_in_x_is_warned_of_on_spectral_elements():
    mesh = box("quadrilateral", 2)
    shear = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0, 1.0, 9.0)
    with pytest.warns(UserWarning, match="regions"):
        sewave.Problem(mesh, sewave.Material(1.0, shear), spectral=True)


@pytest.mark.slow
def test_bodies_and_submeshes_on_a_spread_mesh(mpirun):
    source = """
        import numpy as np, sewave
        from problems import box, wave
        from sewave._mesh.bodies import all_held
        from test_terms import ritz_error, two_bodies
        assert ritz_error(two_bodies(MPI.COMM_WORLD), clamped=1) < 1e-9
        energies = [
            sewave.monte_carlo(
                wave(two_bodies(comm), clamped=1), 1.0, 2, 2, ranks_per_sample=comm.size
            ).mean["energy"]
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        ]
        assert np.allclose(*energies, rtol=1e-8)
        problem = wave(box(n=8, comm=MPI.COMM_WORLD))
        x = problem.space.tabulate_dof_coordinates()[: problem.space.dofmap.index_map.size_local]
        corner = np.flatnonzero(x[:, 0] + x[:, 1] < -1.7)
        assert all_held(problem.space, np.r_[2 * corner, 2 * corner + 1])
        assert not all_held(problem.space, 2 * corner)
        """
    mpirun(3, source)


@pytest.mark.slow
@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="only MPICH has so few to count")
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_sweep_that_keeps_its_results_takes_no_more_communicators(ranks, mpirun):
    source = """
        import contextlib, gc, sewave
        from problems import box, wave
        mesh, path, kept = box(n=2, comm=MPI.COMM_WORLD), sewave.BrownianPath.draw(1.0, 1), []

        def left_after(runs):
            for k in range(runs):
                problem = wave(mesh, sewave.Material(1.0 + k, 1.0))
                estimate = sewave.monte_carlo(problem, 1.0, 1, 2, ranks_per_sample=mesh.comm.size)
                kept.extend([problem, estimate, estimate.field("u"), sewave.solve(problem, path)])
            gc.collect()
            taken = []
            with contextlib.suppress(MPI.Exception):
                while True:
                    taken.append(MPI.COMM_SELF.Dup())
            return len([comm.Free() for comm in taken])

        assert left_after(2) <= left_after(3)
        """
    mpirun(ranks, source)


def gradient_noise(cells):
    mesh = box(n=cells)
    x, y = ufl.SpatialCoordinate(mesh)
    b = (ufl.cos(ufl.pi * x / 2) * ufl.cos(ufl.pi * y / 2)) ** 4
    return wave(
        mesh,
        drift=None,
        diffusion=lambda u, t: [ufl.sin(10 * u[0].dx(0)), ufl.sin(10 * u[1].dx(1))],
        u0=[b, b * ufl.sin(ufl.pi * x)],
        v0=[b * ufl.sin(ufl.pi * y), -b],
    )


@pytest.mark.parametrize("scheme", [sewave.FengLiVo(), sewave.Trapezoid()])
def test_noise_in_the_gradient_warns_of_its_step_limit_and_the_advice_holds(
    scheme, recwarn, tmp_path
):
    def energy(steps):
        options = dict(scheme=scheme, checkpoint=tmp_path / str(steps))
        return sewave.monte_carlo(gradient_noise(16), 2.0, steps, 4, **options).mean["energy"]

    for _ in ("run", "resumed"):
        with pytest.warns(RuntimeWarning, match=r"D_uG\[v\] dZ has outgrown") as caught:
            assert energy(8).max() > 8.5  # Itô's formula allows the start plus T times the area
    advice = str(caught[0].message)
    recwarn.clear()
    assert energy(int(advice.split("Take about ")[1].split()[0])).max() < 8.5
    assert not [each for each in recwarn if "D_uG" in str(each.message)]
