"""What a run computes, described so that a checkpoint from another run can be told apart.

The description holds on any number of ranks and any DOLFINx version. Formulas enter as hashes, and
arrays as a few sums that are compared with a tolerance. It is part of the checkpoint format.
"""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables

from sewave._backends.ensemble.integrands import component, post_order
from sewave._backends.initial import InitialData
from sewave._backends.stepper import Stepper
from sewave._base.checks import Array
from sewave._base.parallel import together
from sewave._model.expressions import terminals
from sewave._noise.path import BrownianPath
from sewave._sampling.numbering import Numbering

_TOLERANCE = 1e-9
_PROBED_SAMPLES, _PROBED_NODES = 512, 64  # of random initial data


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Return the entries of two identities that differ, with their values where those are plain."""
    found = []
    for name in {**current, **stored}:
        then, now = stored.get(name), current.get(name)
        if not _same(then, now):
            plain = isinstance(then, str | int | float) and isinstance(now, str | int | float)
            found.append(f"{name} ({then} there, {now} here)" if plain else name)
    return found


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        if set(a) == set(b) == {"sums"}:
            limit = _TOLERANCE * max(a["sums"][0], b["sums"][0])
            return np.allclose(a["sums"], b["sums"], rtol=0, atol=limit)
        return not differences(a, b)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return a == b


def _weights(positions: Any) -> Array:
    """Return two irregular weights in (-1, 1) for each position, the same on any machine."""
    square = (np.asarray(positions, dtype=np.uint64)[..., None] + np.uint64(1)) ** np.uint64(2)
    mixed = square * np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], dtype=np.uint64)
    return (mixed >> np.uint64(11)) / 2.0**52 - 1


def summary(values: Any, positions: Any = None, total: Any = lambda sums: sums) -> dict[str, Any]:
    """Return the norm and two weighted sums of an array; `total` sums over the ranks."""
    values = np.ravel(values).astype(float)
    positions = np.arange(values.size) if positions is None else np.ravel(positions)
    square, *sums = total(np.array([values @ values, *(values @ _weights(positions))])).tolist()
    return {"sums": [square**0.5, *sums]}


class Identity:
    """Describes the parts of a run. Collective on the mesh's communicator."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._engine = stepper, stepper.engine
        self._layout, self._problem = self._engine.layout, self._engine.problem
        self._positions = Numbering(self._layout).positions
        s = self._engine.symbols
        self._names = {s.u[0]: "u", s.v[0]: "v", self._problem._time: "t", s.tau: "tau"}
        self._names |= {symbol: f"input {k}" for k, symbol in enumerate(self._engine.inputs[2:])}

    def of_run(self, kind: str, seed: int) -> dict[str, Any]:
        """Return the problem, the scheme, the time grid and the noise."""
        problem, engine, stepper, layout = self._problem, self._engine, self._stepper, self._layout
        operators, mesh = engine.operators, problem.mesh
        probe = np.repeat(_weights(self._positions)[:, :1], engine.lanes, axis=1)
        clamped = np.zeros(layout.rows)
        clamped[operators.clamped] = 1.0
        x = problem.space.tabulate_dof_coordinates()[
            : layout.rows // layout.components, : layout.components
        ]
        path = BrownianPath.draw(stepper.times[-1], stepper.steps, seed, 0, problem.modes)

        def matrix(name: str) -> Any:
            return operators.forms[name] and self._field(engine.backend.multiply(name, probe)[:, 0])

        return {
            "kind of run": kind,
            "mesh": [
                mesh.topology.cell_type.name, problem.space.dofmap.index_map.size_global,
                self._field(x), self._field(operators.centred_coordinates()),
            ],
            "degree": problem._degree,
            "quadrature_degree": problem._quadrature,
            "material": [matrix("mass"), matrix("stiffness")],
            "damping or absorbing boundaries": matrix("damping"),
            "clamped boundaries": self._field(clamped),
            "drift": self._expression(problem._F),
            "diffusion": self._expression(problem._G),
            "tractions": [
                [self._expression(value), self._entities(ds.subdomain_data(), 1)]
                for value, ds in problem._tractions
            ],
            "forces": [
                [summary(force.point), summary(force.direction), summary(amplitudes)]
                for force, amplitudes in zip(problem._forces, stepper.amplitudes.T, strict=True)
            ],
            "initial data": [self._initial(data, seed, x) for data in engine.initial],
            **self.of_scheme(),
            "T": path.T,
            "steps": path.steps,
            "seed": seed,
            "random numbers": summary(path.dW),
        }  # fmt: skip

    def of_scheme(self) -> dict[str, Any]:
        """Return the scheme's name and settings and, if it is the user's, its equations."""
        engine = self._engine
        equations: list[Any] = []
        if not type(engine.scheme).__module__.startswith("sewave."):
            equations += map(self._expression, engine.symbols._projections)
            for forms in engine.forms:
                recipe = forms.recipe(self._stepper.tau)
                weights = {"theta": recipe.theta, **recipe.matrices}
                weights |= {f"{k} for u": w for k, w in recipe.known.items()}
                weights |= {f"{k} for v": w for k, w in recipe.velocity.items()}
                equations.append([{k: summary(w) for k, w in weights.items()}])
                equations += map(self.of_form, forms.loads)
        name = re.sub(r" at 0x[0-9a-f]+", "", repr(engine.scheme))  # addresses differ by process
        return {"scheme": name, "scheme's equations": equations}

    def of_form(self, form: ufl.Form) -> list[Any]:
        """Return a functional of (u, v)."""
        return [
            [
                integral.integral_type(), repr(integral.subdomain_id()), repr(integral.metadata()),
                self._expression(integral.integrand()),
                self._entities(integral.subdomain_data(), integral.subdomain_id()),
            ]
            for integral in form.integrals()
        ]  # fmt: skip

    def _initial(self, data: InitialData, seed: int, x: Array) -> list[Any]:
        """Return the data before any solver has touched them; random ones at a few nodes."""
        if not data.random:
            return [data.method, self._field(data.source)]
        nodes, count = (
            self._positions[:: x.shape[1]] // x.shape[1],
            self._problem.space.dofmap.index_map.size_global,
        )
        points = np.zeros((3, _PROBED_NODES))
        for k in range(_PROBED_NODES):
            points[: x.shape[1], k] = x[nodes == int(count * (k * 0.618034 % 1))].sum(axis=0)
        points = self._layout.total(points)
        with together(self._layout.comm):
            draws = [data.draw(seed, index, points) for index in range(_PROBED_SAMPLES)]
        return [data.method, summary(np.nan_to_num(draws))]

    def _field(self, values: Array) -> dict[str, Any]:
        return summary(values, self._positions, self._layout.total)

    def _expression(self, expression: Any) -> list[Any]:
        """Return a hash of the formula, with the values of its Constants, then its Functions."""
        expression = strip_variables(expand_derivatives(expression))
        scalars = [expand_indices(expression[i]) for i in np.ndindex(expression.ufl_shape)]
        functions = {f for f in terminals(expression) if isinstance(f, dolfinx.fem.Function)}
        ordered = sorted(functions - set(self._names), key=lambda f: f.count())
        names = self._names | {f: f"f{k}" for k, f in enumerate(ordered)}
        return [_formula(scalars, names), *map(self._function, ordered)]

    def _function(self, function: dolfinx.fem.Function) -> dict[str, Any]:
        dofmap, topology = function.function_space.dofmap, self._problem.mesh.topology
        cells = topology.index_map(topology.dim).size_local
        nodal = function.x.array.reshape(-1, dofmap.bs) @ _weights(np.arange(dofmap.bs))[:, 0]
        values = nodal[dofmap.list[:cells]]
        first = np.asarray(topology.original_cell_index[:cells], dtype=np.int64) * values.shape[1]
        return summary(values, first[:, None] + np.arange(values.shape[1]), self._layout.total)

    def _entities(self, tags: Any, numbers: Any) -> dict[str, Any] | None:
        """Return the tagged cells or facets by way of the nodes that they touch."""
        if not isinstance(tags, dolfinx.mesh.MeshTags):
            return None
        space = self._problem.space
        space.mesh.topology.create_connectivity(tags.dim, space.mesh.topology.dim)
        entities = tags.indices[np.isin(tags.values, numbers)]
        touched = np.zeros(
            (self._layout.local_rows // self._layout.components, self._layout.components)
        )
        touched[dolfinx.fem.locate_dofs_topological(space, tags.dim, entities)] = 1.0
        return self._field(touched.ravel()[: self._layout.rows])


def _formula(scalars: Sequence[Any], names: Mapping[Any, str]) -> str:
    """Hash scalar expressions, whatever order UFL has given the terms of sums and products."""
    hashes: dict[Any, str] = {}
    for node in post_order(scalars, lambda node: isinstance(component(node)[0], ufl.Constant)):
        symbol, index = component(node)
        if symbol in names:
            text = f"{names[symbol]}{index}"
        elif isinstance(symbol, ufl.Constant):
            text = f"{float(symbol.value[index]):.12g}"
        elif isinstance(node, c.ScalarValue | c.Zero):
            text = f"{float(node):.12g}"
        elif isinstance(node, c.MultiIndex):
            text = str([int(i) for i in node])
        elif isinstance(node, c.Conj | c.Real):
            hashes[node] = hashes[node.ufl_operands[0]]
            continue
        else:
            operands = [hashes[operand] for operand in node.ufl_operands]
            commutes = isinstance(node, c.Sum | c.Product)
            text = f"{type(node).__name__}{sorted(operands) if commutes else operands}"
        hashes[node] = _hash(text)
    return _hash(str([hashes[scalar] for scalar in scalars]))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
