"""Anisotropic materials, stresses and impedances."""

import functools

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from problems.materials import block, quiet
from scipy.spatial.transform import Rotation

import sewave
from sewave import Material
from sewave._base.jit import Tabulator
from sewave._model import voigt
from sewave._model.evaluation import Evaluator
from sewave._model.expressions import scalars_of
from sewave._model.regions import medium_of

WOOD = dict(E=(11.0, 0.9, 0.5), nu=(0.37, 0.42, 0.47), G=(0.7, 0.6, 0.04))
PLY = dict(E=(14.0, 1.0), nu=0.3, G=0.5)
TURN = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
ROWS = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def wood_tensor(axes):
    """The stiffness tensor of WOOD, by NumPy alone."""
    (E1, E2, E3), (n12, n13, n23), (G12, G13, G23) = WOOD.values()
    S = np.diag([1 / E1, 1 / E2, 1 / E3, 1 / G23, 1 / G13, 1 / G12])
    S[0, 1], S[0, 2], S[1, 2] = S[1, 0], S[2, 0], S[2, 1] = -n12 / E1, -n13 / E1, -n23 / E2
    own = np.linalg.inv(S)[ROWS[:, :, None, None], ROWS]
    return np.einsum("pqrs,pi,qj,rk,sl->ijkl", own, axes, axes, axes, axes)


def about_z(angle):
    return Rotation.from_rotvec([0, 0, -angle]).as_matrix()


def von_mises(stress):
    return np.sqrt(1.5) * np.linalg.norm(stress - np.trace(stress) / 3 * np.eye(3))


def stresses(domain, material, gradient):
    """Return the stress and von Mises stress in each cell, for a uniform strain."""
    mesh, dim = domain.mesh, len(gradient)
    medium = medium_of(domain, material, False)
    u = ufl.dot(fem.Constant(mesh, gradient), ufl.SpatialCoordinate(mesh))
    stress = medium.stress(u)
    both = ufl.as_vector([*(stress[i] for i in np.ndindex(dim, dim)), medium.von_mises(u)])
    cells = np.arange(mesh.topology.index_map(dim).size_local)
    values = Tabulator(mesh, both, np.full((1, dim), 0.5))(cells)[:, 0]
    return values[:, :-1].reshape(-1, dim, dim), values[:, -1]


def test_stresses_in_3d_plane_strain_and_plane_stress():
    gradient = np.random.default_rng(0).normal(size=(3, 3))
    cube = sewave.Domain(block([1, 1, 1], [1, 1, 1]))
    exact = np.tensordot(wood_tensor(TURN), gradient)
    stress, mises = stresses(cube, Material.orthotropic(**WOOD, axes=TURN), gradient)
    assert stress[0] == pytest.approx(exact) and mises == pytest.approx(von_mises(exact))

    eye = np.eye(3)
    iso = 1.5 * np.einsum("ij,kl", eye, eye) + np.einsum("ik,jl", eye, eye)
    iso += np.einsum("il,jk", eye, eye)  # E = 2.6, nu = 0.3
    wood = wood_tensor(about_z(0.4))

    def sheet(C):
        return C - np.einsum("ij,kl", C[:, :, 2, 2], C[2, 2]) / C[2, 2, 2, 2]

    cases = [
        (Material.from_young(2.6, 0.3), iso),
        (Material.from_young(2.6, 0.3, plane_stress=True), sheet(iso)),
        (Material.orthotropic(**WOOD, axes=0.4), wood),
        (Material.orthotropic(**WOOD, axes=about_z(0.4), plane_stress=True), sheet(wood)),
        (Material.orthotropic((11.0, 0.9), 0.37, 0.7, axes=3 * about_z(0.4)[:2, :2]), sheet(wood)),
    ]
    gradient[2] = gradient[:, 2] = 0
    for count in (2, 5):  # isotropic alone, and mixed
        regions = {str(k): lambda x, k=k: np.floor(x[0]) == k for k in range(count)}
        strip = sewave.Domain(block([count, 1], [count, 1]), regions=regions)
        materials = {str(k): cases[k][0] for k in range(count)}
        stress, mises = stresses(strip, materials, gradient[:2, :2].copy())
        for k in range(count):
            exact, (cell,) = np.tensordot(cases[k][1], gradient), strip.cells(str(k))
            assert stress[cell] == pytest.approx(exact[:2, :2])
            assert mises[cell] == pytest.approx(von_mises(exact))


def test_von_mises_stress_does_not_assume_in_silence():
    mesh = block([1, 1], [1, 1])
    x, domain = ufl.SpatialCoordinate(mesh), sewave.Domain(mesh)
    with pytest.warns(UserWarning, match="stress zz"):
        medium_of(domain, Material.from_stiffness(np.eye(3)), False).von_mises(x)
    with pytest.raises(ValueError, match="scalar problem has no von Mises"):
        medium_of(domain, Material(1, 1), True).von_mises(x[0])


@functools.cache
def square_root(dim):
    symbol = ufl.Constant(block([1, 1], [1, 1]).ufl_domain(), (dim, dim))
    return Evaluator(scalars_of(voigt.square_root(symbol)), [symbol])


@given(st.lists(st.floats(-6, 0), min_size=3, max_size=3), st.sampled_from([2, 3]))
def test_the_square_root_of_a_matrix(powers, dim):
    axes = TURN if dim == 3 else about_z(0.4)[:2, :2]
    A = 1e14 * axes @ np.diag(10 ** np.array(powers[:dim])) @ axes.T
    root = np.reshape(square_root(dim)([A]), (dim, dim))
    assert abs(root - scipy.linalg.sqrtm(A)).max() < 1e-6 * abs(root).max()


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_rotated_body_has_the_frequencies_of_the_unrotated_one(dim):
    turn, constants = (TURN, WOOD) if dim == 3 else (about_z(0.4)[:2, :2], PLY)

    def frequencies(body, axes):
        mesh = block([3, 1, 0.7][:dim], [3, 2, 2][:dim])
        mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] @ body
        problem = sewave.Problem(mesh, Material.orthotropic(**constants, axes=axes), clamped=False)
        return sewave.natural_modes(problem, 12).frequencies

    expected = frequencies(np.eye(dim), None)
    print("rotated body:", abs(frequencies(turn, turn) - expected).max() / expected[-1])
    assert frequencies(turn, turn) == pytest.approx(expected, rel=1e-9)
    assert frequencies(turn, None) != pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_plane_waves_have_christoffels_speeds_and_dashpots_absorb_them():
    """Sides that carry the exact wave's traction keep it plane."""
    density, C = 2.0, wood_tensor(TURN)
    squares, polarisations = np.linalg.eigh(C[:, 0, :, 0] / density)
    mesh = block([12, 0.2, 0.2], [60, 1, 1])
    ends = {"end": lambda x: np.isclose(x[0] % 12, 0)}
    ends["sides"] = lambda x: np.isclose(x[1] % 0.2, 0) | np.isclose(x[2] % 0.2, 0)
    domain, x = sewave.Domain(mesh, boundaries=ends), ufl.SpatialCoordinate(mesh)
    n = ufl.FacetNormal(mesh)
    across = ufl.as_vector([0, n[1], n[2]])  # the ends' corners are all on the sides too
    material = Material.orthotropic(**WOOD, density=density, axes=TURN)
    for speed, direction in zip(np.sqrt(squares), polarisations.T, strict=True):
        c, d = fem.Constant(mesh, speed), fem.Constant(mesh, direction.copy())
        stress = fem.Constant(mesh, C[..., 0] @ direction)

        def slope(t, c=c):
            return -2 * (x[0] - 4 - c * t) * ufl.exp(-((x[0] - 4 - c * t) ** 2))

        problem = sewave.Problem(
            domain,
            material,
            degree=2,
            u0=d * ufl.exp(-((x[0] - 4) ** 2)),
            v0=-c * slope(0) * d,
            projection="interpolate",
            clamped=False,
            absorbing="end",
            tractions={"sides": lambda t, s=stress: slope(t) * s * across},
        )
        path = quiet(12 / speed, 600)
        run = sewave.solve(problem, path, scheme=sewave.Trapezoid(), receivers=[[8, 0.1, 0.1]])
        pulse = (run.traces[:, 0] @ direction) ** 2
        measured = 4 * pulse.sum() / (pulse @ run.times)
        left = run.energy[-1] / run.energy[0]
        print(f"speed off by {measured / speed - 1:.1e}, energy left {left:.1e}")
        assert measured == pytest.approx(speed, rel=0.005)
        assert left < 1e-5


def test_fields_give_what_numbers_do_and_are_checked():
    mesh = block([2, 1], [2, 1])
    angle, modulus = fem.Constant(mesh, 0.4), fem.Constant(mesh, 14.0)
    material = Material.orthotropic((modulus, 1.0), 0.3, 0.5, axes=angle)
    gradient, domain = np.array([[1.0, 2.0], [0.5, -1.0]]), sewave.Domain(mesh)
    expected = stresses(domain, Material.orthotropic(**PLY, axes=0.4), gradient)[0]
    assert stresses(domain, material, gradient)[0] == pytest.approx(expected)
    modulus.value = 0.05
    x = ufl.SpatialCoordinate(mesh)
    for message, bad in [
        ("not positive definite", material),
        ("orthonormal", Material.from_stiffness(np.eye(3), axes=[[1, x[0]], [0, 1]])),
        ("symmetric", Material.from_stiffness([[9, x[0], 0], [0, 9, 0], [0, 0, 1]])),
    ]:
        with pytest.raises(ValueError, match=message):
            sewave.Problem(mesh, bad, clamped=False)


def test_bad_materials_are_refused():
    square, cube = sewave.Domain(block([1, 1], [1, 1])), sewave.Domain(block([1, 1, 1], [1, 1, 1]))
    for message, call in [
        ("symmetric", lambda: Material.from_stiffness([[2, 1, 0], [0, 2, 0], [0, 0, 1]])),
        ("positive definite", lambda: Material.from_stiffness([[1, 2, 0], [2, 1, 0], [0, 0, 1]])),
        ("positive definite", lambda: Material.from_stiffness(np.ones((6, 6)))),
        ("positive definite", lambda: Material.orthotropic((1, 14), 0.3, 1)),
        ("positive definite", lambda: Material.orthotropic((1, 1, 1), (2, 2, -3), (1, 1, 1))),
        ("3 x 3 or 6 x 6", lambda: Material.from_stiffness(np.eye(4))),
        ("finite", lambda: Material.from_stiffness(np.full((3, 3), np.nan))),
        ("density", lambda: Material.from_stiffness(np.eye(3), -1)),
        ("orthonormal", lambda: Material.from_stiffness(np.eye(3), axes=[[1, 0], [1, 1]])),
        ("orthonormal", lambda: Material.from_stiffness(np.eye(3), axes=[[1, 0], [0, 0]])),
        ("in the plane", lambda: Material.from_stiffness(np.eye(3), axes=TURN)),
        ("nu12, nu13, nu23", lambda: Material.orthotropic((1, 1, 1), 0.3, 1)),
        ("mesh is 3D", lambda: medium_of(cube, Material.orthotropic(**PLY), False)),
        ("scalar=True", lambda: medium_of(square, Material.orthotropic(**PLY), True)),
        ("along z", lambda: medium_of(square, Material.orthotropic(**WOOD, axes=TURN), False)),
        ("0.05 for 5 %", lambda: sewave.rayleigh(5, 1, 10)),
        ("low must be positive", lambda: sewave.rayleigh(0.05, 0, 10)),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@given(st.floats(1e-4, 1), st.floats(0.01, 1e4), st.floats(0.01, 1e4))
def test_rayleigh_gives_the_ratio_at_both_frequencies(ratio, low, high):
    alpha, beta = sewave.rayleigh(ratio, low, high)
    omega = 2 * np.pi * np.array([low, high])
    assert (alpha / omega + beta * omega) / 2 == pytest.approx(ratio)
