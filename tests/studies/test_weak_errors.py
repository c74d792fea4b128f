"""Errors at T, and weak errors of observables."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from problems import distance
from problems.sampling import size

import sewave


def rod(cells=1, **options):
    """By default x'' = -4 x + W' from x = 1, at every point."""
    mesh = dmesh.create_unit_interval(MPI.COMM_SELF, cells)
    defaults = dict(drift=lambda u, t: -4 * u, diffusion=lambda u, t: 1.0, u0=1.0, clamped=False)
    options = defaults | dict(scalar=True, projection="interpolate") | options
    return sewave.Problem(mesh, sewave.Material(0.0, 1.0), **options)


def mean(u, v):
    return u * ufl.dx


def euler(samples, T=3.0, problem=None, **options):
    options = dict(scheme=sewave.ImplicitEuler(), observables={"size": size}) | options
    return sewave.time_convergence(problem or rod(), T, [32, 64], 256, samples, **options)


def euler_moments(steps, T=3.0):
    """E x^2 at each step of the implicit Euler scheme, from its recursion of second moments."""
    tau = T / steps
    step = np.linalg.inv([[1, -tau], [4 * tau, 1]])
    moments = [np.diag([1.0, 0.0])]
    for _ in range(steps):
        moments.append(step @ (moments[-1] + np.diag([0, tau])) @ step.T)
    return np.array(moments)[:, 0, 0]


@pytest.mark.parametrize("at", ["max", "end"])
def test_weak_errors_are_those_of_the_schemes_exact_moments(at):
    study = euler(400, T=2.5, at=at)
    gaps = [abs(euler_moments(n, 2.5) - euler_moments(256, 2.5)[:: 256 // n]) for n in (32, 64)]
    exact = np.array([gap.max() if at == "max" else gap[-1] for gap in gaps])
    assert (abs(study.weak["size"] - exact) < 3 * study.weak_stderr["size"]).all()
    assert (study.weak_stderr["size"] < 0.1 * exact).all()
    order = np.log2(exact[0] / exact[1])
    assert abs(study.weak_orders["size"][0] - order) < 3 * study.weak_orders_stderr["size"][0]
    assert study.weak_fitted["size"] == pytest.approx(study.weak_orders["size"][0])


def test_errors_at_the_end_are_those_of_the_samples_one_by_one():
    study = euler(3, at="end", observables=mean)
    paths = [sewave.BrownianPath.draw(3.0, 256, 0, index) for index in range(3)]

    def end(path):
        return sewave.solve(rod(), path, scheme=sewave.ImplicitEuler()).u.x.array[0]

    gaps = np.array([end(path.coarsen(8)) - end(path) for path in paths])
    assert study.errors["u_l2"][0] == pytest.approx(np.sqrt(np.mean(gaps**2)), rel=1e-8)
    assert study.weak["mean"][0] == pytest.approx(abs(gaps.mean()), rel=1e-8)
    assert study.weak_stderr["mean"][0] == pytest.approx(gaps.std(ddof=1) / 3**0.5, rel=1e-8)
    assert study.worst_steps["v_l2"].tolist() == [32, 64] and "errors at T" in repr(study)


@pytest.mark.parametrize("at", ["max", "end"])
def test_an_error_that_is_all_noise_is_marked_and_has_no_order(at):
    """From rest the mean is 0 on every grid."""
    study = euler(100, problem=rod(u0=None), observables=mean, at=at)
    assert study.weak_in_noise["mean"].all() and (study.weak["mean"] > 0).all()
    assert np.isnan([*study.weak_orders["mean"], study.weak_fitted["mean"]]).all()
    assert repr(study).count("~") == 3 and "nan" not in repr(study)


def test_in_space_the_weak_error_is_that_of_the_interpolants():
    """u = x^2 + W-terms that are the same on all meshes. P1 has the mean 1/3 + h^2 / 6."""
    rods = [rod(cells, u0=lambda x: x[0] ** 2, drift=None) for cells in (2, 4, 8)]
    for reference, fine in [("next", [1 / 4, 1 / 8]), ("finest", [1 / 8, 1 / 8])]:
        options = dict(at="end", observables=mean, reference=reference)
        study = sewave.space_convergence(rods, 0.5, 4, 3, **options)
        assert distance(study.weak["mean"], (study.sizes**2 - np.square(fine)) / 6) < 1e-9
        assert not study.weak_in_noise["mean"].any()


def test_round_off_gets_no_order():
    rods = [rod(cells) for cells in (1, 3, 9)]
    study = sewave.space_convergence(rods, 0.5, 4, 8, at="end", observables=mean)
    assert study.weak_in_noise["mean"].all()


def test_one_sample_gives_no_weak_order():
    study = euler(1)
    assert study.weak_in_noise["size"].all() and np.isnan(study.weak_fitted["size"])


def test_one_checkpoint_serves_both_times_and_knows_its_observables(tmp_path):
    euler(3, checkpoint=tmp_path)
    resumed = euler(5, checkpoint=tmp_path, at="end")
    resumed.save(tmp_path / "study.h5")
    loaded, fresh = sewave.load(tmp_path / "study.h5"), euler(5, at="end")
    assert loaded.at == "end" and repr(loaded) == repr(resumed)
    assert distance(loaded.weak_stderr["size"], fresh.weak_stderr["size"]) < 1e-8
    for other in ({"size": mean}, None):
        with pytest.raises(ValueError, match="differs in: observables"):
            euler(5, checkpoint=tmp_path, observables=other)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="at must be"):
        euler(2, at="T")
    with pytest.raises(TypeError, match="observables must be a dict"):
        euler(2, observables=[size])
    with pytest.raises(ValueError, match="'log' is NaN"):
        euler(2, observables={"log": lambda u, v: ufl.ln(u) * ufl.dx})
