"""White noise on parts whose stiffness differs widely."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
from dolfinx import mesh as dmesh
from problems.beams import steel
from problems.materials import block

import sewave

pytestmark = pytest.mark.filterwarnings("error")

STEEL, RUBBER = (210e9, 7850, 1e-8), (1e6, 1100, 1e-4)  # modulus, density, beta


def steel_and_rubber(cells, comm=MPI.COMM_SELF):
    domain = sewave.Domain(
        dmesh.create_unit_interval(comm, cells),
        boundaries={"root": lambda x: np.isclose(x[0], 0)},
        regions={"steel": lambda x: x[0] < 0.5 + 1e-9, "rubber": lambda x: x[0] > 0.5 - 1e-9},
    )
    materials = {
        name: sewave.Material(0, modulus, density, rayleigh=(10, beta))
        for name, (modulus, density, beta) in dict(steel=STEEL, rubber=RUBBER).items()
    }
    return sewave.Problem(domain, materials, scalar=True, clamped="root", diffusion=lambda u, t: 1)


def by_lyapunov(cells):
    """Return the RMS displacement of each node but the root, from matrices written out here."""
    M, C, K = np.zeros((3, cells + 1, cells + 1))
    for cell in range(cells):
        modulus, density, beta = STEEL if cell < cells // 2 else RUBBER
        here = np.s_[cell : cell + 2, cell : cell + 2]
        mass = density / cells / 6 * np.array([[2, 1], [1, 2]])
        stiffness = modulus * cells * np.array([[1, -1], [-1, 1]])
        M[here] += mass
        K[here] += stiffness
        C[here] += 10 * mass + beta * stiffness
    load = np.r_[np.ones(cells - 1), 0.5] / cells
    # In the state (R u, L v), whose square is the energy, steel and rubber are of one size.
    R, L = scipy.linalg.cholesky(K[1:, 1:]), scipy.linalg.cholesky(M[1:, 1:])
    to_u, to_v = np.linalg.inv(R), np.linalg.inv(L)
    flow = np.block([[0 * R, R @ to_v], [-(R @ to_v).T, -to_v.T @ C[1:, 1:] @ to_v]])
    noise = np.r_[0 * load, to_v.T @ load]
    covariance = scipy.linalg.solve_continuous_lyapunov(flow, -np.outer(noise, noise))
    return np.sqrt(np.diag(to_u @ covariance[:cells, :cells] @ to_u.T))


@pytest.mark.slow
def test_the_steel_beside_rubber_has_its_own_modes():
    """The mesh is just too large for all modes to be taken from the start."""
    response = sewave.stationary_response(steel_and_rubber(404), receivers=[[0.25], [0.75]])
    assert response.rms["u"] == pytest.approx(by_lyapunov(404)[[100, 302]], rel=1e-5, abs=0)


@pytest.mark.slow
def test_a_stiff_part_that_is_out_of_reach_draws_a_warning(monkeypatch):
    monkeypatch.setattr("sewave._spectra.white._ALL_MODES", 400)
    monkeypatch.setattr("sewave._systems.modal.eigen._MOST", (64, 64))
    with pytest.warns(RuntimeWarning, match="stiff part or direction"):
        sewave.stationary_response(steel_and_rubber(404))


@pytest.mark.slow
def test_a_thin_strip_is_summed_until_its_stiff_direction_moves():
    mesh = block([1, 1e-3], [180, 1])
    domain = sewave.Domain(mesh, boundaries={"root": lambda x: x[0] == 0})
    metal = steel(rayleigh=(10, 0))
    problem = sewave.Problem(domain, metal, degree=2, clamped="root", diffusion=lambda u, t: [1, 1])
    along = sewave.stationary_response(problem, receivers=[[1, 5e-4]]).rms["u"][0, 0]
    # The end of a rod, as a sum over its exact modes.
    k = np.pi * (np.arange(100) + 0.5)
    variance = np.sum((2 / k / 8000) ** 2 / (2 * 10 * k**2 * 200e9 / 8000))
    assert along == pytest.approx(variance**0.5, rel=0.01, abs=0)
