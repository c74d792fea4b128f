"""Modes, and the further vectors that a response needs, made orthogonal."""

from collections.abc import Sequence

import numpy as np

from sewave._base.checks import Array
from sewave._systems.modal.eigen import Eigensolver
from sewave._systems.modal.linear import LinearSystem

_BOTH = "mass", "stiffness"
_COUPLING = 1e-6  # of two modes by damping, relative to their own


class Basis:
    """Vectors with unit masses and a diagonal stiffness. Collective.

    Args:
        system: The matrices.
        vectors: To start with, such as the lowest modes.
        values: Their squared angular frequencies.
        names: The matrices whose `products` with the vectors to keep, besides M and K.
    """

    def __init__(
        self, system: LinearSystem, vectors: Array, values: Array, names: Sequence[str] = ()
    ) -> None:
        self._system, self._modes = system, len(values)
        self.vectors, self.values = vectors, values
        self.products = {n: system.apply(n, vectors) for n in dict.fromkeys([*_BOTH, *names])}

    def inner(self, loads: Array) -> Array:
        """Return the product of each vector with each of some restricted loads."""
        return self._system.inner(self.vectors, loads)

    def add_static(self, solver: Eigensolver, loads: Array) -> None:
        """Take in the static response to some restricted loads.

        Stresses and reactions converge slowly without it. The part that the basis has already is
        taken off first, since that of a rigid or a soft mode would swamp the rest.
        """
        rest = loads - self.products["mass"] @ self.inner(loads)
        norms = self._system.layout.norms
        self.add(solver.static(rest[:, norms(rest) > 1e-9 * norms(loads)]))

    def add(self, vectors: Array) -> None:
        """Take in what is new in some vectors, and make the stiffness diagonal again."""
        system = self._system
        if vectors.shape[1] == 0 or len(self.values) == system.size:
            return
        sizes = np.sqrt(np.diag(system.inner(vectors, system.apply("mass", vectors))))
        vectors = vectors[:, sizes > 0] / sizes[sizes > 0]
        for least in (1e-18, 1e-2):  # the second pass removes the round-off of the first
            vectors = vectors - self.vectors @ system.inner(self.products["mass"], vectors)
            if vectors.shape[1] == 0:
                return
            sizes, directions = np.linalg.eigh(system.inner(vectors, system.apply("mass", vectors)))
            new = sizes > max(least, 1e-14 * sizes[-1])
            vectors = vectors @ (directions[:, new] / np.sqrt(sizes[new]))
        self.vectors = np.hstack([self.vectors, vectors])
        for name, product in self.products.items():
            self.products[name] = np.hstack([product, system.apply(name, vectors)])
        values, turn = np.linalg.eigh(self.inner(self.products["stiffness"]))
        values[: self._modes] = self.values[: self._modes]  # known more exactly
        self.values = values
        self.vectors = self.vectors @ turn
        self.products = {name: product @ turn for name, product in self.products.items()}

    def followers(self, solver: Eigensolver, held: Array) -> Array:
        """Return how the body follows, statically, each of some motions of its supports."""
        system = self._system
        lifted = system.constraint.lift(held)
        fields = lifted - solver.static(system.apply("stiffness", lifted))
        # The solver's shift shows in the soft modes, which are known.
        return followed(system, self.vectors, self.values, fields)


def is_diagonal(damping: Array) -> bool:
    """Tell whether damping couples the modes by no more than round-off."""
    rates = abs(np.diag(damping))
    coupling = abs(damping - np.diag(np.diag(damping)))
    return bool((coupling <= _COUPLING * np.sqrt(np.outer(rates, rates))).all())


def followed(system: LinearSystem, vectors: Array, values: Array, motions: Array) -> Array:
    """Return some motions of the supports, with a basis following them statically."""
    loads = system.inner(vectors, system.multiply("stiffness", motions))
    return motions - vectors @ (loads / np.where(values > 0, values, np.inf)[:, None])
