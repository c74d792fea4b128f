"""Spectra and mean squares of u, v and the user's quantities, at receivers and over the mesh.

The square of each is a quadratic form in the state. So its mean is a sum over the columns of any
factor of the state's covariance, and its spectrum a sum over real and imaginary parts.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from sewave._base.checks import Array
from sewave._mesh.spaces import new_function
from sewave._model.snapshot import Snapshot
from sewave._sampling.quantities import AtPoints, OverMesh, Quantities, Quantity, quantities_of
from sewave._spectra.linear import LinearSystem
from sewave._spectra.loads import ADVICE
from sewave._spectra.reduction import Reduced, level

_ENTRIES = 2**20  # of the arrays for some frequencies at once


@dataclass(frozen=True)
class MeanSquares:
    """Mean squares by name, at the receivers and at the nodes that this rank owns."""

    points: dict[str, Array]
    nodes: dict[str, Array]

    def __add__(self, other: "MeanSquares") -> "MeanSquares":
        return MeanSquares(
            {name: value + other.points[name] for name, value in self.points.items()},
            {name: value + other.nodes[name] for name, value in self.nodes.items()},
        )


class Outputs:
    """All that a stationary response reports. Collective.

    Attributes:
        accelerates: Whether any quantity holds the acceleration.
    """

    def __init__(
        self,
        system: LinearSystem,
        snapshot: Snapshot,
        receivers: ArrayLike | None,
        given: Quantities | None,
    ) -> None:
        self._system, layout, equation = system, system.layout, snapshot.equation
        symbols = [new_function(equation.space, name) for name in "uva"]
        own = quantities_of(given, snapshot, symbols)
        self._quantities = {
            **{name: Quantity(name, symbols[k], symbols, equation) for k, name in enumerate("uv")},
            **own,
        }
        self.accelerates = any(quantity.uses[2] for quantity in own.values())
        self._over_mesh = {name: OverMesh(quantity, layout) for name, quantity in own.items()}
        for name in own:
            self._require_quadratic(name)
        self._at_points = {
            name: AtPoints(quantity, layout, receivers)
            for name, quantity in self._quantities.items()
            if receivers is not None
        }

    def spectra(self, model: Reduced, frequencies: Array) -> dict[str, Array]:
        """Return the PSDs at the receivers, each of shape (frequencies, points, *shape)."""
        shapes, spectra = model.shapes(), {}
        readings = {name: at.read([shapes] * 3, {}) for name, at in self._at_points.items()}
        for name, at in self._at_points.items():
            spectra[name] = np.zeros((len(frequencies), *at(*[shapes[:, :1]] * 3).shape[:-1]))
        sites = max((at.size for at in self._at_points.values()), default=0)
        rows = sites * self._system.layout.space.element.space_dimension
        at_once = 1 + _ENTRIES // (shapes.shape[1] + rows)
        for source in model.sources() if spectra else ():
            levels = level(source, frequencies)
            loaded = np.flatnonzero(levels)
            for start in range(0, len(loaded), at_once):
                part = loaded[start : start + at_once]
                amplitudes = model.respond(source, frequencies[part])
                state = [real_parts(z * np.sqrt(levels[part])) for z in amplitudes]
                for name, at in self._at_points.items():
                    used = [state[k] for k in self._used(name)]
                    reading = [
                        np.tensordot(nodal, weights, 1)
                        for nodal, weights in zip(readings[name], used, strict=True)
                    ]
                    squares = np.moveaxis(at.values([reading], 2 * len(part))[0] ** 2, -1, 0)
                    spectra[name][part] += squares[: len(part)] + squares[len(part) :]
        return spectra

    def mean_squares(self, shapes: Array, covariance: Array) -> MeanSquares:
        """Return them, given the covariance of the weights of `shapes` in u, v and perhaps a."""
        result, count = MeanSquares({}, {}), shapes.shape[1]
        for used in dict.fromkeys(map(self._used, self._quantities)):
            rows = (count * np.array(used)[:, None] + np.arange(count)).ravel()
            factor = _factor(covariance[np.ix_(rows, rows)])
            factor = self._system.layout.comm.bcast(factor)  # its signs are arbitrary
            state: list[Array | None] = [None] * 3
            for k, weights in zip(used, np.split(factor, len(used)), strict=True):
                state[k] = batch = shapes @ weights
            for name in (name for name in self._quantities if self._used(name) == used):
                if name in self._at_points:
                    result.points[name] = _sum_of_squares(self._at_points[name](*state))
                if name in self._over_mesh:
                    result.nodes[name] = self._over_mesh[name].reduce(_sum_of_squares, *state)
                else:
                    result.nodes[name] = _sum_of_squares(batch)
        return result

    def function(self, name: str, values: Array) -> fem.Function:
        """Return values at the owned nodes as a Function."""
        layout = self._over_mesh[name].layout if name in self._over_mesh else self._system.layout
        return layout.function(values.ravel(), f"RMS of {name}")

    def _used(self, name: str) -> tuple[int, ...]:
        return tuple(k for k, used in enumerate(self._quantities[name].uses) if used)

    def _require_quadratic(self, name: str) -> None:
        """Refuse a quantity unless its square obeys the parallelogram law, at every scale."""
        quantity, layout = self._quantities[name], self._system.layout
        if len(quantity.inputs) > sum(quantity.uses):
            raise ValueError(f"the quantity {name!r} holds a RandomField: {ADVICE}")
        scales = np.array([1, 1, 1, 1, 2.0**-60, -(2.0**60)])
        mixes = np.array([[1, 0, 1, 1, 1, 1], [0, 1, 1, -1, 0, 0]]) * scales
        rng = np.random.default_rng(layout.comm.rank)
        state = [rng.standard_normal((layout.rows, 2)) @ mixes for _ in range(3)]

        def lawful(values: Array) -> Array:
            x, y, plus, minus, small, large = np.moveaxis((values / scales) ** 2, -1, 0)
            flaw = abs(plus + minus - 2 * x - 2 * y) + abs(small - x) + abs(large - x)
            return flaw <= 1e-8 * (x + y).max(initial=0)

        with np.errstate(all="ignore"):
            verdict = any(quantity.uses) and self._over_mesh[name].reduce(lawful, *state).all()
        if not all(layout.comm.allgather(bool(verdict))):
            raise ValueError(
                f"the quantity {name!r} is neither linear in u, v and a, nor the root of a "
                f"quadratic form as von Mises stress is: {ADVICE}"
            )


def real_parts(amplitudes: np.ndarray) -> Array:
    """Return the real parts of some columns, and then their imaginary parts."""
    return np.hstack([amplitudes.real, amplitudes.imag])


def _sum_of_squares(values: Array) -> Array:
    return np.einsum("...k,...k->...", values, values)


def _factor(covariance: Array) -> Array:
    """Return F with F F^T = `covariance`, in few columns, however unlike its rows are in size."""
    sizes = np.sqrt(abs(np.diag(covariance)))
    sizes[sizes == 0] = 1
    variances, directions = np.linalg.eigh(covariance / sizes[:, None] / sizes)
    kept = variances >= 1e-14 * variances[-1]
    return sizes[:, None] * directions[:, kept] * np.sqrt(variances[kept])
