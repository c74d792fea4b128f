"""The user's UFL: conversion, inspection and checks."""

from collections.abc import Iterable, Iterator
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals


def as_expression(name: str, value: Any) -> Any:
    """Return numbers, nested sequences or UFL as UFL."""
    try:
        if isinstance(value, list | tuple | np.ndarray):
            return ufl.as_tensor(value.tolist() if isinstance(value, np.ndarray) else value)
        if isinstance(expression := ufl.as_ufl(value), ufl.core.expr.Expr):
            return expression
    except (ValueError, TypeError, AssertionError, IndexError):
        pass
    raise TypeError(f"{name} must be a UFL expression, got {type(value).__name__}")


def as_vector(name: str, value: Any, dim: int) -> Any:
    """Return `value` as a UFL vector with `dim` components."""
    expression = as_expression(name, value)
    if expression.ufl_shape != (dim,):
        raise ValueError(f"{name} must have shape ({dim},), got shape {expression.ufl_shape}")
    return expression


def terminals(item: Any) -> Iterator[Any]:
    """Iterate over the leaves of an expression or a form."""
    parts = [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]
    for part in parts:
        yield from traverse_unique_terminals(part)


def depends_on(item: Any, symbols: Iterable[Any]) -> bool:
    """Tell whether any of `symbols` occurs in an expression or a form."""
    return not set(symbols).isdisjoint(terminals(item))


def is_zero(item: Any) -> bool:
    """Tell whether an expression or a form is zero by its structure."""
    if isinstance(item, ufl.Form):
        return all(is_zero(integral.integrand()) for integral in item.integrals())
    return isinstance(item, ufl.classes.Zero)


def check_data(name: str, item: Any, mesh: dolfinx.mesh.Mesh, symbols: Iterable[Any] = ()) -> None:
    """Refuse UFL that lives on another mesh or whose data on this rank are not finite."""
    for leaf in set(terminals(item)).difference(symbols):
        if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(leaf)):
            raise ValueError(f"{name} uses a Function, Constant or coordinate of another mesh")
        if isinstance(leaf, ufl.Argument):
            raise ValueError(f"{name} must not contain a test or trial function")
        if isinstance(leaf, dolfinx.fem.Function):
            values = leaf.x.array
        elif isinstance(leaf, dolfinx.fem.Constant):
            values = leaf.value
        elif isinstance(leaf, ufl.classes.ScalarValue):
            values = leaf.value()
        else:
            continue
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise ValueError(f"{name} must be real and finite, but holds NaN or infinity")
