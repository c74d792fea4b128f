"""The sign of a stress, and stresses outside a run, where a random medium has no values."""

import weakref
from itertools import combinations

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.errors import warn_of_input
from sewave._model.equation import Equation
from sewave._model.expressions import depends_on, terminals
from sewave._noise.variable import Law

_SAMPLES: weakref.WeakKeyDictionary[fem.Function, dict[Expr, Expr]] = weakref.WeakKeyDictionary()
_DISPERSED = 0.05  # share by which a modulus may change over a band of attenuation, unwarned
_SHEARED = 0.1  # a trace below this share of the von Mises stress may be the mesh's error


def whole_stress(equation: Equation, u: Expr) -> Expr:
    """Return the linear stress plus the extra one."""
    linear, extra = equation.medium.stress(u), equation.extra_stress
    solids = equation.medium.solids
    if solids and solids.dispersion > _DISPERSED:
        warn_of_input(
            "the stress takes the moduli that the Attenuation has at its frequency `at`, and in "
            f"its band they differ by up to {solids.dispersion:.0%}: narrow the band about the "
            "response, and put `at` there"
        )
    if extra is None:
        return linear
    variables = {each.law: each.symbol for each in equation.fields}
    symbols = {equation.u: u}
    for use in equation.clock.signals:
        if isinstance(use.signal, Law):
            symbols[use.symbols[0]] = variables[use.signal]
    extra = ufl.replace(extra, symbols)
    if depends_on(extra, [equation.v, *equation.clock.symbols]):
        raise ValueError(
            "the extra_stress depends on t or v, which problem.stress(u) is not given: write the "
            "stress out in the quantity"
        )
    return linear + (extra if u.ufl_shape else extra[0, :])


def with_sign(size: Expr, stress: Expr) -> Expr:
    """Return a von Mises stress with a sign that turns when the stress tensor does.

    That is the sign of the trace. Pure shear has none, so there the largest shear gives it.
    """
    pairs = list(combinations(range(stress.ufl_shape[0]), 2))
    shears = [stress[i, j] for i, j in pairs]
    shears += [(stress[i, i] - stress[j, j]) / 2 for i, j in pairs]  # on the diagonal planes
    largest = shears[0]
    for shear in shears[1:]:
        largest = ufl.conditional(ufl.gt(abs(shear), abs(largest)), shear, largest)
    trace = ufl.tr(stress)
    leading = ufl.conditional(ufl.gt(abs(trace), _SHEARED * size), trace, largest)
    return ufl.conditional(ufl.lt(leading, 0), -size, size)


def remember_sample(u: fem.Function, fields: dict[Expr, Expr]) -> None:
    """Note the value of each random field in the sample that `u` belongs to."""
    _SAMPLES[u] = fields


def in_own_medium(stress: Expr, u: Expr, equation: Equation) -> Expr:
    """Return a stress of `u` with the random fields of its sample, if it is known."""
    if not equation.holds_random_field([stress]):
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
