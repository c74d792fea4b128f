"""The demos' space studies against the paper's digits, and against a solver that shares no code."""

import basix
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

import sewave
from sewave._cli.main import load_demo

linear, nonlinear = load_demo("linear"), load_demo("nonlinear")
NORMS = ("u_l2", "u_h1", "v_l2")


def in_1d(demo):
    strings = [demo.string(cells) for cells in (4, 8, 16, 32, 64)]
    return sewave.space_convergence(strings, 0.1, 100, 128, at="end")


def test_all_errors_of_table_2_are_met_to_3_percent():
    study = in_1d(linear)
    for norm in NORMS:
        assert study.errors[norm] == pytest.approx(linear.PAPER_ERRORS[norm], rel=0.03)


def test_the_orders_of_table_4_are_met():
    study = in_1d(nonlinear)
    for norm in NORMS:
        assert study.orders[norm] == pytest.approx(nonlinear.PAPER_SPACE[norm], abs=0.03)


def hats(n, points):
    """The P1 functions on n x n squares of [-1, 1]^2, with their slopes along x and y."""
    (i, j), (s, t) = np.divmod((points + 1) * n / 2, 1)
    corner, lower = (i * (n + 1) + j).astype(int), s > t
    nodes = np.array([corner, np.where(lower, corner + n + 1, corner + 1), corner + n + 2])
    rows, one = np.tile(np.arange(len(s)), 3), np.ones_like(s)
    tables = [
        np.where(lower, [1 - s, s - t, t], [1 - t, t - s, s]),
        np.where(lower, [-one, one, 0 * one], [0 * one, -one, one]) * n / 2,
        np.where(lower, [0 * one, -one, one], [-one, one, 0 * one]) * n / 2,
    ]
    shape = len(s), (n + 1) ** 2
    return [sparse.csr_array((table.ravel(), (rows, nodes.ravel())), shape) for table in tables]


def quadrature(n):
    (s, t), weights = (each.T for each in basix.make_quadrature(basix.CellType.triangle, 8))
    local = np.hstack([[s + t, t], [t, s + t]])
    corners = np.mgrid[:n, :n].reshape(2, -1, 1)
    points = (corners + local[:, None]).reshape(2, -1) * 2 / n - 1
    return points, np.tile(weights, 2 * n * n) * (2 / n) ** 2


def by_the_paper(n, F, G, DG, clamped, path):
    """Yield u and v after each step. Arrays have a row for each component."""
    (x, y), w = points = quadrature(n)
    P, X, Y = hats(n, points[0])
    W, tau = sparse.diags_array(w), path.tau
    M = sparse.block_diag([P.T @ W @ P] * 2, format="csr")
    div, shear = sparse.hstack([X, Y]), sparse.hstack([Y, X])
    K = 0.1 * div.T @ W @ div + 0.05 * shear.T @ W @ shear
    K = K + 0.1 * sparse.block_diag([X.T @ W @ X, Y.T @ W @ Y])
    free = np.full((2, n + 1, n + 1), not clamped)
    free[:, 1:-1, 1:-1] = True
    free = free.ravel()

    def solver(matrix):
        factor = splu(sparse.csc_array(sparse.csr_array(matrix)[free][:, free]))
        return lambda b: np.bincount(np.flatnonzero(free), factor.solve(b[free]), len(b))

    def at(u):
        return u.reshape(2, -1) @ P.T

    def load(values):
        return (values * w @ P).ravel()

    by_mass, by_step = solver(M), solver(M + tau**2 / 2 * K)
    bump = (np.cos(np.pi * x / 2) * np.cos(np.pi * y / 2)) ** 4
    v = by_mass(load(np.array([bump * np.sin(np.pi * y), -bump])))
    u, before = 0 * v, 0 * v
    for dW, dZ in zip(path.dW[:, 0], path.dZ[:, 0], strict=True):
        noise = load(G(at(u)))
        kick = noise * dW + load(DG(at(u)) * at(v)) * dZ
        known = M @ (u + tau * v) + tau * kick - noise * dZ + tau**2 / 2 * before
        new = u
        for _ in range(12):
            new = by_step(known + tau**2 / 2 * load(F(at(new))))
        before = load(F(at(u))) - K @ u
        u, v = new, (new - u + by_mass(noise) * dZ) / tau
        yield u.reshape(2, -1), v.reshape(2, -1)


ONE_TWO, ONE_THREE = np.array([[1], [2]]), np.array([[1], [3]])
TEST_1 = (lambda u: -ONE_THREE * u, lambda u: ONE_THREE * u, lambda u: ONE_THREE)
TEST_2 = [lambda u, f=f: ONE_TWO * f(u) for f in (np.cos, np.sin, np.cos)]


@pytest.mark.parametrize(
    ("terms", "problem", "clamped"),
    [
        (TEST_1, lambda n: linear.problem(n, displaced=False), True),
        (TEST_2, lambda n: nonlinear.problem(n, displaced=False), True),
        (TEST_2, lambda n: nonlinear.problem(n, False, displaced=False), False),
    ],
    ids=["Test 1", "Test 2", "Test 2, free"],
)
def test_the_space_errors_in_2d_are_those_of_an_independent_solver(terms, problem, clamped):
    points, weights = quadrature(16)
    coarse, fine = hats(8, points), hats(16, points)

    def square(a, b, tables):
        return sum(((a @ coarse[k].T - b @ fine[k].T) ** 2 @ weights).sum() for k in tables)

    squares = []
    for index in range(2):
        path = sewave.BrownianPath.draw(1.0, 20, seed=0, index=index)
        runs = zip(*(by_the_paper(n, *terms, clamped, path) for n in (8, 16)), strict=True)
        squares.append(
            [
                [square(u, U, [0]), square(u, U, [1, 2]), square(v, V, [0])]
                for (u, v), (U, V) in runs
            ]
        )
    expected = np.mean(squares, axis=0).max(axis=0) ** 0.5
    study = sewave.space_convergence([problem(8), problem(16)], 1.0, 20, 2)
    assert [study.errors[norm][0] for norm in NORMS] == pytest.approx(expected, rel=2e-3)
