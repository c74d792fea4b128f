"""Whether the limited values are linear in the sample's normals."""

import numpy as np
from ufl.core.expr import Expr

from sewave._model.expressions import depends_on, is_affine
from sewave._model.walk import expressions_in
from sewave._noise.signals import Signal
from sewave._risk.limited import Limited

_LINEAR = 1e-6  # how nearly superposition must hold, as a share of the largest value


def nonlinearity(limited: Limited) -> str | None:
    """Return why they are not, or None if they are."""
    equation = limited.stepper.engine.equation
    signals = [use for use in equation.clock.signals if not isinstance(use.signal, Signal)]
    random = [symbol for use in signals for symbol in use.symbols]
    random += [each.symbol for each in equation.fields]
    if equation.random_medium:
        return "the material is random"
    if any(each.law and not each.law.gaussian for each in equation.fields):
        return "a RandomVariable is not Gaussian"
    if not all(block.linear for block in limited.layout.blocks.values()):
        return "a random field or the initial data are not linear in Gaussian numbers"
    if depends_on(equation.diffusion, [equation.u, equation.v, *random]):
        return "the noise is not additive"
    parts: dict[str, list[Expr]] = {
        "the drift": equation.forcing[:1],
        "the extra_stress": equation.forcing[1:],
        "a load or a support": [*expressions_in(equation.loads), *equation.prescribed],
        "an initial value": list(expressions_in(equation.initial)),
    }
    for name, expressions in parts.items():
        if not all(is_affine(each, [equation.u, equation.v, *random]) for each in expressions):
            return f"{name} is nonlinear"
    for name, quantity in limited.recorder.quantities.items():
        if not is_affine(quantity.expression, [*quantity.symbols, *random]):
            return f"the quantity {name!r} is nonlinear"

    # What a RandomData function does with its numbers can only be seen by trying.
    one, other = limited.layout.draw(limited.seed, [0, 1])
    y = limited.all_ratios(np.array([0 * one, one, other, 3 * (one - other)]))
    flaw = (y[..., 3] - y[..., 0]) - 3 * (y[..., 1] - y[..., 2])
    if abs(flaw).max() > _LINEAR * abs(y).max():
        return "the initial data are not linear in their random numbers"
    return None
