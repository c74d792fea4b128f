"""Masses, springs, reactions and the static start, on every system."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import distance
from problems.parts import G, brick, line

import sewave
from sewave import Mass, Modal, Reaction, Spring

STEEL = sewave.Material.from_young(210e9, 0.3, 7850, rayleigh=(3.0, 1e-6))
SYSTEMS = {
    "assembled": {},
    "spectral": {"spectral": True},
    "modal": {"basis": Modal(count=12, damping=0.02)},
}


@pytest.mark.parametrize("spectral", [False, True])
@pytest.mark.parametrize("ends", [(0.0, 2.0), ("left", "right")])
def test_a_rod_on_a_spring_with_a_mass_has_its_exact_frequencies(ends, spectral):
    problem = sewave.Problem(
        line(2.0, 20),
        sewave.Material(0, 210e9, 7850),
        scalar=True,
        degree=3,
        spectral=spectral,
        clamped=False,
        attachments=[Spring(ends[0], 5e10), Mass(ends[1], 4000)],
    )
    modes = sewave.natural_modes(problem, 61)
    print("rod:", modes.frequencies[:3])
    assert modes.frequencies[:3] == pytest.approx([231.065, 1115.825, 2233.349], rel=1e-5)
    assert modes.mass == pytest.approx(19700)
    assert modes.effective_masses.sum() == pytest.approx(19700)


def test_eight_masses_have_their_computed_response():
    force = sewave.RandomSignal([(3, 1.0), (13, 1.0)])
    problem = sewave.Problem(
        line(9.0, 9),
        sewave.Material(0, 1e5, 1e-6, rayleigh=(0, 5e-4)),
        scalar=True,
        attachments=[Mass(float(k), 10.0) for k in range(1, 9)],
        forces=[sewave.PointForce(4.0, 1.0, force)],
    )
    response = sewave.stationary_response(problem, receivers=[[4.0]])
    psd = response.psd["u"][:, 0]
    print("eight masses:", response.rms["u"], response.crossing_rate["u"])
    assert response.rms["u"] == pytest.approx(0.39809e-3, rel=1e-3)
    assert response.crossing_rate["u"] == pytest.approx(5.513, rel=1e-3)
    assert psd.max() == pytest.approx(1.059e-6, rel=3e-3)
    assert response.frequencies[psd.argmax()] == pytest.approx(5.526, rel=1e-3)


def loaded(comm=MPI.COMM_SELF, **options):
    """A shaken cantilever under gravity, with a mass between nodes and one on a side."""
    defaults = dict(
        degree=2,
        clamped="left",
        drift=lambda u, t: [0, -7850 * G],
        attachments=[Mass([0.73, 0.031], 20.0), Mass("top", 5.0)],
        u0="static",
    )
    return sewave.Problem(brick([1, 0.1], [10, 2], comm=comm), STEEL, **defaults | options)


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_static_start_stays_put_and_its_reactions_carry_the_weight(system):
    problem = loaded(drift=None, base_acceleration=[0, G], **SYSTEMS[system])
    wanted = {"force": Reaction("left"), "moment": Reaction("left", about=[0, 0])}
    run = sewave.solve(problem, T=0.01, steps=10, receivers=[[1, 0.05]], quantities=wanted)
    assert distance(run.traces, run.traces[:1]) < 1e-7
    weight, moment = G * (785 + 25), G * (790 * 0.5 + 20 * 0.73)
    assert run.quantities["force"].shape == (11, 1, 2)
    assert distance(run.quantities["force"], [0, weight]) < 1e-7
    assert run.quantities["moment"].ravel() == pytest.approx(moment, rel=1e-7)


def test_a_sudden_weight_doubles_the_static_deflection():
    tip = dict(T=0.02, steps=400, scheme=sewave.Trapezoid(), receivers=[[1, 0.05]])
    static, sudden = (sewave.solve(loaded(u0=u0), **tip).traces[:, 0, 1] for u0 in ("static", None))
    assert sudden.min() / static[0] == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_reaction_balances_the_momentum_and_the_load(system):
    rod = sewave.Problem(
        line(1.0, 10),
        sewave.Material(0, 1, 2.0, rayleigh=(0, 0.01)),
        scalar=True,
        degree=2,
        clamped="left",
        tractions={"right": sewave.Ricker(0.5)},
        attachments=[Mass(0.53, 0.7)],
        **SYSTEMS[system],
    )
    nodes = np.linspace(0, 1, 21)
    simpson = np.r_[1, np.tile([4, 2], 10)[:-1], 1] / 60
    run = sewave.solve(
        rod, T=6.0, steps=200, receivers=np.r_[nodes, 0.53][:, None],
        quantities={"a": lambda u, v, a: a, "R": Reaction("left")},
    )  # fmt: skip
    inertia = run.quantities["a"] @ np.r_[2 * simpson, 0.7]
    assert distance(run.quantities["R"][:, 0] + sewave.Ricker(0.5)(run.times), inertia) < 1e-4


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("scheme", [sewave.Trapezoid(), sewave.Verlet()], ids=repr)
def test_a_mass_on_mounts_rings_at_its_own_frequency_and_decay(system, scheme):
    options = {**SYSTEMS[system], **({"basis": Modal(count=3)} if system == "modal" else {})}
    problem = sewave.Problem(
        brick([1, 1], [1, 1]),
        sewave.Material(2e4, 2e4, 2.0),
        clamped=False,
        attachments=[Mass([0.5, 0.5], 3.0), Spring("bottom", (0, 20.0), damping=(0, 1.0))],
        v0=[0, 1.0],
        **options,
    )
    run = sewave.solve(problem, T=3.0, steps=1500, scheme=scheme, receivers=[[0.5, 0.5]])
    omega = np.sqrt(4 - 0.01)
    exact = np.exp(-0.1 * run.times) * np.sin(omega * run.times) / omega
    assert distance(run.traces[:, 0, 1], exact) < 2e-3
    assert run.energy[0] == pytest.approx(2.5)


def test_shared_corners_are_counted_once():
    problem = sewave.Problem(
        brick([1, 1], [3, 3]),
        sewave.Material(1, 1),
        clamped=["left", "bottom"],
        supports={"right": "roller"},
        drift=lambda u, t: [2.0, -1.0],
        u0="static",
    )
    wanted = {side: Reaction(side) for side in ("left", "bottom", "right")}
    found = sewave.solve(problem, T=1.0, steps=1, quantities=wanted).quantities
    assert sum(found.values())[0, 0] == pytest.approx([-2, 1])
    assert found["right"][0, 0, 1] == 0


@pytest.mark.slow
def test_a_spread_mesh_gives_the_serial_reactions_and_resumes(mpirun, tmp_path):
    mpirun(
        2,
        f"""
        from test_attachments import *
        table = sewave.RandomSignal([(20, 1.0), (200, 1.0)])
        for name, system in SYSTEMS.items():
            def run(mesh, samples, **options):
                problem = loaded(mesh, base_acceleration=lambda t: [0, table(t)], **system)
                wanted = dict(quantities={{"M": Reaction("left", about=[0, 0])}}, **options)
                estimate = sewave.monte_carlo(problem, 0.01, 20, samples, **wanted)
                assert "'M'" in repr(estimate) or "M " in repr(estimate)
                return estimate.quantities["M"].kept
            folder = {str(tmp_path)!r} + "/" + name
            run(MPI.COMM_WORLD, 2, ranks_per_sample=2, checkpoint=folder)
            resumed = run(MPI.COMM_SELF, 4, checkpoint=folder)
            assert distance(resumed, run(MPI.COMM_SELF, 4, comm=MPI.COMM_SELF)) < 1e-6
        """,
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mass([0, 0], -1.0), "must not be negative"),
        (lambda: Spring("top", (1, -1)), "must not be negative"),
        (lambda: Spring("top", 1, damping=np.nan), "finite"),
        (lambda: loaded(attachments=[Mass([2, 0], 1.0)]), "outside the mesh"),
        (lambda: loaded(attachments=[Spring("top", (1, 2, 3))]), "one number or 2"),
        (lambda: loaded(attachments=[("top", 1.0)]), "Mass or Spring"),
        (lambda: loaded(u0="rest"), "'static'"),
        (lambda: sewave.solve(loaded(clamped=False), T=1.0, steps=1), "body that is held"),
        (
            lambda: sewave.solve(loaded(supports={"top": "roller"}, clamped=False), T=1.0, steps=1),
            "body that is held",
        ),
        (
            lambda: sewave.solve(loaded(), T=1.0, steps=1, quantities={"R": Reaction("right")}),
            "neither clamped nor supported",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("system", SYSTEMS)
def test_attachments_on_several_sides_add_up_even_where_they_overlap(system):
    mounts = [Spring("left", 300.0, 2.0), Spring("right", 200.0), Spring("right", 100.0, 2.0)]
    masses = [Mass("left", 1.0), Mass("right", 1.0)]
    rigid = sewave.Material(1e9, 1e9, 4.0)
    problem = sewave.Problem(
        brick([1, 1], [2, 2]),
        rigid,
        clamped=False,
        attachments=mounts + masses,
        v0=[1.0, 0.0],
        **SYSTEMS[system] | ({"basis": Modal(count=3)} if system == "modal" else {}),
    )
    run = sewave.solve(problem, T=1.0, steps=500, scheme=sewave.Trapezoid(), receivers=[[0, 0]])
    decay = 4.0 / (2 * 6.0)
    omega = np.sqrt(600.0 / 6.0 - decay**2)
    exact = np.exp(-decay * run.times) * np.sin(omega * run.times) / omega
    assert distance(run.traces[:, 0, 0], exact) < 1e-3


def test_a_static_start_on_a_nonlinear_bed_alone_is_refused():
    bed = dict(clamped=False, drift=lambda u, t: 2 - u - u**3, u0="static")
    problem = sewave.Problem(line(), sewave.Material(0, 1), scalar=True, **bed)
    with pytest.raises(ValueError, match="nonlinear drift does not count"):
        sewave.solve(problem, T=1.0, steps=2)


def test_a_viscous_extra_stress_beside_a_moving_support_has_no_reaction():
    terms = dict(supports={"left": lambda t: t**3}, extra_stress=lambda u, v, t: ufl.grad(v))
    problem = sewave.Problem(line(), sewave.Material(0, 1), scalar=True, **terms)
    with pytest.raises(ValueError, match="state it as rayleigh="):
        sewave.solve(problem, T=1.0, steps=4, quantities={"root": Reaction("left")})
