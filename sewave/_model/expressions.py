"""The user's UFL: conversion, inspection and checks."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as c
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from sewave._noise.variable import RandomVariable

# How a symbol changes during a run. A "field" has a value for each node and lane, an "increment"
# or a "signal" one for each lane, and a "time" the same in all lanes.
Kind = Literal["field", "increment", "signal", "time"]
Kinds = Mapping[Expr, Kind]


def as_expression(name: str, value: object) -> Expr:
    """Return numbers, nested sequences or UFL as UFL."""
    try:
        if isinstance(value, list | tuple | np.ndarray):
            return ufl.as_tensor(value.tolist() if isinstance(value, np.ndarray) else value)
        if isinstance(expression := ufl.as_ufl(value), Expr):
            return expression
    except (ValueError, TypeError, AssertionError, IndexError):
        pass
    raise TypeError(f"{name} must be a UFL expression, got {type(value).__name__}")


def as_vector(name: str, value: object, size: int) -> Expr:
    """Return `value` as a UFL vector of this size. A scalar counts as a vector of one."""
    expression = as_expression(name, value)
    if size == 1 and expression.ufl_shape == ():
        return vector_of(expression)
    if expression.ufl_shape != (size,):
        shape = (size,) if size > 1 else ()
        raise ValueError(f"{name} must have shape {shape}, got shape {expression.ufl_shape}")
    return expression


def vector_of(field: Expr) -> Expr:
    """Return a vector as it is, and a scalar as a vector of one."""
    return field if field.ufl_shape else ufl.as_vector([field])


def scalars_of(expression: Expr) -> list[Expr]:
    """Return the components of an expression, in terms of scalar operations alone."""
    expression = strip_variables(expand_derivatives(expression))
    return [expand_indices(expression[i]) for i in np.ndindex(expression.ufl_shape)]


def terminals(item: Expr | ufl.Form) -> Iterator[Expr]:
    """Iterate over the leaves of an expression or a form."""
    parts = [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]
    for part in parts:
        yield from traverse_unique_terminals(part)


def post_order(
    roots: Iterable[Expr], is_leaf: Callable[[Expr], bool] = lambda node: False
) -> Iterator[Expr]:
    """Yield each distinct node after its operands. Long sums are too deep for recursion."""
    seen = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not is_leaf(node):
                stack += [(operand, False) for operand in reversed(node.ufl_operands)]


def dependence(scalars: Iterable[Expr], kinds: Kinds) -> dict[Expr, frozenset[str]]:
    """Return what each node varies with: `kinds` of its symbols, and "space"."""
    result: dict[Expr, frozenset[str]] = {}
    for node in post_order(scalars):
        if node in kinds:
            result[node] = frozenset([kinds[node]])
        elif isinstance(node, ufl.Coefficient | c.GeometricQuantity):
            result[node] = frozenset(["space"])
        else:
            result[node] = frozenset().union(*(result[o] for o in node.ufl_operands))
    return result


def component(node: Expr) -> tuple[Expr, tuple[int, ...]]:
    """Split w[i, j] into w and (i, j)."""
    if isinstance(node, c.Indexed):
        tensor, indices = node.ufl_operands
        return tensor, tuple(int(i) for i in indices)
    return node, ()


def without_gradients(leaf: Expr) -> tuple[Expr, int]:
    """Split grad(grad(w)) into w and 2."""
    order = 0
    while isinstance(leaf, c.Grad):
        leaf, order = leaf.ufl_operands[0], order + 1
    return leaf, order


def depends_on(item: Expr | ufl.Form, symbols: Iterable[Expr]) -> bool:
    """Tell whether any of `symbols` occurs in an expression or a form."""
    return not set(symbols).isdisjoint(terminals(item))


def is_zero(item: object) -> bool:
    """Tell whether an expression or a form is zero by its structure."""
    if isinstance(item, ufl.Form):
        return all(is_zero(integral.integrand()) for integral in item.integrals())
    return isinstance(item, c.Zero)


def derivative_order(expression: Expr, field: Expr) -> int:
    """Return the order of the highest derivative of `field` in an expression."""
    orders: dict[Expr, int] = {field: 0}
    for node in post_order([expand_derivatives(expression)]):
        if isinstance(node, c.Grad) and node.ufl_operands[0] in orders:
            orders[node] = orders[node.ufl_operands[0]] + 1
    return max(orders.values())


def partial(expression: Expr, symbol: Expr) -> Expr:
    """Return the derivative with respect to a symbol's value, with its shape as the last axes."""
    handle = ufl.variable(symbol)
    slope = ufl.diff(ufl.replace(expand_derivatives(expression), {symbol: handle}), handle)
    return strip_variables(expand_derivatives(slope))


def is_affine(expression: Expr, symbols: Iterable[Expr]) -> bool:
    """Tell from its structure whether an expression is a constant plus a linear function."""
    scalars, given = scalars_of(expression), set(symbols)
    degree: dict[Expr, float] = {}
    for node in post_order(scalars):
        below = [degree[operand] for operand in node.ufl_operands]
        if not any(below):
            degree[node] = int(node in given)
        elif isinstance(node, c.Product):
            degree[node] = sum(below)
        elif isinstance(node, c.Sum | c.Indexed | c.Grad | c.Conj | c.Real | c.Conditional):
            degree[node] = max(below)
        else:
            degree[node] = below[0] if isinstance(node, c.Division) and not below[1] else math.inf
    return all(degree[scalar] <= 1 for scalar in scalars)


def rough_part(expression: Expr, symbols: Iterable[Expr]) -> str | None:
    """Name a function of the symbols that jumps, or whose slope is infinite somewhere."""
    given = list(symbols)
    for node in post_order([expression]):
        name = None
        if isinstance(node, c.Condition):
            name = "a conditional or a sign"
        elif isinstance(node, c.Sqrt):
            name = "a square root"
        elif isinstance(node, c.Power):
            exponent = node.ufl_operands[1]
            if isinstance(exponent, c.RealValue) and float(exponent) < 1:
                name = f"the power {float(exponent):g}"
        if name and depends_on(node, given):
            return name
    return None


def check_data(name: str, item: Expr | ufl.Form, mesh: Mesh, symbols: Iterable[Expr] = ()) -> None:
    """Refuse UFL that lives on another mesh or whose data on this rank are not finite."""
    for leaf in set(terminals(item)).difference(symbols):
        if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(leaf)):
            raise ValueError(f"{name} uses a Function, Constant or coordinate of another mesh")
        if isinstance(leaf, ufl.Argument):
            raise ValueError(f"{name} must not contain a test or trial function")
        if isinstance(leaf, RandomVariable):
            continue
        if isinstance(leaf, fem.Function):
            values = leaf.x.array
        elif isinstance(leaf, fem.Constant):
            values = leaf.value
        elif isinstance(leaf, ufl.Constant):
            raise ValueError(f"{name} cannot hold a signal, nor a Constant that is not DOLFINx's")
        elif isinstance(leaf, c.ScalarValue):
            values = leaf.value()
        else:
            continue
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise ValueError(f"{name} must be real and finite, but holds NaN or infinity")
