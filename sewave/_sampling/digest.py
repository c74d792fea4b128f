"""Formulas as hashes and arrays as a few sums, the same on any ranks and any DOLFINx version.

They are part of the checkpoint formats.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl import classes as c
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.parallel import together
from sewave._mesh.parts import cell_numbers
from sewave._model.expressions import component, post_order, scalars_of, terminals
from sewave._model.sources import RandomData
from sewave._noise.path import random_stream
from sewave._sampling.numbering import Numbering
from sewave._stepping.stepper import Stepper
from sewave._systems.initial import STREAMS

Description = dict[str, Any]  # of JSON's types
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


def _same(a: object, b: object) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        if set(a) == set(b) == {"sums"}:
            limit = _TOLERANCE * max(a["sums"][0], b["sums"][0])
            return np.allclose(a["sums"], b["sums"], rtol=0, atol=limit)
        return not differences(a, b)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return a == b


def weights(positions: ArrayLike) -> Array:
    """Return two irregular weights in (-1, 1) for each position, the same on any machine."""
    square = (np.asarray(positions, dtype=np.uint64)[..., None] + np.uint64(1)) ** np.uint64(2)
    mixed = square * np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], dtype=np.uint64)
    return (mixed >> np.uint64(11)) / 2.0**52 - 1


def summary(
    values: ArrayLike,
    positions: ArrayLike | None = None,
    total: Callable[[Array], Array] = lambda sums: sums,
) -> Description:
    """Return the norm and two weighted sums of an array; `total` sums over the ranks."""
    flat = np.ravel(values).astype(float)
    places = np.arange(flat.size) if positions is None else np.ravel(positions)
    square, *sums = total(np.array([flat @ flat, *(flat @ weights(places))])).tolist()
    return {"sums": [square**0.5, *sums]}


class Digest(ABC):
    """Describes the kinds of things that a run is made of. Collective on the mesh's ranks."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._engine = stepper, stepper.engine
        self._layout, self._equation = self._engine.layout, self._engine.equation
        s = self._engine.symbols
        self._names = {s.u[0]: "u", s.v[0]: "v", self._equation.clock.time: "t", s.tau: "tau"}
        self._names |= {symbol: f"input {k}" for k, symbol in enumerate(self._engine.inputs[2:])}
        drawn = self._engine.operators.inputs.symbols
        self._names |= {symbol: f"drawn {k}" for k, symbol in enumerate(drawn)}

    @cached_property
    def _positions(self) -> NDArray[np.int64]:
        return Numbering(self._layout).positions

    @cached_property
    def _cells(self) -> NDArray[np.int64]:
        return cell_numbers(self._equation.mesh)

    @cached_property
    def _x(self) -> Array:
        """The owned nodes."""
        x = self._equation.space.tabulate_dof_coordinates()
        return x[: self._layout.nodes, : self._equation.dim]

    def _field(self, values: ArrayLike) -> Description:
        """Describe a value for each owned row."""
        return summary(values, self._positions, self._layout.total)

    def _by_cell(self, values: np.ndarray) -> Description:
        """Describe values whose first axis is the local cell."""
        own = values[: len(self._cells)].reshape(len(self._cells), int(np.prod(values.shape[1:])))
        positions = self._cells[:, None] * own.shape[1] + np.arange(own.shape[1])
        return summary(own, positions, self._layout.total)

    def _expression(self, expression: Expr) -> list[object]:
        """Return a hash of the formula, with the values of its Constants, then its Functions."""
        scalars = scalars_of(expression)
        leaves = {leaf for scalar in scalars for leaf in terminals(scalar)} - set(self._names)
        functions = [leaf for leaf in leaves if isinstance(leaf, fem.Function)]
        functions.sort(key=lambda f: self._engine.snapshot.original(f).count())
        names = self._names | {f: f"f{k}" for k, f in enumerate(functions)}
        return [_formula(scalars, names), *map(self._function, functions)]

    @abstractmethod
    def _function(self, function: fem.Function) -> object: ...

    def _mixed(self, function: fem.Function) -> Description:
        """Describe a weighted sum of a Function's components."""
        dofmap = function.function_space.dofmap
        nodal = function.x.array.reshape(-1, dofmap.bs) @ weights(np.arange(dofmap.bs))[:, 0]
        return self._by_cell(nodal[dofmap.list])

    def _random_data(self, name: str, data: RandomData, seed: int) -> Description:
        """Describe many samples at a few nodes."""
        size, count = self._layout.components, self._equation.space.dofmap.index_map.size_global
        nodes, points = self._positions[::size] // size, np.zeros((3, _PROBED_NODES))
        for k in range(_PROBED_NODES):
            chosen = self._x[nodes == int(count * (k * 0.618034 % 1))]
            points[: self._equation.dim, k] = chosen.sum(axis=0)
        points = self._layout.total(points)
        with together(self._layout.comm):
            streams = (random_stream(seed, i, STREAMS[name]) for i in range(_PROBED_SAMPLES))
            draws = np.array([data.function(points, stream) for stream in streams])
        return summary(np.nan_to_num(draws))


def _formula(scalars: Sequence[Expr], names: Mapping[Expr, str]) -> str:
    """Hash scalar expressions, whatever order UFL has given the terms of sums and products."""
    hashes: dict[Expr, str] = {}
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
