"""What several test files share, on structures."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import sewave
from problems import each
from sewave._base.compat import create_mesh


def block(size, cells, cell="triangle", comm=MPI.COMM_SELF):
    """A mesh of the box from the origin to `size`."""
    create = dmesh.create_rectangle if len(size) == 2 else dmesh.create_box
    return create(comm, [np.zeros(len(size)), np.array(size, float)], cells, dmesh.CellType[cell])


def tagged(mesh):
    """Name a block's sides, and its halves "near" and "far", with MeshTags as a user would."""
    dim = mesh.topology.dim
    size = np.max(mesh.comm.allgather(mesh.geometry.x.max(axis=0, initial=0)), axis=0)
    names = ["left", "right", "bottom", "top", "back", "front"][: 2 * dim]
    sides = [
        dmesh.locate_entities(
            mesh, dim - 1, lambda x, k=k: abs(x[k // 2] / size[k // 2] - k % 2) < 1e-9
        )
        for k in range(2 * dim)
    ]
    facets, numbers = np.concatenate(sides), np.repeat(range(1, 2 * dim + 1), list(map(len, sides)))
    order = np.argsort(facets)
    cell_map = mesh.topology.index_map(dim)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    far = dmesh.compute_midpoints(mesh, dim, cells)[:, 0] > size[0] / 2
    return sewave.Domain(
        mesh,
        dmesh.meshtags(mesh, dim, cells, (1 + far).astype(np.int32)),
        dmesh.meshtags(mesh, dim - 1, facets[order], numbers[order].astype(np.int32)),
        regions={"near": 1, "far": 2},
        boundaries={name: k + 1 for k, name in enumerate(names)},
    )


def quiet(T, steps):
    """A path for a problem without noise."""
    return sewave.BrownianPath.draw(T, steps, seed=0)


POINTS = np.array([[0.3, 0.4, 0.2], [2.0, 1.0, 1.0], [1.0, 0.5, 0.5]])

UNITS = {  # of length, modulus, density and displacement
    "steel part": (1.0, 2e11, 8e3, 1e-12),
    "microchip": (1e-6, 2e11, 2e3, 1e-12),
    "ground": (1e4, 1e10, 2e3, 1e-12),
}


def structure(units=(1.0, 1.0, 1.0, 1.0), dim=2, additive=False, modes=3, comm=MPI.COMM_SELF):
    """One problem with every feature, in the given units, and its unit of time."""
    L, E, rho, U = units
    T = L * (rho / E) ** 0.5
    cells, cell = ([4, 2], "triangle") if dim == 2 else ([2, 2, 2], "hexahedron")
    domain = tagged(block(L * np.array([2, 1, 1][:dim]), cells, cell, comm))
    graded = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    graded.interpolate(lambda x: E * (1 + x[1] / L))
    materials = {
        "near": sewave.Material(graded, graded / 2, rho, rayleigh=(0.2 / T, 0.0)),
        2: sewave.Material.from_speeds(2 * L / T, L / T, 2 * rho, rayleigh=(0.1 / T, 0.01 * T)),
    }
    noise = sewave.KarhunenLoeve(domain, sewave.Matern(0.8 * L), modes=modes)
    # As Constants, the units need no compile of their own.
    body, kick, stress, size, time = (
        fem.Constant(domain.mesh, value)
        for value in (E * U / L**2, E * U / L**2 * T**0.5, E * U / L, U, T)
    )
    pulse, ones = sewave.Ricker(1.0, delay=0.5), ufl.as_vector([1.0] * dim)
    wavelet = sewave.Ricker(1 / T, 0.4 * T, E * U * L ** (dim - 2))
    terms = dict(
        drift=lambda u, t: body * each(ufl.cos, u / size),
        diffusion=lambda u, t: noise.times(
            kick * (1 + t / time) * (ones if additive else each(ufl.sin, u / size))
        ),
        u0=lambda x: U * np.sin(x[0] / L) * np.cos(x[:dim] / L),
        v0=lambda x: U / T * x[0] * x[:dim] / L**2,
        clamped="left",
        absorbing=True,
        free=[3],
        tractions={"top": lambda t: stress * pulse(t / time) * ones},
        forces=[sewave.PointForce(L * np.array([1.3, 0.6, 0.7][:dim]), [1, -2, 1][:dim], wavelet)],
    )
    return sewave.Problem(domain, materials, **terms), T


def curved(cell, scale, shift):
    """Two curved cells a side, and the map from the unit box that they follow exactly."""
    flat = block([1] * (dim := 2 + cell.endswith("hedron")), [2] * dim, cell)
    element = basix.ufl.element("Lagrange", cell, 2, shape=(dim,))
    space = fem.functionspace(flat, element)

    def bend(X):
        return scale * (
            shift + X + 0.6 * np.roll(X * (1.3 - X), 1, axis=1) * ([1] + [0] * (dim - 1))
        )

    X = space.tabulate_dof_coordinates()[:, :dim]
    return create_mesh(
        MPI.COMM_SELF, space.dofmap.list.astype(np.int64), bend(X), ufl.Mesh(element)
    ), bend
