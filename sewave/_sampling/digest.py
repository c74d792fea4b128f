"""Formulas as hashes and arrays as a few sums, the same on any ranks and any DOLFINx version.

They are part of the checkpoint formats.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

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
_OFFSET = 1e-12  # the relative round-off of values that are nearly all the same
_TINY = 1e-300


class Accuracy(NamedTuple):
    """How far a value may be off in the same run on other ranks or another machine.

    Attributes:
        own: As a share of itself.
        of_largest: Besides, as a share of the array's largest size.
        of_swing: Besides, as a share of how far the array reaches to both sides of zero.
        absolute: Besides, in its own units.
    """

    own: float
    of_largest: float
    of_swing: float = 0.0
    absolute: float = 0.0


GIVEN = Accuracy(1e-13, 1e-40, 1e-16)  # numbers that the user states, such as points and records
COMPUTED = Accuracy(1e-9, 1e-14)  # what a formula gives
CELLWISE = Accuracy(1e-9, 1e-40, 1e-12)  # a Function with one value a cell, such as a modulus
SOLVED = 1e-11  # the `of_swing` of a Function on nodes, which may come from an eigensolver


def differences(
    stored: Mapping[str, Any], current: Mapping[str, Any], tolerance: float = _TOLERANCE
) -> list[str]:
    """Return the entries of two identities that differ, with their values where those are plain.

    `tolerance` is the share of its norm by which an array of format 1 or 2 may differ.
    """
    found = []
    for name in {**current, **stored}:
        then, now = stored.get(name), current.get(name)
        if not _same(then, now, tolerance):
            plain = isinstance(then, str | int | float) and isinstance(now, str | int | float)
            found.append(f"{name} ({then} there, {now} here)" if plain else name)
    return found


def contrast(described: object) -> float:
    """Return the largest ratio of two sizes, both not zero, within any array that is described."""
    if isinstance(described, dict):
        if _is_summary(described):
            return described.get("contrast", 1.0)
        described = list(described.values())
    return max(map(contrast, described), default=1.0) if isinstance(described, list) else 1.0


def _same(a: object, b: object, tolerance: float) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        if _is_summary(a) and _is_summary(b):
            return _same_numbers(a, b, tolerance)
        return not differences(a, b, tolerance)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(_same(x, y, tolerance) for x, y in zip(a, b, strict=True))
    return a == b


def _is_summary(described: Description) -> bool:
    """Tell it from a dict of the user's names, whose values are never lists of floats."""
    sums = described.get("sums")
    return isinstance(sums, list) and len(sums) == 3 and isinstance(sums[0], float)


def _same_numbers(a: Description, b: Description, tolerance: float) -> bool:
    if "marks" in a and "marks" in b:
        limit = np.add(a["slack"], b["slack"])
        return bool((abs(np.subtract(a["marks"], b["marks"])) <= limit).all())
    # Formats 1 and 2 hold only the sums, in which a large value hides a small one.
    limit = tolerance * max(a["sums"][0], b["sums"][0])
    return np.allclose(a["sums"], b["sums"], rtol=0, atol=limit)


def weights(positions: ArrayLike) -> Array:
    """Return two irregular weights in (-1, 1) for each position, the same on any machine."""
    square = (np.asarray(positions, dtype=np.uint64)[..., None] + np.uint64(1)) ** np.uint64(2)
    mixed = square * np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], dtype=np.uint64)
    return (mixed >> np.uint64(11)) / 2.0**52 - 1


def summary(
    values: ArrayLike,
    accuracy: Accuracy = COMPUTED,
    positions: ArrayLike | None = None,
    comm: MPI.Comm = MPI.COMM_SELF,
) -> Description:
    """Describe an array that may be spread over `comm`, with each value's position in the whole.

    "marks" are the logarithm of its largest size, and two weighted sums of its values on a
    logarithmic scale, where a small value counts as much as a large one. "slack" is how far
    round-off may move each. "sums" are the norm and two weighted sums of the values themselves.
    "contrast" is the largest size over the smallest but zero, and is never compared.
    """
    flat = np.ravel(values).astype(float)
    factors = weights(np.arange(flat.size) if positions is None else np.ravel(positions)).T
    square, *sums = comm.allreduce(np.array([flat @ flat, *(factors @ flat)])).tolist()
    described = {"sums": [square**0.5, *sums], "marks": [0.0] * 3, "slack": [0.0] * 3}

    high = comm.allreduce(float(flat.max(initial=-np.inf)), op=MPI.MAX)
    low = comm.allreduce(float(flat.min(initial=np.inf)), op=MPI.MIN)
    largest = max(high, -low)
    if not _TINY < largest < np.inf:
        return described
    # A value near zero is often what is left of large terms that cancel, and has their round-off.
    noise = accuracy.of_largest + accuracy.absolute / largest
    noise += accuracy.of_swing * max(0.0, min(high, -low)) / largest
    # asinh is the logarithm above the knee and linear below, so that this noise, and a relative
    # error of `accuracy.own`, both move it by at most `accuracy.own`.
    scaled = np.arcsinh(flat / largest * (accuracy.own / noise))
    totals = comm.allreduce(np.array([np.count_nonzero(flat), *(factors * scaled).sum(axis=1)]))
    count, *marks = totals.tolist()
    # Values that all lie near one large number, as far from the origin, count by how they differ.
    spread = min(1.0, (high - low) / largest)
    each = min(accuracy.own, accuracy.own * spread + _OFFSET) + noise
    slack = [each, each * count**0.5, each * count**0.5]  # errors add up like a random walk
    least = comm.allreduce(float(abs(flat[flat != 0]).min(initial=np.inf)), op=MPI.MIN)
    ratio = largest / max(least, _TINY * largest)
    return described | {"marks": [math.log(largest), *marks], "slack": slack, "contrast": ratio}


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

    @cached_property
    def _extent(self) -> tuple[float, float]:
        """The mesh's longest side, and how far it reaches from the origin."""
        x, comm = self._equation.mesh.geometry.x, self._layout.comm
        low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
        return float((high - low).max()), float(np.maximum(high, -low).max())

    @property
    def _at_nodes(self) -> Accuracy:
        """That of a formula in x. The nodes' own round-off grows away from the origin."""
        side, reach = self._extent
        return Accuracy(COMPUTED.own, COMPUTED.of_largest + 1e-15 * reach / side)

    def _field(self, values: ArrayLike, accuracy: Accuracy = COMPUTED) -> Description:
        """Describe a value for each owned row."""
        return summary(values, accuracy, self._positions, self._layout.comm)

    def _by_cell(self, values: np.ndarray, accuracy: Accuracy = COMPUTED) -> Description:
        """Describe values whose first axis is the local cell."""
        own = values[: len(self._cells)].reshape(len(self._cells), int(np.prod(values.shape[1:])))
        positions = self._cells[:, None] * own.shape[1] + np.arange(own.shape[1])
        return summary(own, accuracy, positions, self._layout.comm)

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
        return summary(np.nan_to_num(draws), self._at_nodes)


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
