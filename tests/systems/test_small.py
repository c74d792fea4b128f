"""A small model's iteration in C, against the same by SNES."""

import numpy as np
import pytest
import scipy.stats
import ufl
from problems import distance
from problems.parts import brick, line, one_mass

import sewave
from sewave._systems import newton, small_chord

BY_SNES = {"petsc_options": {"snes_rtol": 1e-10}}
SCHEMES = [sewave.FengLiVo(), sewave.Trapezoid(), sewave.CrankNicolson(), sewave.LaxWendroff()]


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


def with_every_input(of_v):
    """Two tied cells with a moving support, whose drift reads all that can differ by lane."""
    domain = brick([1.0, 1.0], [2, 1])
    field = sewave.RandomField(domain, sewave.Matern(1.0, nu=1.5), modes=2)
    level, hum = sewave.RandomVariable(scipy.stats.uniform()), sewave.RandomSignal([(1, 1), (2, 1)])

    def drift(u, v, t):
        spring = (2 + ufl.sin(field + hum(t) + t) + level) * ufl.dot(u, u) * u
        return 0.1 * ufl.grad(u) * u - spring - of_v * ufl.dot(v, v) * v

    return sewave.Problem(
        domain,
        sewave.Material(1.0, 0.5),
        drift=drift,
        diffusion=lambda u, t: ufl.as_vector([1.0, u[0]]),
        supports={"left": lambda t: (0.2 * t**2, 0)},
        periodic=[("bottom", "top")],
    )


@pytest.mark.parametrize(("scheme", "samples"), list(zip(SCHEMES, [1, 3, 48, 16], strict=True)))
def test_it_gives_what_snes_does(scheme, samples, monkeypatch):
    calls = counted(monkeypatch, small_chord.SmallChord, "__call__")
    problem = with_every_input(0 if isinstance(scheme, sewave.LaxWendroff) else 0.3)
    run = dict(T=1.0, steps=40, samples=samples, scheme=scheme, receivers=[[0.9, 0.2]])
    by_snes = sewave.monte_carlo(problem, **run, **BY_SNES)
    assert not calls
    in_c = sewave.monte_carlo(problem, **run)
    assert len(calls) >= 39
    assert distance(in_c.traces.kept, by_snes.traces.kept) < 1e-9


def test_only_the_stiff_lanes_go_to_newton_and_no_lane_feels_another(monkeypatch):
    calls = counted(monkeypatch, newton.Newton, "of_lanes")
    size = sewave.RandomVariable(scipy.stats.lognorm(2.0))
    problem = one_mass(drift=lambda u, t: -(u**3), u0=size)
    run = dict(T=1.0, steps=4, scheme=sewave.Trapezoid(), receivers=[[0.5]])
    kept = sewave.monte_carlo(problem, samples=16, **run).traces.kept
    assert calls and all(len(call[-1]) < 8 for call in calls)
    alone = [sewave.solve(problem, index=k, backend="dolfinx", **run).traces for k in range(16)]
    assert kept == pytest.approx(np.array(alone), rel=1e-7)


def test_nan_in_one_lane_names_that_sample():
    size = sewave.RandomVariable(scipy.stats.norm(2.0))
    problem = sewave.Problem(
        line(cells=2), sewave.Material(0, 1), scalar=True, drift=lambda u, t: ufl.sqrt(size + u)
    )
    with pytest.raises(sewave.SolverError) as caught:
        sewave.monte_carlo(problem, 1.0, 8, 256)
    with pytest.raises(sewave.SolverError):
        sewave.solve(problem, T=1.0, steps=8, index=caught.value.sample)
