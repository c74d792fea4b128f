"""The modal basis, and its exponential step."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import ufl
from dolfinx import fem
from problems import distance
from problems.beams import steel
from problems.parts import ROD_OUTPUTS, G, brick, cubic_plate, line, one_mass, shaken_rod

import sewave
from sewave import Modal
from sewave._model.equation import Equation
from sewave._model.operator_terms import OperatorTerm
from sewave._systems.modal import projection

pytestmark = pytest.mark.filterwarnings("error::sewave.SewaveWarning")


def test_a_shaken_rod_has_its_computed_response_in_spectra_and_in_samples():
    problem, _ = shaken_rod(basis=Modal(up_to=3000.0, damping=0.02))
    response = sewave.stationary_response(problem, **ROD_OUTPUTS)
    expected = {"g": 32.840, "u": 97.70e-6, "root": 2.20e6}
    print("rod:", {name: response.rms[name] for name in expected})
    for name, value in expected.items():
        assert response.rms[name] == pytest.approx(value, rel=3e-3)
    late = {
        "g": lambda run: np.mean(run.quantities["g"][6000:] ** 2),
        "u": lambda run: np.mean(run.traces[6000:] ** 2),
        "root": lambda run: np.mean(run.quantities["root"][6000:] ** 2),
    }
    estimate = sewave.monte_carlo(problem, 0.25, 10_000, 256, outputs=late, **ROD_OUTPUTS)
    for name, squares in estimate.outputs.items():
        stderr = squares.std() / 16
        assert abs(squares.mean() - expected[name] ** 2) < 3 * stderr + 0.005 * squares.mean()


@pytest.mark.parametrize("basis", [None, Modal(up_to=3000.0)])
def test_the_transfer_function_of_a_damped_rod_is_the_exact_one(basis, tmp_path):
    problem, table = shaken_rod(beta=1e-5, basis=basis)
    with pytest.warns(RuntimeWarning, match="miss the peak"):
        response = sewave.stationary_response(problem, [10.0, 250.0], **ROD_OUTPUTS)
    response.save(tmp_path / "rod.h5")
    for each in response, sewave.load(tmp_path / "rod.h5"):
        outside, gain = each.transfer(table)["g"][:, 0]
        assert np.isnan(outside)
        print("transfer:", abs(gain), np.degrees(np.angle(gain)))
        assert abs(gain) == pytest.approx(32.346, rel=1e-3)
        assert np.degrees(np.angle(gain)) == pytest.approx(-23.06, abs=0.03)
    k = 2 * np.pi * 250 / np.sqrt(70e9 * (1 + 2j * np.pi * 250e-5) / 2700)
    exact = 2700 * G * np.tan(5 * k) / k
    assert response.transfer(table)["root"][1, 0] == pytest.approx(exact, rel=1e-3)
    with pytest.raises(ValueError, match="not among the loads"):
        response.transfer(sewave.RandomSignal([(20, 0.04), (2000, 0.04)]))


@pytest.mark.slow
def test_nafems_13t():
    domain = brick([5, 5, 0.05], [8, 8, 1])  # a quarter
    sides = {"left": (None, 0, 0), "bottom": (0, None, 0), "right": "roller", "top": "roller"}
    problem = sewave.Problem(
        domain,
        sewave.Material.from_young(200e9, 0.3, 8000),
        degree=3,
        supports=sides,
        tractions={"front": [0, 0, -100.0]},
        basis=Modal(count=10, damping=0.02),
    )
    run = sewave.solve(problem, T=0.3, steps=600, receivers=[[5, 5, 0.025]])
    deflection = -run.traces[:, 0, 2]
    print("13T:", deflection.max(), run.times[deflection.argmax()])
    assert deflection.max() == pytest.approx(3.449e-3, rel=0.01)
    assert run.times[deflection.argmax()] == pytest.approx(0.2104, rel=0.01)
    assert deflection.max() == pytest.approx(3.523e-3, rel=0.025)


def test_nafems_5h():
    force = sewave.RandomSignal([(30, 1.0), (60, 1.0)])
    problem = sewave.Problem(
        brick([5, 2], [10, 4]),
        steel(),
        degree=2,
        supports={"left": (None, 0), "right": (0, None)},
        drift=lambda u, t: [0, 2.5e5 * force(t)],
        basis=Modal(up_to=100.0, damping=0.02),
    )
    bending = {"s": lambda u, v, a: problem.stress(u)[0, 0]}
    response = sewave.stationary_response(problem, receivers=[[5, 1], [5, 2]], quantities=bending)
    transfer = response.transfer(force)
    deflection, stress = abs(transfer["u"][:, 0, 1]), abs(transfer["s"][:, 1])
    print("5H:", deflection.max(), stress.max(), response.frequencies[deflection.argmax()])
    assert response.frequencies[deflection.argmax()] == pytest.approx(42.65, rel=0.005)
    assert deflection.max() == pytest.approx(13.45e-3, rel=0.01)
    # Beam theory takes the stress as straight across the depth. A solid converges to 245.7 MPa.
    assert stress.max() == pytest.approx(241.9e6, rel=0.02)


def bar(basis, comm=MPI.COMM_SELF, **terms):
    defaults = dict(scalar=True, degree=2, supports={"left": 0.0}, basis=basis)
    material = sewave.Material(0, 1, rayleigh=(0.1, 0.002))
    return sewave.Problem(line(1.0, 6, comm), material, **defaults | terms)


RISE = sewave.Ricker(0.6)
CASES = {
    "noise": dict(diffusion=lambda u, t: ufl.cos(u) + t, drift=lambda u, t: -2 * u),
    "cubic drift": dict(drift=lambda u, t: -30 * u**3 + RISE(t), v0=lambda x: x[0]),
    "stiff drift": dict(drift=lambda u, t: -1e5 * u**3 + 9 * RISE(t)),
    "dashpot": dict(absorbing="right", forces=[sewave.PointForce(0.4, 1, RISE)]),
    "moving support": dict(supports={"left": lambda t: 0.1 + RISE(t), "right": lambda t: t}),
    "free": dict(supports={}, tractions={"right": RISE}, base_acceleration=RISE),
}
RECORDED = dict(receivers=[[0.45]], quantities={"s": lambda u, v, a: u.dx(0)})


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("scheme", [sewave.FengLiVo(), sewave.CrankNicolson()], ids=repr)
def test_with_every_mode_a_scheme_gives_the_full_models_numbers(case, scheme):
    full, modal = (
        sewave.solve(bar(basis, **CASES[case]), T=4.0, steps=50, scheme=scheme, **RECORDED)
        for basis in (None, Modal())
    )
    assert modal.backend == "modal"
    for name in ("u", "v", "energy", "traces"):
        assert distance(getattr(modal, name), getattr(full, name)) < 1e-7
    assert distance(modal.quantities["s"], full.quantities["s"]) < 1e-7


@pytest.mark.parametrize("case", CASES)
def test_the_exponential_step_converges_to_the_full_model(case):
    path = sewave.BrownianPath.draw(4.0, 3200)
    full = sewave.solve(bar(None, **CASES[case]), path, sewave.Trapezoid(), **RECORDED)
    errors = []
    for factor in (16, 4):
        modal = sewave.solve(bar(Modal(), **CASES[case]), path.coarsen(factor), **RECORDED)
        errors.append(distance(modal.traces, full.traces[::factor]))
    print(case, errors)
    assert errors[1] < min(errors[0] / 4, 5e-3)


def test_a_few_modes_and_the_static_shapes_give_stresses_and_reactions():
    wanted = dict(
        receivers=[[0.45]], quantities={**RECORDED["quantities"], "R": sewave.Reaction("left")}
    )
    terms = dict(supports={"left": lambda t: RISE(t) / 9}, forces=[sewave.PointForce(0.5, 1, RISE)])
    full = sewave.solve(bar(None, **terms), T=6.0, steps=3000, scheme=sewave.Trapezoid(), **wanted)
    modal = sewave.solve(bar(Modal(count=5), **terms), T=6.0, steps=600, **wanted)
    for name in ("s", "R"):
        assert distance(modal.quantities[name], full.quantities[name][::5]) < 3e-3


@pytest.mark.parametrize("damping", [0.0, 0.3, 2.0, 50.0])
@pytest.mark.parametrize("stiffness", [0.0, 1.0, 1e4])
def test_the_step_is_exact_for_a_straight_load(stiffness, damping):
    problem = one_mass(
        drift=lambda u, v, t: 2 + t - stiffness * u - damping * v, u0=1.0, basis=Modal(count=1)
    )
    one, many = (sewave.solve(problem, T=3.0, steps=steps) for steps in (2, 64))
    A = np.zeros((4, 4))
    A[0, 1], A[1], A[2, 3] = 1, [-stiffness, -damping, 1, 0], 1
    exact = scipy.linalg.expm(3 * A) @ [1, 0, 2, 1]
    assert one.u.x.array == pytest.approx(exact[0], rel=1e-8)
    assert many.v.x.array == pytest.approx(exact[1], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("tau", [0.3, 10.0])
def test_a_mode_has_its_exact_variance_at_any_step(tau):
    problem = one_mass(
        drift=lambda u, t: -u, diffusion=lambda u, t: 1.0, basis=Modal(count=1, damping=0.1)
    )
    traces = sewave.monte_carlo(problem, 60.0, round(60 / tau), 16384, receivers=[[0.5]]).traces
    assert abs(traces.variance[-1] - 2.5) < 3.5 * traces.variance_stderr[-1] < 0.1
    assert sewave.stationary_response(problem, receivers=[[0.5]]).rms["u"] ** 2 == pytest.approx(
        2.5
    )


def test_additive_noise_has_order_two_and_the_limit_of_the_trapezoid_rule():
    problem = bar(Modal(count=2), diffusion=lambda u, t: 1.0)
    study = sewave.time_convergence(
        problem, 1.0, [32, 64, 128], 4096, 64, reference_scheme=sewave.Trapezoid()
    )
    assert [study.fitted["u_l2"], study.fitted["v_l2"]] == pytest.approx([2, 2], abs=0.15)


def test_the_basis_is_built_once_until_the_data_change(monkeypatch):
    built, project = [], projection._project
    monkeypatch.setattr(projection, "_project", lambda *given: built.append(1) or project(*given))
    domain = line()
    modulus = fem.Constant(domain.mesh, 1.0)
    material = sewave.Material(0, modulus)
    problem = sewave.Problem(
        domain, material, scalar=True, diffusion=lambda u, t: 1.0, basis=Modal(count=3, damping=0.1)
    )
    before = sewave.stationary_response(problem, receivers=[[0.5]]).rms["u"]
    sewave.solve(problem, T=1.0, steps=5)
    sewave.monte_carlo(problem, 1.0, 5, 2)
    assert len(built) == 1
    modulus.value = 16.0
    after = sewave.stationary_response(problem, receivers=[[0.5]]).rms["u"]
    assert after == pytest.approx(before / 8)


def test_one_rank_builds_it_for_all_and_a_checkpoint_knows_it(mpirun, tmp_path):
    mpirun(
        2,
        f"""
        from test_modal import *
        built, project = [], projection._project
        projection._project = lambda *given: built.append(1) or project(*given)
        def run(damping, samples, mesh=MPI.COMM_SELF, **options):
            problem = bar(Modal(count=3, damping=damping), mesh, **CASES["noise"])
            estimate = sewave.monte_carlo(
                problem, 1.0, 10, samples, ranks_per_sample=mesh.size, **options
            )
            return estimate.mean["energy"]
        folder = {str(tmp_path / "kept")!r}
        shared = run(0.02, 40)
        assert MPI.COMM_WORLD.allreduce(len(built)) == 1
        run(0.02, 10, MPI.COMM_WORLD, checkpoint=folder)
        assert distance(run(lambda hertz: 0.02, 40, checkpoint=folder), shared) < 1e-8
        with pytest.raises(ValueError, match="differs in: basis"):
            run(0.03, 40, checkpoint=folder)
        """,
    )


def test_the_studies_take_it_and_the_check_reports_the_cut_off(capsys):
    def kicked(cells, count):
        x = ufl.SpatialCoordinate((domain := line(1.0, cells)).mesh)[0]
        return sewave.Problem(
            domain, sewave.Material(0, 1), scalar=True, degree=2, basis=Modal(count=count),
            diffusion=lambda u, t: sum(ufl.sin(k * np.pi * x) for k in (1, 2, 3)),
        )  # fmt: skip

    assert sewave.check_resolution(kicked(12, 1), 1.0, 50, receivers=[[0.3]]).refine == ("basis",)
    assert "higher cut-off" in capsys.readouterr().out
    assert sewave.check_resolution(kicked(12, 4), 1.0, 50, receivers=[[0.3]]).refine == ()
    study = sewave.space_convergence([kicked(n, 4) for n in (8, 16, 32)], 1.0, 20, 8, at="end")
    assert study.fitted["u_h1"] == pytest.approx(2, abs=0.2)


def test_doubtful_settings_draw_warnings():
    low, _ = shaken_rod(basis=Modal(up_to=1000.0, damping=0.02))
    with pytest.warns(RuntimeWarning, match="ends at 1000 Hz, inside the band"):
        sewave.stationary_response(low)
    with pytest.warns(RuntimeWarning, match="ends at 1000 Hz, inside the band"):
        sewave.solve(low, T=0.01, steps=400)
    with pytest.warns(RuntimeWarning, match="loses 43% of its amplitude"):
        sewave.solve(shaken_rod(basis=Modal(up_to=3000.0))[0], T=0.01, steps=50)
    with pytest.warns(RuntimeWarning, match="misses .* of u0 or v0"):
        sewave.solve(bar(Modal(count=1), u0=lambda x: np.sin(9 * x[0])), T=1.0, steps=2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Modal(count=3, damping=2), "for 2 %, pass 0.02"),
        (lambda: Modal(count=3, damping=-0.1), "not be negative"),
        (lambda: Modal(up_to=10.0, count=3), "not both"),
        (lambda: bar(3), "sewave.Modal"),
        (lambda: sewave.solve(bar(Modal(damping=lambda f: 2.0)), T=1.0, steps=1), "pass 0.02"),
        (lambda: sewave.solve(bar(None), T=1.0, steps=1, scheme=sewave.Exponential()), "basis="),
        (
            lambda: sewave.solve(bar(Modal(), drift=lambda u, v, t: -(v**3)), T=1.0, steps=1),
            "Exponential cannot take",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_random_material_is_refused():
    domain = line()
    field = sewave.RandomField(domain, sewave.SquaredExponential(0.5))
    problem = sewave.Problem(domain, sewave.Material(0, ufl.exp(field)), scalar=True, basis=Modal())
    with pytest.raises(ValueError, match="each sample its own modes"):
        sewave.monte_carlo(problem, 1.0, 2, 2)


@pytest.mark.parametrize("system", [{}, {"spectral": True}, {"basis": Modal(count=2)}])
@pytest.mark.parametrize("backend", ["ensemble", "dolfinx"])
def test_every_system_refuses_a_term_that_it_does_not_know(system, backend, monkeypatch):
    @dataclasses.dataclass(frozen=True, eq=False)
    class Friction(OperatorTerm):
        pass

    problem, known = bar(**{"basis": None, **system}), Equation.operators.func
    terms = property(lambda self: (*known(self), Friction("damping")))
    monkeypatch.setattr(Equation, "operators", terms)
    with pytest.raises(NotImplementedError, match="do not know the term Friction of the damping"):
        sewave.solve(problem, T=1.0, steps=2, backend=backend)


def test_a_few_points_integrate_a_cubic_drift():
    tip = dict(receivers=[[0.3, 0.15, 0.002]])
    problem = cubic_plate((10, 5, 1), quadrature_degree=6, basis=Modal(up_to=600.0))
    estimate = sewave.monte_carlo(problem, 0.06, 600, 16, seed=3, **tip)
    exact = sewave.solve(problem, T=0.06, steps=600, seed=3, index=5, **tip).traces
    points, _, full, _ = estimate.settings["cubature"].split()
    print(estimate.settings["cubature"], distance(estimate.traces.kept[5], exact))
    assert int(points) < int(full) / 10
    assert 0 < distance(estimate.traces.kept[5], exact) < 0.01


def test_a_cubature_that_a_run_outgrows_is_reported():
    domain = brick([1, 1], [16, 16])
    rare = sewave.RandomData(lambda x, rng: 20 * (rng.random() < 0.02) + 0 * x[0])  # in no pilot
    problem = sewave.Problem(
        domain,
        sewave.Material(0, 1),
        scalar=True,
        degree=2,
        basis=Modal(count=4),
        drift=lambda u, t: ufl.sin(9 * t) - u**3 - 100 * ufl.max_value(u - 0.8, 0),
        v0=rare,
    )
    with pytest.warns(RuntimeWarning) as caught:
        sewave.monte_carlo(problem, 1.0, 20, 256)
    assert any("integrated at a few points" in str(each.message) for each in caught)


def rod(cells=10, **terms):
    return sewave.Problem(line(1.0, cells), sewave.Material(0, 1), scalar=True, **terms)


def test_a_thermal_stress_has_its_static_shape():
    heat = dict(extra_stress=lambda u, t: ufl.as_vector([-1 - t / 1e3]), u0="static")
    problem = rod(clamped="left", basis=Modal(count=1), **heat)
    run = sewave.solve(problem, T=1.0, steps=10, receivers=[[0.3], [1.0]])
    assert run.traces[0, :, 0] == pytest.approx([0.3, 1.0], rel=1e-6)


def test_a_strong_dashpot_has_its_static_shape():
    signal = sewave.RandomSignal([(0.1, 1.0), (0.6, 1.0)])
    terms = dict(drift=lambda u, t: signal(t), attachments=[sewave.Spring(0.6, 0.0, 20.0)])
    root = {"quantities": {"root": sewave.Reaction("left")}}
    full, modal = (
        sewave.stationary_response(rod(20, clamped="left", basis=basis, **terms), **root).rms
        for basis in (None, Modal(up_to=1.5))
    )
    assert modal["root"] == pytest.approx(full["root"], rel=0.01)


def test_the_reaction_carries_a_load_that_travels():
    domain = line(1.0, 40)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    problem = sewave.Problem(
        domain,
        sewave.Material(0, 1),
        scalar=True,
        clamped="left",
        drift=lambda u, t: ufl.exp(-(((x - 0.2 - t / 100) / 0.05) ** 2)),
        u0="static",
        basis=Modal(count=2),
    )
    run = sewave.solve(problem, T=1.0, steps=10, quantities={"root": sewave.Reaction("left")})
    assert run.quantities["root"][0] == pytest.approx(-0.05 * np.sqrt(np.pi), rel=1e-4)


def test_modal_damping_counts_the_slope_of_a_nonlinear_drift():
    bed = dict(drift=lambda u, t: -100 * u - 1e-6 * u**3, v0=10.0)
    problem = rod(clamped=False, basis=Modal(count=2, damping=0.05), **bed)
    run = sewave.solve(problem, T=3.0, steps=3000, receivers=[[1.0]])
    omega = 10 * np.sqrt(1 - 0.05**2)
    exact = 10 / omega * np.exp(-0.5 * run.times) * np.sin(omega * run.times)
    assert distance(run.traces[:, 0, 0], exact) < 1e-3


@pytest.mark.parametrize(
    "terms",
    [
        dict(drift=lambda u, v, t: -0.05 * v**3, v0=lambda x: np.sin(np.pi * x[0] / 2)),
        dict(drift=lambda u, t: 100 + ufl.sin(t) - 1e-6 * u**3, u0="static"),
    ],
    ids=["drag", "preload"],
)
def test_a_cubature_loses_no_force_that_is_small_beside_the_elastic_one(terms):
    problem = rod(700, clamped="left", basis=Modal(count=4), **terms)
    run = dict(T=20.0, steps=200, scheme=sewave.Trapezoid(), receivers=[[1.0]])
    sampled = sewave.monte_carlo(problem, samples=2, **run).traces.mean
    exact = sewave.solve(problem, **run).traces
    assert abs(sampled - exact).max() < 1e-4 * exact.std()
