"""Stiffness matrices in Voigt's notation, whose entries are numbers or scalar UFL."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from numbers import Real
from typing import TypeAlias

import numpy as np
import ufl
from ufl.core.expr import Expr

from sewave._base.checks import Array

Value: TypeAlias = float | Expr  # a number, or scalar UFL such as a Function or Constant
Matrix = tuple[tuple[Value, ...], ...]

# The tensor's indices for each row, by dimension. Shear strains are engineering strains.
PAIRS = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}
IN_PLANE = (0, 1, 5)


def number(value: Value) -> float:
    """Return a number as it is, and for a field NaN, which fails no comparison."""
    is_number = isinstance(value, Real | ufl.classes.RealValue | ufl.classes.Zero)
    return float(value) if is_number else math.nan


def numbers(matrix: Matrix) -> Array:
    """Return `number` of each entry."""
    return np.array([[number(value) for value in row] for row in matrix])


def dimension(C: Matrix) -> int:
    """Return the dimension of the space that a stiffness acts in."""
    return 2 if len(C) == 3 else 3


def place(dim: int, i: int, j: int) -> int:
    """Return the row of a tensor's component."""
    return PAIRS[dim].index((min(i, j), max(i, j)))


def isotropic(lam: Value, shear: Value, dim: int) -> Matrix:
    """Return the stiffness of an isotropic material."""

    def entry(a: int, b: int) -> Value:
        if a < dim and b < dim:
            return lam + 2 * shear if a == b else lam
        return shear if a == b else 0.0

    rows = range(len(PAIRS[dim]))
    return tuple(tuple(entry(a, b) for b in rows) for a in rows)


def rotated(C: Matrix, axes: Matrix) -> Matrix:
    """Return in the mesh's axes a stiffness that is given in the rows of `axes`."""
    pairs = PAIRS[dimension(C)]
    # Each column turns one strain of the mesh into the material's strains.
    columns = [
        [
            (axes[p][i] * axes[q][j] + axes[p][j] * axes[q][i]) * (0.5 if p == q else 1.0)
            for p, q in pairs
        ]
        for i, j in pairs
    ]
    stresses = [[dot(row, column) for row in C] for column in columns]
    return tuple(tuple(dot(column, stress) for stress in stresses) for column in columns)


def dot(left: Iterable[Value], right: Iterable[Value]) -> Value:
    """Return the sum of products, leaving out those with a zero."""
    terms = (a * b for a, b in zip(left, right, strict=True) if number(a) and number(b))
    return sum(terms, 0.0)


def block(C: Matrix, rows: Sequence[int]) -> Matrix:
    """Return these rows and the same columns."""
    return tuple(tuple(C[a][b] for b in rows) for a in rows)


def condensed(C: Matrix) -> Matrix:
    """Return the stiffness in the plane of a thin sheet, which has no stress across it."""
    for k in (4, 3, 2):
        C = tuple(
            tuple(C[a][b] - dot([C[a][k]], [C[k][b]]) / C[k][k] for b in range(6))
            if a in IN_PLANE or a < k
            else C[a]
            for a in range(6)
        )
    return block(C, IN_PLANE)


def inverse(S: Matrix) -> Matrix:
    """Return the inverse of a symmetric matrix of two or three rows."""
    cofactors: list[list[Value]]
    if len(S) == 2:
        cofactors = [[S[1][1], -S[0][1]], [-S[0][1], S[0][0]]]
    else:
        cyclic = [(1, 2), (2, 0), (0, 1)]
        cofactors = [[S[i][k] * S[j][m] - S[i][m] * S[j][k] for k, m in cyclic] for i, j in cyclic]
    determinant = dot(S[0], cofactors[0])
    if number(determinant) <= 0:
        raise ValueError("material is not positive definite: Poisson's ratios are too large")
    return tuple(tuple(entry / determinant for entry in row) for row in cofactors)


def wave_moduli(C: Matrix) -> tuple[Value, Value]:
    """Return density times the squared speed of the slowest and of the fastest plane wave.

    For numbers they are found over many directions. For fields they are the least modulus on the
    diagonal, and Gershgorin's bound.
    """
    dim, values = dimension(C), numbers(C)
    if np.isnan(values).any():
        least, most = C[0][0], ufl.as_ufl(0.0)
        for a, row in enumerate(C):
            least = ufl.min_value(least, row[a])
            most = ufl.max_value(most, sum(abs(entry) for entry in row) * (1 if a < dim else 2))
        return least, most
    rows = np.array([[place(dim, i, j) for j in range(dim)] for i in range(dim)])
    directions = np.array([n for n in product(range(-6, 7), repeat=dim) if max(n) == 6], float)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    tensor = values[rows[:, :, None, None], rows]
    moduli = np.linalg.eigvalsh(np.einsum("ijkl,nj,nl->nik", tensor, directions, directions))
    return float(moduli.min()), float(moduli.max())


def square_root(A: Expr) -> Expr:
    """Return the square root of a symmetric positive definite UFL matrix, by Cayley-Hamilton."""
    identity, trace, third = ufl.Identity(A.ufl_shape[0]), ufl.tr(A), ufl.sqrt(ufl.det(A))
    if A.ufl_shape == (2, 2):
        return (A + third * identity) / ufl.sqrt(trace + 2 * third)
    # The root's invariants solve two equations, whose iteration gains a factor of 9 or more.
    minors = sum(A[i, i] * A[j, j] - A[i, j] ** 2 for i, j in PAIRS[3][3:])
    first = ufl.sqrt(3 * trace)
    for _ in range(12):
        second = ufl.sqrt(minors + 2 * first * third)
        first = ufl.sqrt(trace + 2 * second)
    root = (first**2 - second) * A + first * third * identity - ufl.dot(A, A)
    return root / (first * second - third)
