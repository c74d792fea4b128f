"""Both backends against the paper's two equations, solved as one mixed system."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import BACKENDS, box, distance, each
from scipy.sparse.linalg import spsolve
from ufl import div, grad, inner, sym

import sewave

LAM, MU = 0.3, 0.2  # the paper's mu, twice the shear modulus


def data(x, dim, sign):
    return np.prod(1 - x[:dim] ** 2, axis=0) * (1 + sign * np.sin(2 * x[:dim] + 1))


def literal(mesh, degree, F, G, path, start, clamped):
    """Return (u, v) at T. G returns a list with a vector for each mode."""
    dim, tau = mesh.geometry.dim, path.tau
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, shape=(dim,))
    space = fem.functionspace(mesh, basix.ufl.mixed_element([element, element]))
    V, new = fem.functionspace(mesh, element), fem.Function(space)
    (u1, v1), (phi, psi) = ufl.split(new), ufl.TestFunctions(space)
    u, v, u_old = (fem.Function(V) for _ in range(3))
    dW, dZ = (fem.Constant(mesh, np.zeros(path.modes)) for _ in range(2))
    t, later = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
    time, dx, dq = ufl.variable(t), ufl.dx, ufl.dx(degree=4)

    def a(w, t, test):
        elastic = LAM * div(w) * div(test) + MU * inner(sym(grad(w)), sym(grad(test)))
        return inner(F(w, t), test) * dq - elastic * dx

    noise = G(u, time)
    G_dW, G_dZ = (sum(g * d[k] for k, g in enumerate(noise)) for d in (dW, dZ))
    correction = ufl.derivative(G_dZ, u, v) + ufl.diff(G_dZ, time)
    first = inner(u1 - u - tau * v1, phi) * dx + inner(G_dZ, phi) * dq
    second = inner(v1 - v, psi) * dx - inner(G_dW + correction, psi) * dq
    second -= tau / 2 * (a(u1, t + tau, psi) + later * a(u_old, t - tau, psi))
    residuals = [first + second]
    if start != "implicit":  # the paper's formula for u^1, and the first equation for v^1
        taylor = inner(u1 - u - tau * v, psi) * dx + inner(G_dZ - tau * G_dW, psi) * dq
        sign = {"explicit": 1, "printed": -1}[start]
        residuals.append(first + taylor - sign * tau**2 / 2 * a(u, t, psi))
    forms = [(fem.form(r), fem.form(ufl.derivative(r, new))) for r in residuals]

    free = np.arange(len(new.x.array))
    if clamped:
        mesh.topology.create_connectivity(dim - 1, dim)
        wall = dmesh.exterior_facet_indices(mesh.topology)
        free = np.setdiff1d(free, fem.locate_dofs_topological(space, dim - 1, wall))
    u.interpolate(lambda x: data(x, dim, 1))
    v.interpolate(lambda x: data(x, dim, -1))
    for n in range(path.steps):
        t.value, later.value, dW.value, dZ.value = n * tau, n > 0, path.dW[n], path.dZ[n]
        residual, jacobian = forms[-1 if n == 0 else 0]
        for _ in range(100):
            matrix = fem.assemble_matrix(jacobian).to_scipy().tocsr()[free][:, free]
            change = spsolve(matrix.tocsc(), fem.assemble_vector(residual).array[free])
            new.x.array[free] -= change
            if abs(change).max() < 1e-12:
                break
        else:
            pytest.fail("the literal solve did not converge")
        u_old.x.array[:] = u.x.array
        u.interpolate(new.sub(0))
        v.interpolate(new.sub(1))
    return u, v


def cosine(u, t):
    return each(ufl.cos, u)


def sine(u, t):
    return each(ufl.sin, u)


def cubic(u, t):
    return -2e4 * inner(u, u) * u


def advective(u, t):
    return 0.3 * grad(u) * u + ufl.sin(3 * t) * u


def stretching(u, t):
    return (1 + t * t) * ufl.tanh(div(u)) * u + 0.1 * u.dx(0)


def scalar(u, t):
    return ufl.cos(u[0] * u[1])


def matrix(u, t):
    return ufl.as_matrix([[u[0], 1, ufl.sin(u[1])], [t * u[1], u[0] ** 2, 0]])


def columns(G, dim):
    if G.ufl_shape == ():
        return [G * ufl.unit_vector(k, dim) for k in range(dim)]
    return [G] if len(G.ufl_shape) == 1 else [G[:, k] for k in range(G.ufl_shape[1])]


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("cell", "n", "degree", "F", "G", "start", "clamped"),
    [
        ("triangle", 4, 1, cosine, sine, "implicit", True),
        ("triangle", 4, 1, cosine, sine, "explicit", True),
        ("triangle", 4, 1, cosine, sine, "printed", True),
        ("triangle", 4, 1, cubic, scalar, "implicit", True),
        ("quadrilateral", 2, 2, advective, stretching, "implicit", False),
        ("tetrahedron", 3, 1, cosine, sine, "implicit", True),
        slow("triangle", 3, 3, lambda u, t: -3 * u, matrix, "implicit", True),
        slow("triangle", 3, 2, lambda u, t: ufl.perp(u), matrix, "explicit", False),
        slow("tetrahedron", 2, 2, cubic, stretching, "implicit", True),
        slow("hexahedron", 2, 1, advective, scalar, "implicit", False),
    ],
)
def test_backends_solve_the_papers_equations(cell, n, degree, F, G, start, clamped):
    mesh = box(cell, n)
    dim = mesh.geometry.dim
    if not clamped:  # cells that are not parallelograms
        mesh.geometry.x[:, 0] *= 1 + 0.2 * mesh.geometry.x[:, 1]
    problem = sewave.Problem(
        mesh,
        sewave.Material(lam=LAM, shear=MU / 2),
        drift=F,
        diffusion=G,
        u0=lambda x: data(x, dim, 1),
        v0=lambda x: data(x, dim, -1),
        projection="interpolate",
        degree=degree,
        quadrature_degree=4,
        clamped=clamped,
    )
    path = sewave.BrownianPath.draw(0.5, 6, seed=0, modes=problem.modes)
    u, v = literal(mesh, degree, F, lambda u, t: columns(G(u, t), dim), path, start, clamped)
    for backend in BACKENDS:
        solution = sewave.solve(problem, path, sewave.FengLiVo(start), backend)
        assert solution.backend == backend
        assert distance(solution.u, u) < 1e-7
        assert distance(solution.v, v) < 1e-7
