"""What follows from a drift or a diffusion that depends on the velocity."""

from collections.abc import Iterable
from itertools import combinations

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._model.expressions import depends_on, derivative_order, is_affine, partial, scalars_of


def split_viscosity(drift: Expr, v: Expr, changing: Iterable[Expr]) -> tuple[Expr, Expr | None]:
    """Return (F, c) if the drift is F - c v for a fixed symmetric matrix c, and else (drift, None).

    Such a part belongs in C, where every scheme and the spectra take it with no iteration.
    """
    if not depends_on(drift, [v]) or derivative_order(drift, v) or not is_affine(drift, [v]):
        return drift, None
    size = len(drift)
    entries = scalars_of(-partial(drift, v))
    rows = [entries[size * i : size * (i + 1)] for i in range(size)]
    viscosity = ufl.as_matrix(rows)
    symmetric = all(rows[i][j] == rows[j][i] for i, j in combinations(range(size), 2))
    if not symmetric or depends_on(viscosity, changing):
        return drift, None
    return ufl.replace(expand_derivatives(drift), {v: ufl.zero(*v.ufl_shape)}), viscosity


def commuted(diffusion: Expr, v: Expr, first: Array, second: Array) -> tuple[Expr, Expr]:
    """Return D_vG[G second] first and D_vG[G first] second, for two mixes of the processes.

    The noises commute if these are equal for all mixes.
    """
    one, other = (ufl.dot(diffusion, ufl.as_vector(mix.tolist())) for mix in (first, second))

    def along(noise: Expr, direction: Expr) -> Expr:
        slope = partial(noise, v)
        return ufl.dot(slope, direction) if v.ufl_shape else slope * direction[0]

    return along(one, other), along(other, one)
