"""Checks of a whole equation, for input that is allowed but would mislead."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from sewave._base.compat import interpolation_points
from sewave._base.errors import warn_of_input
from sewave._base.jit import Tabulator
from sewave._base.parallel import comm_of
from sewave._mesh.parts import owned_cells
from sewave._mesh.spaces import new_function
from sewave._model.equation import Equation
from sewave._model.expressions import depends_on, is_zero
from sewave._model.motion import Motion
from sewave._model.ties import ties_of
from sewave._model.velocity import commuted
from sewave._model.walk import expressions_in
from sewave._noise.random_field import RandomField, warn_if_aliased
from sewave._noise.recorded import MOTIONS, RecordedMotion


def raise_doubts(equation: Equation) -> None:
    """Refuse or warn. Collective."""
    _check_supports(equation)
    _check_layer(equation)
    _check_jumps(equation)
    _check_roughness(equation)
    _check_degree(equation)
    _check_base_records(equation)
    _check_commuting(equation)


def _check_jumps(equation: Equation) -> None:
    x = ufl.SpatialCoordinate(equation.mesh)
    parts = expressions_in(equation.medium) if equation.spectral else ()
    if any(depends_on(c, [x]) for part in parts for c in extract_type(part, ufl.classes.Condition)):
        warn_of_input(
            "spectral elements read the material at nodes that cells share, so a jump in a "
            "conditional of x errs at first order: state it with regions or a DG0 Function"
        )


def _check_roughness(equation: Equation) -> None:
    parts = list(expressions_in(equation.medium))
    for field in (each.symbol for each in equation.fields):
        if isinstance(field, RandomField) and any(depends_on(part, [field]) for part in parts):
            warn_if_aliased(field, equation.degree)


def _check_degree(equation: Equation) -> None:
    order = equation.mesh.ufl_domain().ufl_coordinate_element().degree
    if equation.degree == 1 < order:
        warn_of_input(
            f"the mesh has cells of order {order}, but degree=1 puts no unknowns at their middle "
            f"nodes, and can be many times too stiff in bending: pass degree={order}"
        )


def _check_base_records(equation: Equation) -> None:
    base = equation.base_acceleration
    for use in equation.clock.signals:
        if base is None or not isinstance(use.signal, RecordedMotion):
            continue
        # The derivatives of the record that are used: that of a velocity is an acceleration.
        used = [k for k, symbol in enumerate(use.symbols) if depends_on(base, [symbol])]
        if used and use.signal.order + max(used) < 2:
            warn_of_input(
                f"base_acceleration takes a record of {MOTIONS[use.signal.order]} for an "
                "acceleration: read the record of acceleration instead (PEER's .AT2), or "
                "differentiate this one with ufl.diff(record(t), t)"
            )


def _check_supports(equation: Equation) -> None:
    motion = Motion(equation)
    motion.check()
    ties_of(equation, motion.rows)  # which refuses periodic sides that do not match
    if comm_of(equation.mesh).allreduce(len(motion.rows)) == equation.unknowns:
        warn_of_input(
            "the problem has no free unknown, since all its nodes are clamped or supported. Refine "
            "the mesh or raise the degree; an unnamed boundary is clamped unless clamped=False"
        )


def _check_layer(equation: Equation) -> None:
    """A wave that is sent in through an absorbing side would be damped on its way in."""
    if equation.layer is None or equation.absorbing is None:
        return
    sides = [traction.where for traction in equation.tractions]
    for support in equation.supports:
        moves = any(value is not None and not is_zero(value) for value in support.values)
        if moves and support.where.dim == equation.absorbing.dim:
            sides.append(support.where)
    shared = sum(len(np.intersect1d(side.indices, equation.absorbing.indices)) for side in sides)
    if comm_of(equation.mesh).allreduce(shared):
        raise ValueError(
            "a load acts on an absorbing side, and layer= would swallow the wave that it sends in: "
            "leave out layer=, since dashpots alone let a plane wave in and out"
        )


def _check_commuting(equation: Equation) -> None:
    """Compare the noises in both orders, at states of several sizes."""
    if equation.modes == 1 or not depends_on(equation.diffusion, [equation.v]):
        return
    rng, mesh = np.random.default_rng(0), equation.mesh
    orders = commuted(equation.diffusion, equation.v, *rng.standard_normal((2, equation.modes)))
    stand_ins = {
        symbol: new_function(symbol.function_space) if kind == "field" else fem.Constant(mesh, 0.7)
        for symbol, kind in equation.kinds.items()
    }
    both = ufl.replace(ufl.as_matrix([list(order) for order in orders]), stand_ins)
    tabulate = Tabulator(mesh, both, interpolation_points(equation.space))
    apart = False
    for size in (1e-3, 1.0):
        for function in stand_ins.values():
            if isinstance(function, fem.Function):
                function.x.array[:] = size * rng.uniform(0.1, 1, len(function.x.array))
        one, other = np.moveaxis(tabulate(np.arange(min(owned_cells(mesh), 1000))), 2, 0)
        apart |= bool((abs(one - other) > 1e-8 * abs(one).max(initial=0)).any())
    if comm_of(mesh).allreduce(int(apart)):
        warn_of_input(
            "the diffusion depends on v, and its Wiener processes do not commute, so every scheme "
            "has the strong order 1/2. Means still converge at order 1"
        )
