"""Von Mises stress with a sign."""

import numpy as np
import pytest
import ufl
from problems.structures import block, quiet

import sewave


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sign_turns_with_the_stress_even_in_pure_shear(dim):
    mesh = block([1] * dim, [1] * dim, "quadrilateral" if dim == 2 else "hexahedron")
    x, rest = ufl.SpatialCoordinate(mesh), [0] * (dim - 2)
    shapes = {"pull": [x[0], -x[0]], "shear": [x[1], 0], "diagonal": [x[0], -x[1]]}
    for name, shape in shapes.items():
        u0 = 1e-9 * ufl.as_vector(shape + rest)
        problem = sewave.Problem(mesh, sewave.Material(2, 1), clamped=False, u0=u0)
        quantities = {
            "size": lambda u, v, a, p=problem: p.von_mises(u),
            "both": lambda u, v, a, p=problem: [p.von_mises(w, signed=True) for w in (u, -u)],
        }
        probes = dict(receivers=[[0.3] * dim], quantities=quantities)
        run = sewave.solve(problem, quiet(0.1, 2), **probes)
        size = run.quantities["size"][0, 0]
        assert size > 1e-9
        assert run.quantities["both"][0, 0] == pytest.approx(size * np.array([1, -1]), abs=0), name
        sampled = sewave.monte_carlo(problem, 0.1, 2, 2, **probes).quantities["both"].mean
        assert sampled == pytest.approx(run.quantities["both"], abs=1e-20)
