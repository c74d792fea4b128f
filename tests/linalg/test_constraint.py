"""Rollers along no axis, and periodic sides."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from problems import distance
from problems.parts import brick, rotation

import sewave
from sewave._linalg.costs import Costs
from sewave._model.problem import equation_of
from sewave._systems.operators import Operators

MATERIAL = sewave.Material(2.0, 1.0, rayleigh=(0.1, 0))
BOTH_WAYS = [("left", "right"), ("bottom", "top")]
WAYS = {
    "ensemble": ({}, {}),
    "dolfinx": ({}, {"backend": "dolfinx"}),
    "spectral": ({"spectral": True}, {"scheme": sewave.LaxWendroff()}),
    "modal": ({"basis": sewave.Modal()}, {}),
}


def sliding(turn, comm=MPI.COMM_SELF, shift=0.0, problem=None, run=None, cubic=1.0):
    """Return traces and a reaction, in its own axes, of a block on two rollers that is turned."""
    R = rotation(turn)
    block = sewave.Problem(
        brick([2, 1], [3, 2], comm=comm, turn=turn, shift=shift),
        MATERIAL,
        degree=2,
        supports={"left": "roller", "bottom": "roller"},
        absorbing="top",
        tractions={"right": lambda t: ufl.sin(2 * t) * ufl.as_vector(R @ [1, 0.5])},
        drift=lambda u, t: -cubic * ufl.dot(u, u) * u,
        **problem or {},
    )
    points = np.array([[0, 0.7], [1.3, 0], [1.9, 0.9]]) @ R.T + shift
    wanted = {"R": sewave.Reaction("left")}
    found = sewave.solve(block, T=2.0, steps=40, receivers=points, quantities=wanted, **run or {})
    return np.concatenate([found.traces, found.quantities["R"]], axis=1) @ R


@pytest.mark.parametrize("way", WAYS)
def test_a_turned_block_on_rollers_moves_as_the_upright_one(way):
    problem, run = WAYS[way]
    upright, turned = (sliding(turn, problem=problem, run=run) for turn in (0.0, 0.6))
    assert abs(upright[:, 0, 0]).max() < 1e-14 < 1e-2 < abs(upright[:, 0, 1]).max()
    assert distance(turned, upright) < 1e-7


@pytest.mark.parametrize("method", ["mumps", "cg", "gamg"])
def test_every_solver_keeps_the_ties_far_from_the_origin(method, monkeypatch):
    upright = sliding(0.0)
    monkeypatch.setattr(Costs, "cheapest", lambda *_: method)
    assert distance(sliding(2.0, shift=4e6), upright) < 1e-6


def test_a_roller_beside_a_support_that_moves_keeps_both():
    normal = rotation(0.5)[:, 1]
    problem = sewave.Problem(
        brick([2, 1], [3, 2], turn=0.5),
        MATERIAL,
        supports={"bottom": "roller", "left": lambda t: [t**2, None]},
    )
    corner = sewave.solve(problem, T=1.0, steps=10, receivers=[[0, 0]]).traces[-1, 0]
    assert corner[0] == pytest.approx(1) and abs(corner @ normal) < 1e-12


def torus(comm=MPI.COMM_SELF, cells=(6, 4), **options):
    domain = brick([3, 2], cells, comm=comm)
    return sewave.Problem(
        domain, sewave.Material(2.0, 1.0), degree=4, periodic=BOTH_WAYS, **options
    )


def test_a_periodic_box_has_the_frequencies_of_its_plane_waves():
    found = sewave.natural_modes(torus(), 8).frequencies
    assert found == pytest.approx(
        [0, 0, 1 / 3, 1 / 3, 1 / 2, 1 / 2, *[np.hypot(1 / 3, 1 / 2)] * 2], 1e-5
    )


def travelled(comm=MPI.COMM_SELF, problem=None, run=None):
    """Return the error of a shear wave that has left through a corner and come back."""
    k = 2 * np.pi * np.array([1 / 3, 1 / 2])
    across, speed = np.array([[k[1]], [-k[0]]]), np.linalg.norm(k)
    box = torus(
        comm,
        u0=lambda x: across * np.sin(k @ x[:2]),
        v0=lambda x: -speed * across * np.cos(k @ x[:2]),
        **problem or {},
    )
    points = np.array([[0, 0], [3, 2], [3, 0.3], [1.1, 0.8]])
    found = sewave.solve(box, T=2.0, steps=200, receivers=points, **run or {})
    exact = np.sin(points @ k - speed * found.times[:, None])[..., None] * across.T
    return distance(found.traces, exact)


@pytest.mark.parametrize("way", WAYS)
def test_a_plane_wave_goes_round(way):
    assert travelled(MPI.COMM_SELF, *WAYS[way]) < 4e-3


@pytest.mark.slow
def test_ties_across_ranks_give_the_serial_result(mpirun):
    mpirun(
        3,
        """
        from test_constraint import *
        world = MPI.COMM_WORLD
        for problem, run in WAYS.values():
            assert travelled(world, problem, run) < 4e-3
            serial = sliding(0.6, problem=problem, run=run)
            assert distance(sliding(0.6, world, problem=problem, run=run), serial) < 1e-7
        both = torus(world), torus(MPI.COMM_SELF)
        spread, serial = (sewave.natural_modes(each, 6).frequencies for each in both)
        assert distance(spread, serial) < 1e-9
        """,
    )


@given(st.floats(0, 3), st.booleans(), st.integers(0, 99))
def test_restrict_is_the_transpose_of_extend_and_gives_the_reduced_matrix(turn, held, seed):
    supports = {"bottom": "roller", **({"top": (0, None, None)} if held else {})}
    domain = brick([1, 1, 1], [2, 1, 2], turn=turn)
    problem = sewave.Problem(
        domain, MATERIAL, supports=supports, periodic=[("left", "right"), ("back", "front")]
    )
    operators = Operators(equation_of(problem))
    constraint, K = operators.constraint, operators.matrix("stiffness")
    x, y = np.random.default_rng(seed).normal(size=(2, constraint.rows, 1))
    extended = constraint.extend(x.copy())
    assert extended.T @ y == pytest.approx(x.T @ constraint.restrict(y.copy()))
    assert distance(constraint.extend(extended.copy()), extended) < 1e-14
    free = constraint.free
    assert (
        distance(constraint.compact(K) @ x[free], constraint.restrict(K @ extended)[free]) < 1e-12
    )


def test_sides_that_do_not_match_and_a_bent_roller_are_refused():
    domain = brick([1, 1], [2, 3])
    with pytest.raises(ValueError, match="have 4 and 3 nodes"):
        sewave.Problem(domain, MATERIAL, periodic=[("left", "top")])
    with pytest.raises(ValueError, match="both periodic and clamped"):
        sewave.Problem(domain, MATERIAL, periodic=[("left", "right")], clamped="left")
    with pytest.raises(TypeError, match="list of pairs"):
        sewave.Problem(domain, MATERIAL, periodic=("left", "right"))
    x = domain.mesh.geometry.x
    x[:, 1] += 0.1 * x[:, 0] ** 2 * x[:, 1] ** 2
    with pytest.raises(ValueError, match="has no partner"):
        sewave.Problem(domain, MATERIAL, periodic=[("left", "right")])
    with pytest.raises(ValueError, match="not flat"):
        sewave.Problem(domain, MATERIAL, supports={"top": "roller"})
