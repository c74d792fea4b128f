"""The loads of a scheme's step, which are known at t_n, and the fields that they are made of."""

from collections.abc import Sequence

import ufl
from ufl.core.expr import Expr

from sewave._linalg.vectors import Vector
from sewave._model.expressions import depends_on, is_zero
from sewave._schemes.scheme import Step, Uses
from sewave._stepping.state import MASS, State
from sewave._systems.inputs import Values
from sewave._systems.system import System


class StepLoads:
    """Assembles some linear forms in a step's symbols. Collective.

    Args:
        staged: The scheme's other expressions that may hold projections.

    Attributes:
        projections: The symbols of all the scheme's projections, in the order of their making.
    """

    def __init__(
        self, system: System, s: Step, uses: Uses, forms: list[ufl.Form], staged: list[Expr]
    ) -> None:
        self._system, self._symbols = system, s
        self.loader = None if all(map(is_zero, forms)) else system.loader(forms)
        self.projections = list(uses.projections.values())
        # A projection may hold earlier ones, so go from the last to find those that are needed.
        users: list[Expr | ufl.Form] = [*forms, *staged]
        needed = []
        for expression, symbol in reversed(uses.projections.items()):
            if any(depends_on(user, [symbol]) for user in users):
                users.append(expression)
                needed.append((symbol, s.load(expression)))
        self._needed = [(p, None if is_zero(f) else system.loader([f])) for p, f in needed[::-1]]
        damped = uses.accelerations.get(("damped", 0))
        holds = damped is not None and any(depends_on(user, [damped]) for user in users)
        self._damped = damped if holds else None

    def __call__(self, old: State, now: State) -> tuple[Values, Sequence[Vector]]:
        """Return all that is known at t_n, by symbol, and the loads."""
        s, system = self._symbols, self._system
        values = now.values.plus({s.u[-1]: old.u, s.v[-1]: old.v})
        if self._damped is not None:
            values[self._damped] = now.damped
        for symbol, loader in self._needed:
            values[symbol] = system.solve(MASS, [(1.0, loader(values)[0])] if loader else [])
        return values, self.loader(values) if self.loader else []
