"""Random variables, wherever they stand."""

import numpy as np
import pytest
import scipy.stats
import ufl
from problems import BACKENDS, distance
from problems.parts import line

import sewave

LAW = scipy.stats.lognorm(0.3)


def rod(x, where, cells=4, **options):
    """A rod with the number x in one or in all of its places."""

    def at(place):
        return x if where in (place, "all") else 1.0

    return sewave.Problem(
        line(cells=cells),
        sewave.Material(0, 2 * at("modulus"), at("density"), rayleigh=(0.3 * at("damping"), 0)),
        scalar=True,
        degree=2,
        drift=lambda u, v, t: at("load") * t - at("spring") * u - 0.2 * at("drag") * v,
        diffusion=lambda u, t: 0.1 * at("noise"),
        supports={"left": lambda t: 0.1 * at("support") * ufl.sin(t)},
        tractions={"right": lambda t: at("traction") * t},
        forces=[sewave.PointForce(0.3, 1, lambda t: at("force") * t)],
        v0=at("v0") * ufl.as_ufl(0.5),
        **options,
    )


PLACES = ["modulus", "density", "damping", "load", "spring", "drag", "noise", "support", "traction"]


@pytest.mark.parametrize(
    ("where", "options", "backend"),
    [
        *((where, {}, "ensemble") for where in [*PLACES, "force", "v0"]),
        *(("all", {}, backend) for backend in BACKENDS),
        ("all", {"spectral": True}, "ensemble"),
        ("load", {"basis": sewave.Modal()}, "ensemble"),
        ("spring", {"basis": sewave.Modal()}, "ensemble"),
    ],
)
def test_a_sample_is_the_run_with_that_samples_number(where, options, backend):
    x = sewave.RandomVariable(LAW)
    run = dict(T=1.0, steps=10, scheme=sewave.CrankNicolson(), receivers=[[0.8]])
    own = {"x": lambda u, v, a: x + 0 * u}
    estimate = sewave.monte_carlo(
        rod(x, where, **options), samples=3, backend=backend, quantities=own, **run
    )
    value = estimate.quantities["x"].kept[2, 0, 0]
    fixed = sewave.solve(rod(value, where, **options), index=2, **run)
    assert value != estimate.quantities["x"].kept[1, 0, 0]
    assert distance(estimate.traces.kept[2], fixed.traces) < 1e-8


def test_it_has_its_law_and_two_are_independent():
    x, y = sewave.RandomVariable(LAW), sewave.RandomVariable(scipy.stats.uniform(2, 3))
    problem = sewave.Problem(line(), sewave.Material(0, 1), scalar=True, drift=lambda u, t: x + y)
    both = {"both": lambda u, v, a: ufl.as_vector([x, y])}
    estimate = sewave.monte_carlo(problem, 1.0, 1, 1000, receivers=[[0.5]], quantities=both)
    first, second = estimate.quantities["both"].kept[:, 0, 0].T
    assert scipy.stats.kstest(first, LAW.cdf).pvalue > 0.01
    assert scipy.stats.kstest(second, scipy.stats.uniform(2, 3).cdf).pvalue > 0.01
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1


def test_the_studies_see_the_same_number_on_every_mesh_and_step():
    x = sewave.RandomVariable(LAW)
    smooth = dict(scalar=True, clamped="left", drift=lambda u, t: x * t)
    problems = [sewave.Problem(line(cells=n), sewave.Material(0, x), **smooth) for n in (4, 8, 16)]
    assert sewave.space_convergence(problems, 1.0, 20, 4).fitted["u_l2"] > 1.8
    scheme = sewave.Trapezoid()
    assert (
        sewave.time_convergence(problems[0], 1.0, [32, 64], 512, 4, scheme=scheme).fitted["u_l2"]
        > 1.8
    )


def test_a_checkpoint_knows_its_law(tmp_path):
    def run(law):
        problem = rod(sewave.RandomVariable(law), "load")
        return sewave.monte_carlo(problem, 1.0, 2, 2, checkpoint=tmp_path).mean["energy"]

    assert np.array_equal(run(LAW), run(scipy.stats.lognorm(0.3)))
    with pytest.raises(ValueError, match="from another run"):
        run(scipy.stats.lognorm(0.31))


def test_what_cannot_take_it_says_so():
    with pytest.raises(TypeError, match="with its parameters"):
        sewave.RandomVariable(scipy.stats.lognorm)
    with pytest.raises(ValueError, match="gives NaN"):
        sewave.RandomVariable(scipy.stats.norm(0, -1))
    x = sewave.RandomVariable(scipy.stats.norm(0, 1))
    with pytest.raises(sewave.SolverError, match=r"sample \d+.*not positive definite"):
        sewave.monte_carlo(rod(x, "modulus"), 1.0, 1, 20)
    with pytest.raises(ValueError, match="holds a RandomVariable"):
        sewave.stationary_response(rod(x, "load"))
    with pytest.raises(ValueError, match="one of the Problem's own"):
        sewave.solve(
            rod(1, ""), T=1.0, steps=1, receivers=[[0]], quantities={"x": lambda u, v, a: x}
        )
