"""Scalar UFL printed as C that acts on a vec of samples."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.core.expr import Expr

from sewave._base.native import toolchain
from sewave._kernels.library import Unsupported
from sewave._model.expressions import Kinds, component, dependence, post_order

T = TypeVar("T")

_OPERATORS = {
    c.Sum: "{} + {}",
    c.Product: "{} * {}",
    c.Division: "{} / {}",
    c.Abs: "v_fabs({})",
    c.Conj: "{}",
    c.Real: "{}",
    c.Conditional: "choose({}, {}, {})",
    c.MinValue: "v_min({}, {})",
    c.MaxValue: "v_max({}, {})",
    c.EQ: "{} == {}",
    c.NE: "{} != {}",
    c.LT: "{} < {}",
    c.LE: "{} <= {}",
    c.GT: "{} > {}",
    c.GE: "{} >= {}",
    c.AndCondition: "{} & {}",
    c.OrCondition: "{} | {}",
    c.NotCondition: "~{}",
}
_FUNCTIONS = {
    c.Sqrt: "sqrt",
    c.Exp: "exp",
    c.Ln: "log",
    c.Power: "pow",
    c.Erf: "erf",
    c.Tan: "tan",
    c.Sinh: "sinh",
    c.Cosh: "cosh",
    c.Tanh: "tanh",
    c.Asin: "asin",
    c.Acos: "acos",
    c.Atan: "atan",
    c.Atan2: "atan2",
}


class Printer:
    """Prints scalars as the macro POINTWISE of cells.c, each distinct node once.

    Args:
        scalars: The expressions.
        kinds: That of each symbol that changes during a run.
        width: The values in a vec.

    Attributes:
        fields: The (Function, component) pairs that the code reads by lane, in its own order.
        increments: The (Constant, component) pairs that it reads by lane.
        tabulated: The expressions in space alone, whose values it reads from a table.
        constants: The (Constant, index) pairs that it reads at each call, for all lanes.
        code: The definitions to put ahead of cells.c.
    """

    def __init__(self, scalars: Sequence[Expr], kinds: Kinds, width: int) -> None:
        self.fields: list[tuple[Expr, int]] = []
        self.increments: list[tuple[Expr, int]] = []
        self.tabulated: list[Expr] = []
        self.constants: list[tuple[fem.Constant, tuple[int, ...]]] = []
        self.uses_gradients = False
        self._kinds, self._width = kinds, width
        self._varies = dependence(scalars, kinds)
        self._functions: dict[str, str] = {}

        self._names: dict[Expr, str] = {}
        self._angles: set[str] = set()
        lines = [self._statement(node) for node in post_order(scalars, self._is_leaf)]
        lines += [f"EACH f[{k}][p] = {self._names[s]}[p];" for k, s in enumerate(scalars)]
        self.uses_sines = bool(self._angles)
        self.code = "\n".join(
            [*self._functions.values(), " \\\n  ".join(["#define POINTWISE", *lines])]
        )

    def _statement(self, node: Expr) -> str:
        """Return C that declares a node's values at a block of points, and sets them."""
        name = self._names[node] = f"s{len(self._names)}"
        kind = "mask" if isinstance(node, c.Condition) else "vec"
        declaration = f"{kind} {name}[BLOCK];"
        if self._is_leaf(node):
            return f"{declaration} EACH {name}[p] = {self._leaf(node)};"
        operands = [self._names[operand] for operand in node.ufl_operands]
        if isinstance(node, c.Sin | c.Cos):
            (x,) = operands
            if x not in self._angles:
                self._angles.add(x)
                declaration += f" angle a{x}[BLOCK]; reduce({x}, a{x});"
            return f"{declaration} v_{type(node).__name__.lower()}(a{x}, {name});"
        text = self._operation(node, [f"{operand}[p]" for operand in operands])
        return f"{declaration} EACH {name}[p] = ({kind})({text});"

    def _is_leaf(self, node: Expr) -> bool:
        tabulated = self._varies[node] == {"space"} and not isinstance(node, c.Condition)
        return tabulated or isinstance(node, c.Terminal | c.Indexed)

    def _leaf(self, node: Expr) -> str:
        if self._varies[node] == {"space"}:
            return f"TABLE({_position(self.tabulated, node)})"
        if isinstance(node, c.RealValue | c.Zero):
            return f"splat({_literal(float(node))})"
        symbol, index = component(node)
        if self._kinds.get(symbol) == "field":
            return f"VALUE({_position(self.fields, _row(symbol, index))})"
        if self._kinds.get(symbol) in ("increment", "signal"):
            return f"INCREMENT({_position(self.increments, _row(symbol, index))})"
        if isinstance(symbol, ufl.Constant):
            return f"CONSTANT({_position(self.constants, (symbol, index))})"
        if isinstance(symbol, c.Grad) and (field := symbol.ufl_operands[0]) in self._kinds:
            self.uses_gradients = True
            return f"GRADIENT({_position(self.fields, _row(field, index[:-1]))}, {index[-1]})"
        what = "second derivatives of u" if isinstance(symbol, c.Grad) else type(symbol).__name__
        raise Unsupported(f"the kernel cannot evaluate {what}")

    def _operation(self, node: Expr, operands: list[str]) -> str:
        if type(node) in _OPERATORS:
            return _OPERATORS[type(node)].format(*operands)
        if isinstance(node, c.Power) and isinstance(node.ufl_operands[1], c.RealValue):
            exponent = float(node.ufl_operands[1])
            if exponent.is_integer() and 1 <= abs(exponent) <= 16:
                product = " * ".join([operands[0]] * int(abs(exponent)))
                return product if exponent > 0 else f"1 / ({product})"
        if type(node) not in _FUNCTIONS:
            raise Unsupported(f"the kernel cannot evaluate {type(node).__name__}")
        name = _FUNCTIONS[type(node)]
        self._functions[name] = self._define(name, len(operands))
        return f"v_{name}({', '.join(operands)})"

    def _define(self, name: str, count: int) -> str:
        """Return C for a libm function on vecs: glibc's own, or else a loop over the lanes."""
        head = f"vec v_{name}({', '.join(f'vec {a}' for a in 'ab'[:count])})"
        if symbol := toolchain().vector_function(name, count, self._width):
            return f'{head} __asm__("{symbol}") __attribute__((const));'
        call = f"{name}({', '.join(f'{a}[l]' for a in 'ab'[:count])})"
        return f"INLINE {head} {{ vec r; UNROLLED(l, WIDTH) r[l] = {call}; return r; }}"


def _literal(number: float) -> str:
    return repr(number).replace("inf", "INFINITY").replace("nan", "NAN")


def _row(symbol: Expr, index: tuple[int, ...]) -> tuple[Expr, int]:
    """Return a symbol with the row that one of its components has, at each node of a batch."""
    return symbol, int(np.ravel_multi_index(index, symbol.ufl_shape)) if index else 0


def _position(items: list[T], item: T) -> int:
    if item not in items:
        items.append(item)
    return items.index(item)
