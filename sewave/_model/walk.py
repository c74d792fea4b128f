"""Reading and replacing all the UFL in nested dataclasses and tuples."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import ufl
from ufl.core.expr import Expr

from sewave._model.expressions import depends_on

Part = TypeVar("Part")


def _children(part: Any) -> dict[str, object]:
    if not dataclasses.is_dataclass(part):
        return {}
    return {each.name: getattr(part, each.name) for each in dataclasses.fields(part)}


def expressions_in(part: object) -> Iterator[Expr]:
    """Yield each expression in `part`."""
    if isinstance(part, Expr):
        yield part
    for child in part if isinstance(part, tuple) else _children(part).values():
        yield from expressions_in(child)


def replaced(part: Part, symbols: Mapping[Expr, Expr]) -> Part:
    """Return `part` with these symbols replaced. What holds none of them is not copied."""
    whole: Any = part
    if not any(depends_on(expression, symbols) for expression in expressions_in(whole)):
        return part
    if isinstance(whole, Expr):
        whole = ufl.replace(whole, symbols)
    elif isinstance(whole, tuple):
        whole = tuple(replaced(child, symbols) for child in whole)
    else:
        children = {name: replaced(child, symbols) for name, child in _children(whole).items()}
        whole = dataclasses.replace(whole, **children)
    return whole
