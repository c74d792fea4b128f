"""Scalar UFL evaluated by NumPy, on arrays that are given for its leaves."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import scipy.special
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl import classes as c
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._model.expressions import component, post_order

_OPERATIONS: dict[type, Callable[..., ArrayLike]] = {
    c.Sum: operator.add,
    c.Product: operator.mul,
    c.Division: np.divide,
    c.Power: np.power,
    c.Abs: np.abs,
    c.Conj: np.real,
    c.Real: np.real,
    c.Conditional: np.where,
    c.MinValue: np.minimum,
    c.MaxValue: np.maximum,
    c.EQ: np.equal,
    c.NE: np.not_equal,
    c.LT: np.less,
    c.LE: np.less_equal,
    c.GT: np.greater,
    c.GE: np.greater_equal,
    c.AndCondition: np.logical_and,
    c.OrCondition: np.logical_or,
    c.NotCondition: np.logical_not,
    c.Sqrt: np.sqrt,
    c.Exp: np.exp,
    c.Ln: np.log,
    c.Sin: np.sin,
    c.Cos: np.cos,
    c.Tan: np.tan,
    c.Sinh: np.sinh,
    c.Cosh: np.cosh,
    c.Tanh: np.tanh,
    c.Asin: np.arcsin,
    c.Acos: np.arccos,
    c.Atan: np.arctan,
    c.Atan2: np.arctan2,
    c.Erf: scipy.special.erf,
    c.BesselI: scipy.special.iv,
    c.BesselJ: scipy.special.jv,
    c.BesselK: scipy.special.kv,
    c.BesselY: scipy.special.yv,
}


class Evaluator:
    """Some results of `scalars_of`, as a function of arrays that broadcast together.

    Args:
        scalars: The expressions.
        leaves: The nodes whose values each call gives. One that is a tensor takes an array with
            its components as the first axes. Other Constants are read at each call.
    """

    def __init__(self, scalars: Sequence[Expr], leaves: Iterable[Expr]) -> None:
        given = {leaf: position for position, leaf in enumerate(leaves)}
        self._steps: list[Callable[[list, Sequence], ArrayLike]] = []
        slots: dict[Expr, int] = {}
        for node in post_order(scalars, lambda n: n in given or isinstance(n, c.Indexed)):
            self._steps.append(_step(node, given, slots))
            slots[node] = len(slots)
        self._results = [slots[scalar] for scalar in scalars]

    def __call__(self, values: Sequence[ArrayLike]) -> list[Array]:
        """Return each scalar. Results are not broadcast, and NaN raises no warning."""
        done: list = []
        with np.errstate(all="ignore"):
            for step in self._steps:
                done.append(step(done, values))
        return [np.asarray(done[slot], dtype=float) for slot in self._results]


def evaluate(scalars: Sequence[Expr], values: Mapping[Expr, ArrayLike]) -> list[Array]:
    """Evaluate once; see `Evaluator`."""
    return Evaluator(scalars, values)(list(values.values()))


def _step(
    node: Expr, given: Mapping[Expr, int], slots: Mapping[Expr, int]
) -> Callable[[list, Sequence], ArrayLike]:
    """Return the node's value as a function of the earlier nodes' and of the given ones."""
    symbol, index = (node, ()) if node in given else component(node)
    if symbol in given:
        position = given[symbol]
        return lambda _, values: np.asarray(values[position], dtype=float)[index]
    if isinstance(symbol, fem.Constant):
        return lambda *_: float(symbol.value[index])
    if isinstance(node, c.RealValue | c.Zero):
        number = float(node)
        return lambda *_: number
    if type(node) not in _OPERATIONS:
        raise ValueError(f"{type(symbol).__name__} cannot be evaluated here")
    operation, operands = _OPERATIONS[type(node)], [slots[o] for o in node.ufl_operands]
    return lambda done, _: operation(*[done[slot] for slot in operands])
