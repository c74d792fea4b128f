"""UFL rewritten so that FFCx's C computes what the mathematics says.

FFCx gives integers, and choices between them, the C type int, which truncates and overflows. Its
minimum and maximum drop NaN, so that a failed sample would pass for a good one.
"""

from typing import TypeVar

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

Item = TypeVar("Item", ufl.Form, Expr)
_BRANCHES = (c.Conditional, c.MinValue, c.MaxValue, c.Abs)


def in_real_numbers(item: Item) -> Item:
    """Return an equal form or expression that holds no integers and passes NaN on."""
    parts = [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]
    if any(isinstance(node, _BRANCHES) for part in parts for node in unique_pre_traversal(part)):
        expanded = expand_derivatives(item)  # the derivative of a branch brings new integers
        if not isinstance(expanded, ufl.Form) or expanded.integrals():
            return map_integrand_dags(_real_branches, expanded)
    return map_integrand_dags(_real, item)


def _real(node: Expr, *operands: Expr) -> Expr:
    if isinstance(node, c.IntValue):
        return c.FloatValue(float(node))
    if isinstance(node, c.Power) and isinstance(node.ufl_operands[1], c.IntValue):
        operands = (operands[0], node.ufl_operands[1])  # it sets the degree of the quadrature
    if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
        return node
    return node._ufl_expr_reconstruct_(*operands)


def _real_branches(node: Expr, *operands: Expr) -> Expr:
    if isinstance(node, c.Identity | c.PermutationSymbol):
        entries = [float(node.evaluate(None, None, i, None)) for i in np.ndindex(node.ufl_shape)]
        return ufl.as_tensor(np.reshape(entries, node.ufl_shape).tolist())
    if isinstance(node, c.MinValue | c.MaxValue):
        a, b = operands
        wins = ufl.lt(a, b) if isinstance(node, c.MinValue) else ufl.gt(a, b)
        return ufl.conditional(ufl.Or(wins, ufl.ne(a, a)), a, b)
    return _real(node, *operands)
