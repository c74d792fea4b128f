"""A run's own copy of an equation."""

from typing import TypeAlias, TypeVar

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.parallel import comm_of
from sewave._mesh.spaces import new_function
from sewave._model.equation import Equation, lagrange_space
from sewave._model.expressions import terminals
from sewave._model.walk import expressions_in, replaced
from sewave._noise.random_field import RandomField
from sewave._noise.variable import RandomVariable, law_of

Item = TypeVar("Item", Expr, ufl.Form)
Datum: TypeAlias = fem.Function | fem.Constant


class Snapshot:
    """An equation, checked, with every Function and Constant copied. Collective.

    So a run owns its time and its fields, and nothing that changes later can reach it.

    Attributes:
        equation: The copy. Its random fields are scalar Functions on the nodes of its space.
    """

    def __init__(self, equation: Equation) -> None:
        equation.check()
        self._original = equation
        self._copies: dict[Datum, Datum] = {}
        self._copy([leaf for part in expressions_in(equation) for leaf in terminals(part)])
        self.equation = replaced(equation, self._copies)

    def bind(self, item: Item, keep: list[Expr] | None = None) -> Item:
        """Return more of the user's UFL in terms of the copies. The symbols in `keep` stay."""
        fields = {each.law: each.symbol for each in self.equation.fields}
        variables = {leaf for leaf in terminals(item) if isinstance(leaf, RandomVariable)}
        if any(law_of(each) not in fields for each in variables):
            raise ValueError("a RandomVariable that is recorded must be one of the Problem's own")
        item = ufl.replace(item, {each: fields[law_of(each)] for each in variables})
        own = {*(keep or ()), *self._copies.values()}
        self._copy([leaf for leaf in terminals(item) if leaf not in own])
        return ufl.replace(item, self._copies)

    def original(self, symbol: Datum) -> Datum:
        """Return what a symbol is a copy of, or else itself."""
        return next((old for old, new in self._copies.items() if new is symbol), symbol)

    def data(self) -> bytes:
        """Return the values of all the user's Functions and Constants."""
        symbols = self._original.kinds
        return b"".join(
            _values(new).tobytes() for old, new in self._copies.items() if old not in symbols
        )

    def is_of(self, equation: Equation) -> bool:
        """Tell whether this is a copy of `equation`, with the data that it has now."""
        return equation is self._original and not self.outdated()

    def outdated(self) -> bool:
        """Tell whether any of the user's data has changed since it was copied."""
        equation = self._original
        symbols = equation.kinds
        changed = any(
            not np.array_equal(_values(old), _values(new))
            for old, new in self._copies.items()
            if old not in symbols
        )
        return any(comm_of(equation.mesh).allgather(changed))

    def _copy(self, leaves: list[Expr]) -> None:
        """Copy in the order of making, which UFL sorts by, so that compiled forms are found."""
        equation = self._original
        data = {leaf for leaf in leaves if isinstance(leaf, Datum) and leaf not in self._copies}
        for old in sorted(data, key=lambda leaf: leaf.count()):
            if any(old is each.symbol for each in equation.fields):
                new = new_function(lagrange_space(equation.mesh, equation.degree, ()))
            elif isinstance(old, RandomField):
                raise ValueError("a RandomField that is recorded must be one of the Problem's own")
            elif isinstance(old, fem.Constant):
                new = fem.Constant(equation.mesh, old.value.copy())
            else:
                new = old.copy()
            self._copies[old] = new


def _values(datum: Datum) -> np.ndarray:
    return datum.value if isinstance(datum, fem.Constant) else datum.x.array
