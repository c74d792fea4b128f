"""The terms that an equation's matrices are sums of. A system refuses a kind it does not know."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import ufl
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._mesh.parts import Entities
from sewave._model.medium import Medium


@dataclass(frozen=True, eq=False)
class OperatorTerm:
    """A symmetric part of the matrix with this name, such as "mass", "damping" or "stiffness"."""

    matrix: str


class IntegralTerm(OperatorTerm, ABC):
    """A term that is an integral over all cells, or else over some exterior `facets`."""

    facets: Entities | None = None

    @abstractmethod
    def integrand(self, w: Expr, psi: Expr) -> Expr:
        """Return it for the trial function w and the test function psi."""


@dataclass(frozen=True, eq=False)
class Inertia(IntegralTerm):
    """A term like the mass, with any density."""

    density: Expr

    def integrand(self, w: Expr, psi: Expr) -> Expr:
        return self.density * ufl.inner(w, psi)


@dataclass(frozen=True, eq=False)
class Elasticity(IntegralTerm):
    """A term like the stiffness, with a factor times the moduli of any medium."""

    medium: Medium
    factor: Expr | float = 1

    def integrand(self, w: Expr, psi: Expr) -> Expr:
        return self.factor * self.medium.elasticity(w, psi)


@dataclass(frozen=True, eq=False)
class Pointwise(IntegralTerm):
    """Any integral that holds no derivative of w or psi, such as that of dashpots."""

    function: Callable[[Expr, Expr], Expr]
    facets: Entities | None = None

    def integrand(self, w: Expr, psi: Expr) -> Expr:
        return self.function(w, psi)


@dataclass(frozen=True, eq=False)
class AtPoint(OperatorTerm):
    """The sum over the components i of values[i] w_i(point) psi_i(point)."""

    point: Array
    values: Array


def refuse(term: OperatorTerm, system: str) -> NoReturn:
    """Raise, since leaving the term out would give a plausible wrong answer."""
    raise NotImplementedError(
        f"{system} do not know the term {type(term).__name__} of the {term.matrix}"
    )
