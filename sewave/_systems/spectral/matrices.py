"""M, C and K of spectral elements, for one medium or for one in each lane."""

import functools
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._base.jit import compile_form
from sewave._model.expressions import depends_on
from sewave._model.medium import check_values
from sewave._systems.operators import Operators
from sewave._systems.spectral.cells import Cells
from sewave._systems.spectral.nodal import NodalMatrix
from sewave._systems.spectral.point_values import PointValues
from sewave._systems.spectral.pool import Pool
from sewave._systems.spectral.stiffness import Stiffness

Values = dict[str, list[Array]]


@dataclass(frozen=True)
class Matrix:
    """The sum of a part that couples nodes and a part that does not. Either may be None."""

    cellwise: Stiffness | None
    nodal: NodalMatrix | None

    def rough_diagonal(self) -> Array | float:
        """Return the diagonal to within a small factor, for a preconditioner."""
        nodal = self.nodal.diagonal if self.nodal else 0.0
        return nodal + self.cellwise.rough_diagonal() if self.cellwise else nodal


class Matrices:
    """Makes the named matrices from the present values of the random fields. Collective."""

    def __init__(self, operators: Operators, pool: Pool) -> None:
        self._operators, self._layout, self._pool = operators, operators.layout, pool
        equation = operators.equation
        self._cells = Cells(equation.space)
        parts = {**equation.medium.parts(), "gamma": equation.layer_rate}
        self._parts = {name: parts[name] for name in sorted(parts) if parts[name] is not None}
        random = [each.symbol for each in equation.fields]
        self._values = PointValues(self._cells, self._parts, random)
        self._dashpots = None if equation.absorbing is None else Dashpots(operators, pool.lanes)

    def __call__(self) -> dict[str, Matrix]:
        """Return "mass", "stiffness" and "damping".

        Raises:
            LaneFailure: If a sample's material is out of range.
        """
        cells, layout, inputs = self._cells, self._layout, self._operators.inputs
        values = self._values([layout.ghosted(inputs.now[f], 1) for f in self._values.fields])
        if self._operators.equation.random_medium:
            self._check(values)
        (density,), moduli = values["density"], _moduli(values)
        mass = self._rows(cells.lumped(density))
        usable = (mass > 0).all() and all(np.isfinite(v).all() for v in (mass, *moduli))
        if layout.comm.allreduce(int(not usable)):
            raise ValueError(
                "spectral=True reads the material at the nodes, those on the boundary too, so it "
                "must be finite and have a positive density at each"
            )

        springs = viscous = rate = None
        if "alpha" in values:
            (rate,) = values["alpha"]
        if "gamma" in values:
            (gamma,) = values["gamma"]
            springs = cells.lumped(gamma**2 * density)
            rate = 2 * gamma if rate is None else rate + 2 * gamma
        if "beta" in values:
            viscous = Stiffness(cells, layout, self._pool, [values["beta"][0] * m for m in moduli])
        damping = None if rate is None else NodalMatrix(self._rows(cells.lumped(rate * density)))
        if self._dashpots:
            damping = self._dashpots.added_to(damping)
        return {
            "mass": Matrix(None, NodalMatrix(mass)),
            "stiffness": Matrix(Stiffness(cells, layout, self._pool, moduli, springs), None),
            "damping": Matrix(viscous, damping),
        }

    def _rows(self, nodes: Array) -> Array:
        """Sum values at the local nodes over the ranks, and give one to each owned row."""
        return self._layout.summed(np.repeat(nodes, self._layout.components, axis=0))

    def _check(self, values: Values) -> None:
        fault = None
        if self._fault(values, slice(None)):
            faults = ((k, self._fault(values, slice(k, k + 1))) for k in range(self._pool.lanes))
            fault = next((lane, cause) for lane, cause in faults if cause)
        if found := [each for each in self._layout.comm.allgather(fault) if each]:
            raise LaneFailure(*min(found))

    def _fault(self, values: Values, lanes: slice) -> str | None:
        chosen = {}
        for name, part in self._parts.items():
            if name != "gamma":
                entries = [v if v.shape[2] == 1 else v[..., lanes] for v in values[name]]
                table = np.stack(np.broadcast_arrays(*entries), -1) if entries[1:] else entries[0]
                chosen[name] = table.reshape(*table.shape[:3], *part.ufl_shape)
        try:
            check_values(chosen, self._cells.dim)
        except ValueError as error:
            return str(error)
        return None


def _moduli(values: Values) -> list[Array]:
    """Return them as `Stiffness` takes them."""
    if "stiffness" not in values:
        return [*values.get("lam", []), *values["shear"]]
    size = round(len(values["stiffness"]) ** 0.5)
    return [values["stiffness"][i * size + j] for i in range(size) for j in range(i + 1)]


class Dashpots:
    """The blocks of the absorbing sides. Each node's is its row sum, since the rule is nodal."""

    def __init__(self, operators: Operators, lanes: int) -> None:
        self._operators, self._layout, equation = operators, operators.layout, operators.equation
        assert equation.absorbing is not None
        self._unit = fem.Constant(equation.mesh, np.zeros(equation.u.ufl_shape))
        psi, normal = ufl.TestFunction(equation.space), ufl.FacetNormal(equation.mesh)
        integrand = equation.medium.dashpots(self._unit, psi, normal)
        self._form = compile_form(integrand * equation.ds(equation.absorbing, matrix=True))
        self._random = depends_on(integrand, operators.inputs.symbols)
        self._sets = lanes if self._random else 1
        nodes, size = equation.absorbing.nodes(equation.space), self._layout.components
        owned = nodes[nodes < self._layout.nodes].astype(np.int64)
        self._rows = size * owned[:, None] + np.arange(size)

    def added_to(self, other: NodalMatrix | None) -> NodalMatrix:
        """Return the sum of the dashpots and a diagonal matrix."""
        blocks = np.stack([self._blocks(lane) for lane in range(self._sets)], axis=-1)
        own = np.einsum("niil->nil", blocks)
        diagonal = np.zeros((self._layout.rows, self._sets))
        if other:
            diagonal = diagonal + other.diagonal
        diagonal[self._rows] += own
        coupling = blocks * (1 - np.eye(self._layout.components))[..., None]
        largest = functools.partial(np.max, axis=(1, 2), initial=0)
        if not (coupled := largest(abs(coupling).max(axis=3)) > 1e-13 * largest(own)).any():
            return NodalMatrix(diagonal)
        return NodalMatrix(diagonal, self._rows[coupled], np.ascontiguousarray(coupling[coupled]))

    def _blocks(self, lane: int) -> Array:
        layout, columns = self._layout, []
        if self._random:
            self._operators.inputs.assign(lane)
        for unit in np.eye(layout.components):
            layout.assign(self._unit, unit)
            columns.append(layout.assembled(self._form)[self._rows, 0])
        return np.stack(columns, axis=-1)
