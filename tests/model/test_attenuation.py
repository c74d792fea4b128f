"""Constant Q, in time and in frequency."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.special
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st
from problems import distance
from problems.parts import brick, line

import sewave
from sewave import Attenuation
from sewave._model.attenuation import fit

pytestmark = pytest.mark.filterwarnings("error::sewave.SewaveWarning")
PULSE = sewave.Ricker(10.0, 0.15)


def speeds(omega, speed, Q, at=10.0):
    """Kjartansson's complex speed, whose phase speed at `at` Hz is the given one."""
    gamma = np.arctan(1 / Q) / np.pi
    return speed * np.cos(np.pi * gamma / 2) * (1j * omega / (2 * np.pi * at)) ** gamma


def filtered(times, transfer):
    """The response to the pulse, given that to a harmonic."""
    count = 16 * len(times)
    omega = 2 * np.pi * np.fft.rfftfreq(count, times[1])[1:]
    spectrum = np.fft.rfft(PULSE(times[1] * np.arange(count)))
    return np.fft.irfft(np.r_[0, spectrum[1:] * transfer(omega)], count)[: len(times)]


@pytest.mark.parametrize(
    ("scheme", "steps", "spectral"),
    [
        (sewave.LaxWendroff(), 1000, True),
        (sewave.Verlet(), 4000, True),
        (sewave.Trapezoid(), 6000, False),
        (sewave.FengLiVo(), 9000, False),
    ],
    ids=repr,
)
def test_a_pulse_in_a_rod_follows_kjartanssons_law(scheme, steps, spectral):
    material = sewave.Material(0, 2e9, 2000, attenuation=Attenuation(30, band=(1, 100), at=10.0))
    problem = sewave.Problem(
        line(1500.0, 60),
        material,
        scalar=True,
        degree=4,
        spectral=spectral,
        supports={"left": PULSE},
    )
    run = sewave.solve(problem, T=1.5, steps=steps, scheme=scheme, receivers=[[1000.0]])
    found = run.traces.ravel()
    exact = filtered(run.times, lambda w: np.exp(-1j * w * 1000 / speeds(w, 1000, 30)))
    print("Q in 1D:", scheme, found.max(), run.times[found.argmax()], distance(found, exact))
    assert found.max() == pytest.approx(0.3335, rel=0.01)
    assert run.times[found.argmax()] == pytest.approx(1.1482, abs=1e-3)
    assert distance(found, exact) < 0.02


def test_a_point_force_in_a_plane_follows_it_with_two_qs():
    vp, vs, density, (x, z) = 2000.0, 1100.0, 2000.0, (300.0, 400.0)
    loss = Attenuation((40, 20), band=(1, 100), at=10.0)
    mesh = dmesh.create_rectangle(
        MPI.COMM_SELF, [[-700, -650], [1000, 1050]], [50, 50], dmesh.CellType.quadrilateral
    )
    problem = sewave.Problem(
        mesh,
        sewave.Material.from_speeds(vp, vs, density, attenuation=loss),
        degree=4,
        spectral=True,
        absorbing=True,
        forces=[sewave.PointForce([0, 0], [0, 1], PULSE)],
    )
    run = sewave.solve(problem, T=0.8, steps=400, scheme=sewave.LaxWendroff(), receivers=[[x, z]])

    def green(omega, i):
        r, along = np.hypot(x, z), np.array([x, z]) / np.hypot(x, z)
        kp, ks = omega / speeds(omega, vp, 40), omega / speeds(omega, vs, 20)
        H = scipy.special.hankel2
        near = (ks * H(1, ks * r) - kp * H(1, kp * r)) / r
        far = ks**2 * H(2, ks * r) - kp**2 * H(2, kp * r)
        own = (ks**2 * H(0, ks * r) - near) * (i == 1) + along[i] * along[1] * far
        return own / (4j * density * omega**2)

    exact = np.transpose([filtered(run.times, lambda w, i=i: green(w, i)) for i in (0, 1)])
    print("Q in 2D:", distance(run.traces[:, 0], exact))
    assert distance(run.traces[:, 0], exact) < 0.02


def layered(comm=MPI.COMM_SELF, **options):
    """Soft lossy soil on a stiffer, less lossy one, whose base moves at random."""
    mesh = dmesh.create_interval(comm, 12, [0, 60])
    domain = sewave.Domain(
        mesh,
        regions={"soft": lambda x: x[0] > 29.9, "stiff": lambda x: x[0] < 30.1},
        boundaries={"base": lambda x: x[0] < 1e-9},
    )
    materials = {
        "soft": sewave.Material(0, 1800 * 200.0**2, 1800, attenuation=Attenuation(8, (0.5, 10))),
        "stiff": sewave.Material(0, 2000 * 400.0**2, 2000, attenuation=Attenuation(25, (0.5, 10))),
    }
    return sewave.Problem(domain, materials, scalar=True, degree=2, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "scheme"),
    [
        ({"spectral": True}, sewave.LaxWendroff()),
        ({}, sewave.CrankNicolson()),
        ({"basis": sewave.Modal(up_to=12.0)}, sewave.Trapezoid()),
    ],
    ids=["spectral", "assembled", "modal"],
)
def test_samples_and_spectra_agree(options, scheme):
    motion = sewave.RandomSignal([(0.5, 1.0), (5.0, 1.0)])
    problem = layered(supports={"base": motion}, **options)
    recorded = dict(receivers=[[60.0]], quantities={"R": sewave.Reaction("base")})
    response = sewave.stationary_response(problem, **recorded)
    late = {
        "u": lambda run: np.mean(run.traces[1500:] ** 2),
        "R": lambda run: np.mean(run.quantities["R"][1500:] ** 2),
    }
    estimate = sewave.monte_carlo(problem, 16.0, 3200, 128, scheme=scheme, outputs=late, **recorded)
    for name, squares in estimate.outputs.items():
        assert abs(squares.mean() - response.rms[name] ** 2) < 3.5 * squares.std() / 128**0.5


@pytest.mark.parametrize("uniform", [True, False])
def test_white_noise_has_the_variance_that_its_spectrum_integrates_to(uniform):
    terms = dict(clamped="base", diffusion=lambda u, t: 1.0)
    problem = layered(**terms)
    if uniform:
        material = sewave.Material(0, 1e8, 2000, attenuation=Attenuation(10, (0.3, 30)))
        problem = sewave.Problem(line(60.0), material, scalar=True, **terms | {"clamped": "left"})
    response = sewave.stationary_response(problem, receivers=[[60.0]])
    f, psd = response.frequencies, response.psd["u"][:, 0]
    m0, m2 = (np.diff(f) @ (g[1:] + g[:-1]) / 2 for g in (psd, f**2 * psd))
    assert response.rms["u"] ** 2 == pytest.approx(m0, rel=3e-3)
    assert response.crossing_rate["u"] == pytest.approx(np.sqrt(m2 / m0), rel=1e-2)


def test_a_resonance_is_one_over_q_wide_as_for_a_loss_factor():
    force = sewave.RandomSignal([(5.0, 1.0), (15.0, 1.0)])
    material = sewave.Material(0, 1600.0, attenuation=Attenuation(50, (2, 50), at=10.0))
    problem = sewave.Problem(
        line(), material, scalar=True, degree=2, clamped="left", base_acceleration=force
    )
    response = sewave.stationary_response(problem, receivers=[[1.0]])
    peak = abs(response.transfer(force)["u"]).max()
    assert peak == pytest.approx(4 / np.pi * 50 / (20 * np.pi) ** 2, rel=0.02)


@pytest.mark.parametrize("scheme", [sewave.Verlet(), sewave.LaxWendroff()], ids=repr)
def test_the_stable_step_allows_for_the_unrelaxed_speeds(scheme):
    def block(loss):
        material = sewave.Material.from_speeds(2.0, 1.0, attenuation=loss)
        rough = lambda x: np.sin(300 * x[:2] ** 2)  # noqa: E731
        terms = dict(degree=4, spectral=True, absorbing="top", clamped=False, v0=rough)
        return sewave.Problem(brick([1, 1], [3, 3]), material, projection="interpolate", **terms)

    lossy = block(Attenuation(5, (0.1, 10), at=0.1))
    tau = sewave.stable_step(lossy, scheme)
    assert tau < 0.8 * sewave.stable_step(block(None), scheme)
    energy = sewave.solve(lossy, T=2000 * tau, steps=2000, scheme=scheme).energy
    assert energy[-1] < 1e-2 * energy[0]


def test_a_static_start_does_not_creep():
    problem = layered(clamped="base", drift=lambda u, t: 1e4, u0="static")
    traces = sewave.solve(problem, T=2.0, steps=50, receivers=[[60.0]]).traces
    assert distance(traces, traces[0]) < 1e-9


@pytest.mark.slow
def test_ranks_and_backends_agree_and_a_checkpoint_knows_q(mpirun, tmp_path):
    mpirun(
        2,
        f"""
        from test_attenuation import *
        def run(mesh, Q=(30, 20), spectral=True, **options):
            material = sewave.Material.from_speeds(2.0, 1.0, attenuation=Attenuation(Q, (0.1, 3)))
            problem = sewave.Problem(
                brick([1, 1], [3, 3], comm=mesh), material, degree=3, spectral=spectral,
                absorbing=["top", "right"], diffusion=lambda u, t: [1, 2],
            )
            return sewave.monte_carlo(
                problem, 1.0, 50, 2, scheme=sewave.LaxWendroff(),
                ranks_per_sample=mesh.size, **options
            ).mean["energy"]
        serial, folder = run(MPI.COMM_SELF), {str(tmp_path / "kept")!r}
        assert distance(run(MPI.COMM_WORLD, checkpoint=folder), serial) < 1e-10
        assert distance(run(MPI.COMM_SELF, backend="dolfinx"), serial) < 1e-10
        with pytest.raises(ValueError, match="differs in: material"):
            run(MPI.COMM_SELF, (31, 20), checkpoint=folder)
        """,
    )


@given(st.lists(st.floats(4, 500), min_size=1, max_size=4), st.sampled_from([3.0, 100.0, 1e4]))
def test_the_fit_holds_every_regions_q_and_speed(qualities, ratio):
    losses = [Attenuation(Q, (2.0, 2.0 * ratio), at=5.0) for Q in qualities]
    solids, shares = fit([*losses, None])
    omega = 2 * np.pi * np.r_[5.0, np.geomspace(2.0, 2.0 * ratio, 50)]
    moduli = 1 + shares[:, 1] @ solids.factors(omega)
    assert (moduli[-1] == 1).all()
    for Q, modulus in zip(qualities, moduli, strict=False):
        assert modulus.real / modulus.imag == pytest.approx(Q, rel=0.03)
        assert (modulus[0] ** -0.5).real == pytest.approx(1, abs=1e-3)


def test_the_printout_gives_the_q_that_is_achieved():
    assert "attenuation in soft: Q = 8 (7." in repr(layered(clamped="base"))


def test_every_constructor_takes_it():
    loss, plain = Attenuation(20, (0.1, 1)), sewave.Material.from_young(2.5, 0.25)
    materials = [
        sewave.Material(1, 1, attenuation=loss),
        sewave.Material.from_young(2.5, 0.25, attenuation=loss),
        sewave.Material.from_speeds(3**0.5, 1, attenuation=loss),
        sewave.Material.from_stiffness([[3, 1, 0], [1, 3, 0], [0, 0, 1]], attenuation=loss),
        sewave.Material.orthotropic([2.5] * 3, [0.25] * 3, [1] * 3, attenuation=loss),
    ]
    lossless, first, *others = (
        sewave.solve(sewave.Problem(brick([1, 1], [3, 3]), m, v0=[1, 1]), T=3.0, steps=30).u
        for m in (plain, *materials)
    )
    assert max(distance(each, first) for each in others) < 1e-10
    assert distance(lossless, first) > 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Attenuation(0.02, (1, 10)), "loss factor"),
        (lambda: Attenuation(30, (0, 10)), "above 0"),
        (lambda: Attenuation((1, 2, 3), (1, 10)), r"\(Qp, Qs\)"),
        (lambda: sewave.Material(1, 1, attenuation=30), "sewave.Attenuation"),
        (
            lambda: sewave.Problem(
                brick([1, 1], [1, 1]),
                sewave.Material(1, 1, attenuation=Attenuation((200, 20), (1, 9))),
            ),
            "would gain energy",
        ),
        (
            lambda: sewave.solve(layered(basis=sewave.Modal(count=2)), T=1.0, steps=2),
            "Exponential has no memory",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def lossy_rod(loss, **terms):
    material = sewave.Material(0, 1e6, attenuation=loss)
    return sewave.Problem(line(100.0), material, scalar=True, clamped="left", **terms)


@pytest.mark.parametrize("band", [(0.01, 1), (100, 1000)])
def test_a_load_outside_the_band_draws_a_warning(band):
    loss, signal = Attenuation(20, band), sewave.RandomSignal([(5, 1.0), (20, 1.0)])
    with pytest.warns(RuntimeWarning, match="outside the Attenuation's band"):
        sewave.solve(lossy_rod(loss, tractions={"right": PULSE}), T=0.4, steps=200)
    with pytest.warns(RuntimeWarning, match="outside the Attenuation's band"):
        sewave.stationary_response(lossy_rod(loss, tractions={"right": signal}))


def test_a_stress_says_how_far_its_moduli_may_be_off():
    narrow, wide = (lossy_rod(Attenuation(10, band)) for band in [(7, 14), (1, 100)])
    u = fem.Function(narrow.space)
    narrow.stress(u)
    # By Kjartansson's law, a decade changes the modulus by 10 ** (2 arctan(1 / Q) / pi) - 1.
    with pytest.warns(UserWarning, match="differ by up to 1[5-7]%"):
        wide.stress(u)
