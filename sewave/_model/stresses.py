"""Stresses outside a run, where a random medium has no values of its own."""

import weakref

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.errors import warn_of_input
from sewave._model.equation import Equation
from sewave._model.expressions import terminals

_SAMPLES: weakref.WeakKeyDictionary[fem.Function, dict[Expr, Expr]] = weakref.WeakKeyDictionary()


def remember_sample(u: fem.Function, fields: dict[Expr, Expr]) -> None:
    """Note the value of each random field in the sample that `u` belongs to."""
    _SAMPLES[u] = fields


def in_own_medium(stress: Expr, u: Expr, equation: Equation) -> Expr:
    """Return a stress of `u` with the random fields of its sample, if it is known."""
    if not equation.random_medium:
        return stress
    functions = [leaf for leaf in terminals(u) if isinstance(leaf, fem.Function)]
    if samples := [_SAMPLES[function] for function in functions if function in _SAMPLES]:
        return ufl.replace(stress, samples[0])
    if any(function.x.array.any() for function in functions):  # a run's symbols are blank
        warn_of_input(
            "the material is random, and this displacement is not from one solve, so the stress "
            "takes the random fields as zero: record it in the run, with quantities="
        )
    return stress
