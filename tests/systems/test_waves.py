"""Waves and loads against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import distance
from problems.structures import block, quiet, tagged
from problems.waves import ROCK, VP, VS, exact_seismogram

import sewave


@pytest.mark.slow
def test_point_force_gives_the_exact_seismogram():
    # Q4 cells of 40 m. Source and receiver are at no node, and no echo returns before T.
    mesh = dmesh.create_rectangle(
        MPI.COMM_SELF, [[-467, -473], [973, 967]], [36, 36], dmesh.CellType.quadrilateral
    )
    force = sewave.PointForce([0, 0], [0, 1], sewave.Ricker(18.0))
    problem = sewave.Problem(mesh, ROCK, degree=4, absorbing=True, forces=[force])
    result = sewave.solve(problem, quiet(0.5, 1250), sewave.Trapezoid(), receivers=[[500, 500]])
    exact = exact_seismogram(result.times, 500, 500, 18.0)
    error = np.linalg.norm(result.traces[:, 0] - exact) / np.linalg.norm(exact)
    print(f"seismogram: L2 error {error:.2%}, peak {abs(exact).max():.2g} m")
    assert result.backend == "ensemble"
    assert error < 0.02


def energy_left(wave, dim, end):
    """Send a plane pulse down a slanted strip, and return the share of its energy that stays.

    The pulse's own tractions on the long sides keep it plane.
    """
    cell = "quadrilateral" if dim == 2 else "hexahedron"
    strip = tagged(block([1000, 50, 50][:dim], [40, 1, 1][:dim], cell))
    turn = np.linalg.qr(np.array([[3.0, 1, 0], [2, -1, 1], [1, 0, 4]])[:dim, :dim])[0]
    strip.mesh.geometry.x[:, :dim] = strip.mesh.geometry.x[:, :dim] @ turn.T
    speed, polarisation = (VP, turn[:, 0]) if wave == "P" else (VS, turn[:, -1])
    x, n = ufl.SpatialCoordinate(strip.mesh), ufl.FacetNormal(strip.mesh)
    along, polarisation, c = (
        fem.Constant(strip.mesh, np.array(value)) for value in (turn[:, 0], polarisation, speed)
    )

    def pulse(t):
        return 1e-12 * polarisation * ufl.exp(-(((ufl.dot(x, along) - 500 - c * t) / 100) ** 2))

    def traction(t):
        strain = ufl.sym(ufl.grad(pulse(t)))
        return (ROCK.lam * ufl.tr(strain) * ufl.Identity(dim) + 2 * ROCK.shear * strain) * n

    problem = sewave.Problem(
        strip, ROCK, degree=2, clamped="left", **{end: "right"}, projection="interpolate",
        tractions={name: traction for name in strip.boundaries if name not in ("left", "right")},
        u0=pulse(0), v0=-c * ufl.grad(pulse(0)) * along,
    )  # fmt: skip
    result = sewave.solve(problem, quiet(1000 / speed, 400))
    assert result.backend == "ensemble"
    return result.energy[-1] / result.energy[0]


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("wave", ["P", "S"])
def test_a_wave_at_normal_incidence_is_absorbed(wave, dim):
    left = energy_left(wave, dim, "absorbing")
    print(f"{wave} wave in {dim}D: {left:.1e} of the energy is left")
    assert left < 1e-4  # an impedance that is 2 % off would leave as much
    # A free end keeps it all, and the side tractions then add to it by working on the echo.
    assert energy_left(wave, dim, "free") > 0.98


def settled(domain, material, **options):
    """The displacement at the nodes once all waves have died, and the nodes."""
    problem = sewave.Problem(domain, material, **options)
    result = sewave.solve(problem, quiet(1e3, 4), sewave.ImplicitEuler(), "ensemble")
    x = problem.space.tabulate_dof_coordinates()[:, : domain.mesh.geometry.dim]
    return result.u.x.array.reshape(x.shape), x


def test_layers_in_series_stretch_by_their_own_moduli():
    bar = tagged(block([2, 1], [4, 2]))
    materials = {
        "near": sewave.Material.from_young(2e11, 0.0, 8000),
        "far": sewave.Material.from_young(5e10, 0.0, 2000),
    }
    u, x = settled(bar, materials, clamped="left", tractions={"right": [0.2, 0]})
    stretch = 0.2 * (np.minimum(x[:, 0], 1) / 2e11 + np.maximum(x[:, 0] - 1, 0) / 5e10)
    assert distance(u, np.outer(stretch, [1, 0])) < 1e-10


@pytest.mark.parametrize("plane_stress", [True, False])
def test_a_pulled_plate_contracts_as_in_plane_stress_or_strain(plane_stress):
    E, nu = 2e11, 0.3
    steel = sewave.Material.from_young(E, nu, 8000, plane_stress=plane_stress)
    plate = tagged(block([2, 1], [4, 2]))
    problem = sewave.Problem(
        plate, steel, clamped=False, tractions={"right": [0.2, 0], "left": [-0.2, 0]}
    )
    corners = [[0, 0], [2, 0], [0, 1]]
    u = sewave.solve(problem, quiet(0.1, 10), sewave.ImplicitEuler(), receivers=corners).traces[-1]
    strains = [(u[1, 0] - u[0, 0]) / 2, u[2, 1] - u[0, 1]]
    exact = np.array([1, -nu] if plane_stress else [1 - nu**2, -nu * (1 + nu)]) * 0.2 / E
    assert distance(strains, exact) < 1e-3  # the mesh's diagonals let the plate turn a little


def test_a_traction_pulse_splits_at_an_interface_by_the_impedances():
    bar = tagged(block([2000, 10], [200, 1], "quadrilateral"))
    materials = {
        "near": sewave.Material.from_young(2000 * 2000.0**2, 0.0, 2000),
        "far": sewave.Material.from_young(3000 * 4000.0**2, 0.0, 3000),
    }
    near, far, ricker = 2000 * 2000, 3000 * 4000, sewave.Ricker(10.0, amplitude=1e-3)
    problem = sewave.Problem(
        bar, materials, degree=2, clamped=False, absorbing=["right"],
        tractions={"left": lambda t: [ricker(t), 0]},
    )  # fmt: skip
    points = [[500, 3], [1500, 7]]
    result = sewave.solve(problem, quiet(1.1, 2200), sewave.Trapezoid(), receivers=points)

    def arriving(delay):  # the time integral of the wavelet, over the impedance
        s = result.times - delay - 0.15
        return 1e-3 * s * np.exp(-((np.pi * 10 * s) ** 2)) / near

    echo = arriving(0.25) + (near - far) / (near + far) * arriving(0.75)
    assert distance(result.traces[:, 0, 0], echo) < 0.01
    assert distance(result.traces[:, 1, 0], 2 * near / (near + far) * arriving(0.625)) < 0.02


def test_rayleigh_damping_decays_a_mode_at_its_exact_rate():
    alpha, beta, omega = 0.3, 0.02, np.pi / 2 * 3
    bar = tagged(block([1, 0.1], [16, 1], "quadrilateral"))
    problem = sewave.Problem(
        bar, sewave.Material.from_young(18.0, 0.0, 2.0, rayleigh=(alpha, beta)), degree=2,
        clamped="left", u0=lambda x: [np.sin(np.pi * x[0] / 2), 0 * x[0]], projection="interpolate",
    )  # fmt: skip
    result = sewave.solve(problem, quiet(2.0, 1000), receivers=[1, 0.05])
    rate = (alpha + beta * omega**2) / 2
    damped, t = np.sqrt(omega**2 - rate**2), result.times
    exact = np.exp(-rate * t) * (np.cos(damped * t) + rate / damped * np.sin(damped * t))
    assert distance(result.traces[:, 0, 0], exact) < 1e-3
