"""The generated kernel on its own, against DOLFINx's assembly."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from problems import box, distance

from sewave._base.jit import compile_form
from sewave._kernels.integrands import Integrands, Quadrature
from sewave._kernels.kernel import Kernel
from sewave._linalg.algebra import Algebra, compressed
from sewave._linalg.cholesky import Cholesky
from sewave._mesh.layout import Layout


def kernel_of(space, forms, inputs, lanes):
    layout = Layout(space)
    integrands = Integrands.of(forms, space)
    rule = Quadrature(space, integrands.degree, integrands.scheme)
    kinds = {s: "increment" if isinstance(s, fem.Constant) else "field" for s in inputs}
    kernel = Kernel(layout, integrands, rule, kinds, lanes)
    return lambda batches: kernel(dict(zip(inputs, batches, strict=True))), rule


def values_of(symbol):
    return symbol.value.reshape(-1) if isinstance(symbol, fem.Constant) else symbol.x.array


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "degree", "shape", "scheme", "order"),
    [
        ("interval", 3, (), "GLL", 4),
        ("triangle", 1, (2,), "default", 4),
        ("tetrahedron", 1, (), "default", 2),
        ("triangle", 2, (), "default", 2),
        ("quadrilateral", 4, (2,), "GLL", 6),
        ("hexahedron", 2, (), "GLL", 2),
    ],
)
def test_inputs_of_any_shape_on_any_cell(cell, degree, shape, scheme, order):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 3) if cell == "interval" else box(cell, 2)
    rng, dim, lanes = np.random.default_rng(0), domain.geometry.dim, 3
    domain.geometry.x[:, :dim] += rng.uniform(-0.1, 0.1, (len(domain.geometry.x), dim))
    space = fem.functionspace(domain, ("Lagrange", degree, shape))
    u, field = fem.Function(space), fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    signal, dW = fem.Constant(domain, 0.0), fem.Constant(domain, np.zeros(2))
    inputs = [u, field, signal, dW]
    x, dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=order, scheme=scheme)
    f = ufl.sin(field + x[0]) * signal * u + field.dx(0) * dW[1] * u.dx(dim - 1)
    psi, flux = ufl.TestFunction(space), ufl.cos(field) * ufl.grad(u)
    load = (ufl.inner(f, psi) + ufl.inner(flux, ufl.grad(psi))) * dx
    functional = ufl.inner(f, u) * dx

    batches = [rng.normal(size=(len(values_of(symbol)), lanes)) for symbol in inputs]
    kernel, rule = kernel_of(space, [load], inputs, lanes)
    assert rule.collocated == (scheme == "GLL")
    (vectors,), (numbers,) = (
        kernel(batches),
        kernel_of(space, [functional], inputs, lanes)[0](batches),
    )
    for lane in range(lanes):
        for symbol, batch in zip(inputs, batches, strict=True):
            values_of(symbol)[:] = batch[:, lane]
        assert distance(vectors[:, lane], fem.assemble_vector(compile_form(load)).array) < 1e-12
        assert numbers[lane] == pytest.approx(fem.assemble_scalar(compile_form(functional)), 1e-11)


@pytest.mark.parametrize(("components", "lanes"), [(2, 1), (2, 2), (3, 3), (2, 48), (1, 4)])
def test_algebra_is_numpys_for_any_width(components, lanes):
    rng, nodes, algebra = np.random.default_rng(0), 37, Algebra(components, lanes)
    a, b = rng.normal(size=(2, nodes * components, lanes))
    assert distance(algebra.combine([(2.0, a), (-0.5, b)]), 2 * a - b / 2) < 1e-15
    assert distance(algebra.dots(a, b), (a * b).sum(axis=0)) < 1e-13
    assert distance(algebra.gaps(a, b), np.square([a - b, b]).sum(axis=1)) < 1e-14

    pattern = scipy.sparse.random(nodes, nodes, 0.1, random_state=0)
    for block in (np.eye(components), rng.normal(size=(components, components))):
        matrix = scipy.sparse.kron(pattern, block).tobsr(block.shape)
        sweep = algebra.sweeper(compressed(matrix), np.arange(nodes))
        assert distance(sweep(a, b, np.empty_like(a)), matrix @ a + b) < 1e-14


def test_a_factor_loses_only_what_is_below_round_off():
    n, rng = 40, np.random.default_rng(0)
    line = scipy.sparse.diags([1.0, 40.0, 1.0], [-1, 0, 1], shape=(n, n))
    units = 10.0 ** rng.uniform(-9, 9, (n * n, 1))
    scale = scipy.sparse.diags(units[:, 0])
    matrix, x = (scale @ scipy.sparse.kron(line, line) @ scale).tobsr((1, 1)), 1 / units
    solve = Cholesky(matrix, np.empty(0, dtype=int), Algebra(1, 1))
    assert abs(solve(matrix @ x) / x - 1).max() < 1e-14
