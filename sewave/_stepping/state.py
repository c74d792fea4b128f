"""The batches of one time, and what follows from them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sewave._base.checks import Array
from sewave._linalg.vectors import NodalProduct, Terms, Vector
from sewave._systems.inputs import Values
from sewave._systems.system import System

MASS = {"mass": 1.0}


class State:
    """The batches of one time, in the system's rows. Once set, nothing may change them.

    Attributes:
        values: The time, the signals and the random fields, and u and v as they become known.
        du: The change of u in the last step, if the scheme is written in that.
        memory: That of any attenuation; see `Memory`.
        lags: What each of its K_j acts on, by name.
        pulls: The weighted drifts of the last step's implicit stages, for the next one's guess.
    """

    du: Array | None = None
    memory: Sequence[Array] = ()
    pulls: Terms = ()

    def __init__(self, system: System, values: Values, tau: float) -> None:
        self.system, self.values, self._tau = system, values, tau
        self.lags: dict[str, Array] = {}
        self._products: dict[tuple[str, str], Array | NodalProduct] = {}
        self._on_mesh: dict[str, Array] = {}
        self._sources: Sequence[Vector] | None = None

    def set_u(self, u: Array) -> None:
        self.u = self.values[self.system.equation.u] = u

    def set_v(self, v: Array) -> None:
        self.v = self.values[self.system.equation.v] = v

    def on_mesh(self, field: str) -> Array:
        """Return the nodal values of "u", "v" or "acceleration"."""
        if field not in self._on_mesh:
            self._on_mesh[field] = self.system.on_mesh(getattr(self, field))
        return self._on_mesh[field]

    def sources(self) -> Sequence[Vector]:
        """Return the parts of f that are free of u and v."""
        if self._sources is None:
            self._sources = self.system.sources(self.values)
        return self._sources

    @cached_property
    def f(self) -> Array:
        """The rest of f, if the system is nonlinear. An implicit step sets it."""
        return self.system.drift(self.values)

    def loads(self) -> Sequence[Vector]:
        """Return all parts of f."""
        return [self.f, *self.sources()] if self.system.nonlinear else self.sources()

    def product(self, matrix: str, field: str) -> Array | NodalProduct:
        """Return a matrix times a field or a lag. The energies and the next steps share these."""
        key = matrix, field
        if key in self._products:
            return self._products[key]
        batch = self.lags[matrix] if field == "lag" else getattr(self, field)
        product = self.system.product(matrix, batch)
        if field not in (
            "a",
            "damped",
            "absorbed",
        ):  # which serve once, and would only crowd the cache
            self._products[key] = product
        return product

    def action(self, matrix: str, field: str) -> list[Array | NodalProduct]:
        """Return the parts of what a scheme means by a matrix times a field.

        With attenuation, the stiffness acts on u through the memory too, and on a rate at once.
        """
        if matrix != "stiffness" or not self.lags:
            return [self.product(matrix, field)]
        if field != "u":
            return [self.product("instant", field)]
        return [self.product(matrix, "u"), *(self.product(name, "lag") for name in self.lags)]

    @cached_property
    def energies(self) -> tuple[Array, Array]:
        """The kinetic and the elastic energy of each lane."""
        system = self.system
        kinetic = system.dots(self.v, self.product("mass", "v")) / 2
        return kinetic, system.dots(self.u, self.product(system.elastic, "u")) / 2

    def finite(self) -> np.ndarray:
        """Tell for each lane whether u and v are."""
        if self.system.equation.spectral:  # which is bound by memory, and needs the energies anyway
            return np.isfinite(np.add(*self.energies))
        return np.isfinite(self.system.dots(self.u, self.v))

    @property
    def a(self) -> Array:
        """M^-1 (f - K u), which is the acceleration but for damping and noise."""
        return self._driven(MASS, [])

    @property
    def damped(self) -> Array:
        """M^-1 (f - K u - C v), with the centred difference v = du / tau + tau a / 2."""
        return self._against("damping")

    @property
    def absorbed(self) -> Array:
        """The same with the dashpots alone for C, and with Lax and Wendroff's next u in v.

        That v is du / tau + tau (a - tau^2 M^-1 K a / 12) / 2. One pass on the last term is enough
        to keep the scheme's stability limit, however strong the dashpots are. With none it is lost.
        """
        a = self._against("dashpots")
        if self.du is None or "dashpots" not in self.system.equation.matrices:
            return a
        return self.system.recoil(self._tau / 2, self._tau**3 / 24, a)

    def _against(self, damping: str) -> Array:
        if damping not in self.system.equation.matrices:
            return self.a
        if self.du is None:
            return self._driven(MASS, [(-1.0, self.product(damping, "v"))])
        drag = (-1 / self._tau, self.product(damping, "du"))
        return self._driven({"mass": 1.0, damping: self._tau / 2}, [drag])

    @cached_property
    def rates(self) -> tuple[Array, Array]:
        """The velocity and the acceleration, in the frame of the base, that balance the forces."""
        system = self.system
        if "damping" not in system.equation.matrices:
            return self.v, self.a
        if self.du is None or not system.operators.motion.moving:
            return self.v, self._driven(MASS, [(-1.0, self.product("damping", "v"))])
        # A support has the exact v and its neighbours the scheme's, and C would make a large force
        # of the small difference. Differences of u are alike in both.
        a = self.damped
        return system.combine([(1 / self._tau, self.du), (self._tau / 2, a)]), a

    @cached_property
    def acceleration(self) -> Array:
        """The absolute acceleration; see `Equation.require_acceleration`."""
        system, acceleration = self.system, self.rates[1]
        base = system.equation.base_acceleration
        if base is not None:
            acceleration = acceleration.copy()
            system.translate(acceleration, system.operators.inputs.evaluate(base, self.values))
        return acceleration

    def _driven(self, inertia: dict[str, float], more: list[tuple[float, Vector]]) -> Array:
        """Solve with a matrix for f - K u and more, with the supports' acceleration."""
        system = self.system
        right: list[tuple[float, Vector]] = [(-1.0, x) for x in self.action("stiffness", "u")]
        right += more
        right += [(1.0, load) for load in self.loads()]
        held = system.prescribed(2, self.values)
        if held is None:
            return system.solve(inertia, right)
        lift, lifted = system.lift(inertia, held)
        return system.solve(inertia, [*right, *lifted], plus=[(1.0, lift)])
