"""Spectra and mean squares of u, v and the user's quantities, at receivers and over the mesh.

The square of each is a quadratic form in the state. So its mean is a sum over the columns of any
factor of the state's covariance, and its spectrum a sum over real and imaginary parts.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from sewave._base.checks import Array
from sewave._mesh.spaces import new_function
from sewave._model.expressions import is_affine
from sewave._model.snapshot import Snapshot
from sewave._sampling.quantities import AtPoints, OverMesh, Quantities, Quantity, quantities_of
from sewave._sampling.reactions import reactions_of
from sewave._spectra.loads import ADVICE
from sewave._spectra.reduction import Reduced, Source
from sewave._systems.operators import Operators

_ENTRIES = 2**20  # of the arrays for some frequencies at once


class Outputs:
    """All that a stationary response reports. Collective.

    A state is the weights of some shapes in u, v, a and any lags; see `Reduced.respond`.

    Attributes:
        accelerates: Whether anything holds the acceleration.
        of_u: The names that depend on u alone.
        linear: Those that are no roots.
    """

    def __init__(
        self,
        operators: Operators,
        snapshot: Snapshot,
        receivers: ArrayLike | None,
        given: Quantities | None,
    ) -> None:
        self._layout = layout = operators.layout
        equation = snapshot.equation
        symbols = [new_function(equation.space, name) for name in "uva"]
        own = quantities_of(given, snapshot, symbols)
        built_in = {
            name: Quantity(name, symbols[k], symbols, equation) for k, name in enumerate("uv")
        }
        self._quantities = built_in | own
        self._reactions = reactions_of(given, operators)
        self.accelerates = bool(self._reactions) or any(each.uses[2] for each in own.values())
        self.of_u = [name for name in self._quantities if self._used(name) == (0,)]
        self.linear = [n for n, q in self._quantities.items() if is_affine(q.expression, symbols)]
        self.linear += self._reactions
        self._over_mesh = {name: OverMesh(quantity, layout) for name, quantity in own.items()}
        for name in own:
            self._require_quadratic(name)
        self._at_points = {
            name: AtPoints(quantity, layout, receivers)
            for name, quantity in self._quantities.items()
            if receivers is not None
        }
        self._rows: dict[str, Array] = {}

    @property
    def fields(self) -> list[str]:
        """The names that have values over the mesh."""
        return list(self._quantities)

    def look_at(self, model: Reduced) -> None:
        """Take the shapes that the states will be weights of."""
        self.shapes = model.shapes()
        for probe in self._at_points.values():
            probe.take_weights_of(self.shapes)
        self._rows = {name: model.reaction(each.motions) for name, each in self._reactions.items()}

    def _values(self, name: str, state: Sequence[Array]) -> Array:
        """Return the values at the receivers, as (points, *shape, columns)."""
        if name in self._at_points:
            return self._at_points[name](*state[:3])
        return (self._rows[name] @ np.vstack(state)).reshape(1, *self._reactions[name].shape, -1)

    def amplitudes(
        self, model: Reduced, source: Source, frequencies: Array
    ) -> dict[str, np.ndarray]:
        """Return the response to a unit source, each of shape (frequencies, points, *shape).

        A root's real and imaginary parts are its values on those of the state.
        """
        sites = max((probe.size for probe in self._at_points.values()), default=0)
        at_once = 1 + _ENTRIES // (self.shapes.shape[1] + 12 * sites)
        found: dict[str, list[np.ndarray]] = {name: [] for name in [*self._at_points, *self._rows]}
        for part in np.array_split(frequencies, 1 + len(frequencies) // at_once) if found else ():
            state = [real_parts(z) for z in model.respond(source, part)]
            for name, pieces in found.items():
                values = np.moveaxis(self._values(name, state), -1, 0)
                pieces.append(values[: len(part)] + 1j * values[len(part) :])
        return {name: np.concatenate(pieces) for name, pieces in found.items()}

    def at_points(self, covariance: Array, names: Iterable[str] | None = None) -> dict[str, Array]:
        """Return mean squares at the receivers, given the covariance of a state's first parts."""
        wanted = [*self._at_points, *self._rows]
        parts = tuple(range(len(covariance) // self.shapes.shape[1]))
        return {
            name: _sum_of_squares(self._values(name, self._state(covariance, used)))
            for name in (wanted if names is None else [n for n in names if n in wanted])
            for used in [self._used(name) if name in self._quantities else parts]
        }

    def at_nodes(self, covariance: Array, name: str) -> Array:
        """Return one mean square at the nodes that this rank owns, likewise."""
        used = self._used(name)
        weights = self._state(covariance, used)
        state = [self.shapes @ weights[k] if k in used else None for k in range(3)]
        if name in self._over_mesh:
            return self._over_mesh[name].reduce(_sum_of_squares, *state)
        return _sum_of_squares(self.shapes @ weights[used[0]])

    def _state(self, covariance: Array, used: tuple[int, ...]) -> list[Array]:
        """Return columns whose products sum to the covariance, in the parts that are used."""
        count = self.shapes.shape[1]
        rows = (count * np.array(used)[:, None] + np.arange(count)).ravel()
        factor = self._layout.comm.bcast(
            _factor(covariance[np.ix_(rows, rows)])
        )  # signs may differ
        state = np.zeros((max(3, 1 + max(used)), count, factor.shape[1]))
        state[list(used)] = factor.reshape(len(used), count, -1)
        return list(state)

    def space(self, name: str) -> fem.FunctionSpace:
        """Return that of a name's values over the mesh."""
        return (self._over_mesh[name].layout if name in self._over_mesh else self._layout).space

    def function(self, name: str, values: Array, label: str) -> fem.Function:
        """Return values at the owned nodes as a Function."""
        layout = self._over_mesh[name].layout if name in self._over_mesh else self._layout
        return layout.function(values.ravel(), f"{label} of {name}")

    def _used(self, name: str) -> tuple[int, ...]:
        return tuple(k for k, used in enumerate(self._quantities[name].uses) if used)

    def _require_quadratic(self, name: str) -> None:
        """Refuse a quantity unless its square obeys the parallelogram law, at every scale."""
        quantity, layout = self._quantities[name], self._layout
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
