"""Expressions as sums of products of a factor in time and a factor in space."""

from collections.abc import Sequence

import ufl
from ufl import classes as c
from ufl.core.expr import Expr

from sewave._model.expressions import Kinds, dependence, post_order

# A sum of products, as {(factor in time, increment or None): factor in space}.
Products = dict[tuple[Expr, Expr | None], Expr]
_ONE = ufl.as_ufl(1)
_MOST_PRODUCTS = 10_000


def separate(scalars: Sequence[Expr], kinds: Kinds) -> list[Products] | None:
    """Write each scalar as a sum of products of time, one increment and space, if all are such.

    A signal counts as a factor in time.
    """
    varies = dependence(scalars, {s: "time" if k == "signal" else k for s, k in kinds.items()})
    if any("field" in varies[scalar] for scalar in scalars):
        return None

    def is_factor(node: Expr) -> bool:
        return varies[node] <= {"space"} or varies[node] == {"time"} or isinstance(node, c.Indexed)

    sums: dict[Expr, Products] = {}
    terms: list[tuple[tuple[Expr, Expr | None], Expr]]
    for node in post_order(scalars, is_factor):
        if isinstance(node, c.Condition):
            continue
        if is_factor(node):
            if varies[node] == {"space"}:
                terms = [((_ONE, None), node)]
            else:
                terms = [((_ONE, node) if "increment" in varies[node] else (node, None), _ONE)]
        elif isinstance(node, c.Sum | c.Conj | c.Real):
            terms = [term for operand in node.ufl_operands for term in sums[operand].items()]
        elif isinstance(node, c.Product | c.Division):
            left, right = (list(sums[operand].items()) for operand in node.ufl_operands)
            if isinstance(node, c.Division):
                if len(right) > 1 or right[0][0][1] is not None:
                    return None
                right = [((1 / time, None), 1 / space) for (time, _), space in right]
            if len(left) * len(right) > _MOST_PRODUCTS or all(
                "increment" in varies[operand] for operand in node.ufl_operands
            ):
                return None
            terms = [
                ((t1 * t2, w2 if w1 is None else w1), x1 * x2)
                for (t1, w1), x1 in left
                for (t2, w2), x2 in right
            ]
        elif isinstance(node, c.Conditional) and varies[node.ufl_operands[0]] <= {"space"}:
            where, inside, outside = node.ufl_operands
            terms = [(key, ufl.conditional(where, x, 0)) for key, x in sums[inside].items()]
            terms += [(key, ufl.conditional(where, 0, x)) for key, x in sums[outside].items()]
        else:
            return None
        sums[node] = {}
        for key, space in terms:
            sums[node][key] = sums[node].get(key, 0) + space
    return [sums[scalar] for scalar in scalars]
