"""The equilibrium under the loads at t = 0, as a start."""

import numpy as np

from sewave._base.checks import Array
from sewave._linalg.vectors import Vector
from sewave._systems.inputs import Values
from sewave._systems.modal.eigen import Eigensolver
from sewave._systems.modal.linear import LinearSystem
from sewave._systems.modal.system import ModalSystem
from sewave._systems.operators import Operators
from sewave._systems.system import Stage, System


class Equilibrium:
    """Solves K u = f(u) for each lane. Collective.

    Raises:
        ValueError: If the body can move with no strain.
    """

    def __init__(self, system: System) -> None:
        self._system = system if isinstance(system, ModalSystem) else system.mesh
        if _is_loose(system):
            raise ValueError(
                'u0="static" needs a body that is held, but this one can move with no strain, and '
                "so has no one equilibrium: add a support or a Spring. A nonlinear drift does not "
                "count as one"
            )
        equation = system.equation
        self._weights = {"stiffness": 1.0}
        if equation.medium.solids:  # a load that has stood for ever meets the relaxed moduli
            relaxed = equation.medium.solids.factors(np.zeros(1)).real[:, 0]
            self._weights |= dict(zip(equation.relaxations, relaxed.tolist(), strict=True))
        self._random = bool(system.operators.inputs.symbols) or equation.forcing_holds(equation.v)
        self._found: Array | None = None

    def __call__(self, values: Values) -> Array:
        """Return u, given the values at t = 0 with v among them."""
        if self._found is None or self._random:
            with np.errstate(all="ignore"):
                self._found = self._solve(values)
        return self._found

    def _solve(self, values: Values) -> Array:
        system, weights = self._system, self._weights
        system.take_medium(values)
        right: list[tuple[float, Vector]] = [(1.0, load) for load in system.sources(values)]
        lift, held = system.zeros(), system.prescribed(0, values)
        if held is not None:
            lift, lifted = system.lift(weights, held)
            right += lifted
        if not system.nonlinear:
            return lift + system.solver(weights, keep=self._random)(system.total(right))
        stage = Stage(1.0, values.plus({system.equation.u: lift}), 1.0)
        return lift + system.nonlinear_solver(weights, 1.0)(system.total(right), [stage], [])[0]


def _is_loose(system: System) -> bool:
    equation = system.equation
    if isinstance(system, ModalSystem):
        return bool(system.projection.values[0] == 0)
    if system.constraint.size == 0:
        return False
    operators = Operators(equation.typical()) if equation.random_medium else system.operators
    with Eigensolver(LinearSystem(operators)) as solver:
        solver.find(1)
    return bool(solver.values[0] == 0)
