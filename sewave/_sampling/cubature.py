"""Empirical cubature: a few points and weights that integrate a modal system's nonlinear drift.

They are fitted by non-negative least squares to the states of a pilot run, which is the same for
any seed and any ranks. See Farhat, Avery, Chapman and Cortial, Int. J. Numer. Meth. Eng. 98, 2014.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import scipy.optimize
import ufl

from sewave._base.checks import Array
from sewave._base.errors import SewaveWarning, SolverError, warn_of_run
from sewave._kernels.library import Unsupported
from sewave._mesh.parts import cell_numbers
from sewave._model.evaluation import Evaluator
from sewave._model.expressions import depends_on, without_gradients
from sewave._noise.batch import Batch
from sewave._sampling.digest import weights as scattered
from sewave._sampling.quantities import Quantity
from sewave._sampling.sites import Sites
from sewave._stepping.state import State
from sewave._stepping.stepper import Stepper
from sewave._systems.assembly import Assembly
from sewave._systems.inputs import Values
from sewave._systems.modal.system import ModalSystem

_LEAST_POINTS = 2000  # of a full quadrature that is worth replacing
_CANDIDATES = 8000  # points to choose from
_MOST_POINTS = 1000
# Errors of the drift, as a share of the whole internal force: to fit to, to accept, and to warn of.
_FITTED, _ACCEPTED, _DOUBTED = 5e-4, 3e-3, 1e-2
_PILOTS, _LANES, _TIMES = 5, 4, 8  # the most pilot runs, their samples, and the states of each
_PRELOAD = 3.0  # the largest steady deflection, in deviations of the motion about it
_AMPLIFIED = 2.5  # so that the fit holds for the rare samples too


class Cubature:
    """The drift of a modal system at some of its quadrature points. Collective.

    Every rank of a spread mesh holds all of those points.
    """

    def __init__(self, system: ModalSystem) -> None:
        self._system, equation = system, system.equation
        assembly, layout = system.assembly, system.assembly.layout
        integrands = assembly.integrands([system.loads.internal])
        rule = assembly.rule(integrands.degree, integrands.scheme)
        self.full = layout.comm.allreduce(len(rule.cells)) * len(rule.weights)
        drift = ufl.as_vector(integrands.scalars)
        if integrands.fluxes or equation.holds_random_field([drift]) or self.full < _LEAST_POINTS:
            raise Unsupported("the full quadrature must do")
        state = [equation.u, equation.v]
        quantity = Quantity("drift", drift, state, equation)
        self._clock = [s for s in equation.clock.symbols if depends_on(drift, [s])]
        self._fields = [without_gradients(leaf)[0] for leaf in quantity.varying]
        self._evaluator = Evaluator(
            integrands.scalars, [*quantity.varying, *quantity.data, *self._clock]
        )
        one_lane = Assembly(system.operators, 1, assembly.kinds, assembly.compiled)
        self._exact = one_lane.assembler([system.loads.internal])

        # The candidates go by their place in the mesh as it was input, so any ranks pick the same.
        numbers = cell_numbers(equation.mesh)[:, None] * len(rule.weights) + np.arange(
            len(rule.weights)
        )
        cells, points = np.nonzero(abs(scattered(numbers)[..., 0]) < _CANDIDATES / self.full)
        order = np.argsort(np.concatenate(layout.comm.allgather(numbers[cells, points])))
        sites = Sites(equation.mesh, cells, rule.points[points, None])

        def gathered(table: Array) -> Array:
            return np.concatenate(layout.comm.allgather(table[..., 0, :]), axis=-2)[..., order, :]

        def of_shapes(order: int) -> Array:
            return gathered(sites.derivative(layout.space.element.basix_element, nodal, order))

        shapes = layout.ghosted(system.shapes).reshape(
            -1, *equation.u.ufl_shape, system.shapes.shape[1]
        )
        nodal = shapes[layout.space.dofmap.list[cells]]
        tests = of_shapes(0).reshape(layout.components, len(order), -1)[..., : system.size]
        varying = [of_shapes(without_gradients(leaf)[1]) for leaf in quantity.varying]
        self._all = tests, varying, [gathered(sites.datum(leaf)) for leaf in quantity.data]
        # Forces are compared by the displacements that they cause, in the norm of the energy.
        squares = system.projection.values
        self._norm = 1 / np.sqrt(np.maximum(squares, squares[squares > 0].min(initial=np.inf)))
        self._norm = self._norm if self._norm.any() else np.ones(len(squares))
        self._choose(np.zeros(0, dtype=int), np.zeros(0))
        self._largest: tuple[float, Values, int] | None = None

    def _choose(self, points: np.ndarray, weights: Array) -> None:
        tests, varying, data = self._all
        self.points = len(points)
        self._varying = [np.ascontiguousarray(table[..., points, :]) for table in varying]
        self._data = [table[..., points, :] for table in data]
        self._tests = np.zeros((len(tests), self._system.constraint.rows, len(points)))
        self._tests[:, : tests.shape[2]] = (tests[:, points] * weights[:, None]).swapaxes(1, 2)

    def _integrand(self, values: Values, varying: list[Array], data: list[Array]) -> list[Array]:
        """Return each component of the drift, as (points, lanes)."""
        leaves = [table @ values[field] for table, field in zip(varying, self._fields, strict=True)]
        scalars = self._evaluator([*leaves, *data, *(values[symbol] for symbol in self._clock)])
        return [np.broadcast_to(scalar, leaves[0].shape[-2:]) for scalar in scalars]

    def __call__(self, values: Values) -> Array:
        """Return the drift's load on the modes."""
        parts = zip(self._tests, self._integrand(values, self._varying, self._data), strict=True)
        first, *rest = (tests @ scalar for tests, scalar in parts)
        return sum(rest, first)

    def _reference(self, state: Values) -> tuple[Array, Array]:
        """Return one state's drift by the full quadrature, and the weights of an error's norm."""
        system, equation = self._system, self._system.equation
        nodal = {symbol: system.shapes @ state[symbol] for symbol in (equation.u, equation.v)}
        with np.errstate(all="ignore"):
            load = self._exact(state.plus(nodal))[0]
            exact = system.assembly.layout.total(system.shapes.T @ load)[: system.size, 0]
            elastic = system.projection.values * state[equation.u][: system.size, 0]
            whole = np.linalg.norm(self._norm * exact) + np.linalg.norm(self._norm * elastic)
            return exact, self._norm / whole

    def error(self, state: Values) -> float:
        """Return the relative error in one state."""
        exact, weights = self._reference(state)
        if not np.isfinite(weights).all():  # at rest, or beyond where the drift has a value
            return 0.0
        return float(np.linalg.norm(weights * (self(state)[: len(exact), 0] - exact)))

    def fit(self, states: Sequence[Values]) -> bool:
        """Choose points for these states, and tell whether few enough would do."""
        tests, varying, data = self._all
        rows, targets = [], []
        for state in states:
            exact, weights = self._reference(state)
            scalars = np.array(self._integrand(state, varying, data))[..., 0]
            matrix = weights[:, None] * np.einsum("cpm,cp->mp", tests, scalars)
            if np.isfinite(matrix).all() and np.isfinite(exact).all():
                rows.append(matrix)
                targets.append(weights * exact)
        if not rows:
            return False
        found = _sparse_fit(np.vstack(rows), np.concatenate(targets), _FITTED * len(rows) ** 0.5)
        if found is None or 4 * len(found[0]) > self.full:
            return False
        self._choose(*found)
        return True

    def see(self, state: State) -> None:
        """Note the largest state of a batch so far."""
        sizes = state.system.dots(state.u, state.product(state.system.elastic, "u"))
        lane = int(sizes.argmax())
        if self._largest is None or sizes[lane] > self._largest[0]:
            self._largest = sizes[lane], state.values, lane

    def doubt(self) -> float:
        """Return the error in the largest state since the last call if it is too large, or 0."""
        largest, self._largest = self._largest, None
        error = self.error(_of_lane(*largest[1:])) if largest else 0.0
        return error if error > _DOUBTED else 0.0


def warn_of_cubature(error: float) -> None:
    """Warn that a run went beyond what its cubature was fitted to."""
    warn_of_run(
        f"on the modal basis the drift is integrated at a few points, and in the largest states "
        f"that errs by {error:.1%} of the internal force: check such a sample with sewave.solve, "
        "which takes all points"
    )


def with_cubature(stepper: Stepper) -> Cubature | None:
    """Give a stepper's system a cubature, if it is modal and one pays. Collective.

    The first pilot run has no drift at all, and each later one has the points that the states so
    far ask for. They are accepted when they suit the states that they lead to.
    """
    engine, system = stepper.engine, stepper.engine.system
    if not isinstance(system, ModalSystem) or not system.nonlinear:
        return None
    # A damping or a stiffness that varies can set a resonance's size with a force too small to fit.
    if engine.equation.forcing_holds(engine.equation.v) or not system.operators.has_fixed_slope:
        return None
    try:
        cubature = Cubature(system)
    except (Unsupported, ValueError):  # the latter if NumPy cannot evaluate the drift
        return None
    states: list[Values] = []
    T = float(stepper.times[-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SewaveWarning)  # which the run itself gives
        pilot = Stepper(engine.with_lanes(_LANES), T, stepper.steps)
        assert isinstance(pilot.engine.system, ModalSystem)
        pilot.engine.system.cubature = cubature
        for _ in range(_PILOTS):
            batch = Batch(T, stepper.steps, engine.equation.modes, 0, range(_LANES))
            met, finished, preloaded = _pilot_states(pilot, batch)
            if finished and states and max(map(cubature.error, met)) <= _ACCEPTED:
                if preloaded:  # then the errors are small only beside the preload
                    break
                system.cubature = cubature
                return cubature
            states += met
            if not cubature.fit(states):
                break
    return None


def _pilot_states(pilot: Stepper, batch: Batch) -> tuple[list[Values], bool, bool]:
    """Return each lane's largest state in each part of a run, as it is and amplified.

    Also tell whether the run finished, and whether its later half is mostly a steady deflection.
    """
    system, late = pilot.engine.system, []
    assert isinstance(system, ModalSystem)
    largest: dict[tuple[int, int], tuple[float, Values]] = {}
    finished = False
    with suppress(SolverError):
        for step, state in enumerate(pilot.run(batch)):
            if 2 * step >= pilot.steps:
                late.append(state.u)
            for lane, size in enumerate(state.energies[1]):
                key = step * _TIMES // (pilot.steps + 1), lane
                if key not in largest or size > largest[key][0]:
                    largest[key] = size, state.values
        finished = True
    met = [_of_lane(v, lane, k) for (_, lane), (_, v) in largest.items() for k in (1, _AMPLIFIED)]
    if not finished:
        return met, False, False
    stiffness = abs(np.diag(system.matrices[system.elastic]))
    steady = stiffness @ np.mean(late, axis=(0, 2)) ** 2
    return met, True, bool(steady > _PRELOAD**2 * (stiffness @ np.var(late, axis=(0, 2))))


def _of_lane(values: Values, lane: int, factor: float = 1.0) -> Values:
    """Return one lane's values, with u and v times a factor."""
    equation = values.draw.inputs.equation
    own = {symbol: factor * values[symbol][:, [lane]] for symbol in (equation.u, equation.v)}
    return values.plus(
        own | {symbol: values[symbol][:, [lane]] for symbol in equation.clock.symbols[1:]}
    )


def _sparse_fit(matrix: Array, target: Array, tolerance: float) -> tuple[np.ndarray, Array] | None:
    """Return few columns and positive weights that give the target, adding the best few in turn."""
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = np.inf
    chosen, weights, residual = np.zeros(0, dtype=int), np.zeros(0), target
    while np.linalg.norm(residual) > tolerance:
        before = np.linalg.norm(residual)
        best = np.argsort(-(residual @ matrix) / sizes, kind="stable")[: 1 + len(chosen) // 8]
        chosen = np.union1d(chosen, best)
        columns = matrix[:, chosen] / sizes[chosen]
        orthogonal, square = np.linalg.qr(columns)
        # Not `nnls`, which in SciPy 1.15 can stop far from the least residual.
        scaled = scipy.optimize.lsq_linear(square, orthogonal.T @ target, (0, np.inf), "bvls").x
        residual = target - columns @ scaled
        chosen, weights = chosen[scaled > 0], (scaled / sizes[chosen])[scaled > 0]
        if len(chosen) > _MOST_POINTS or np.linalg.norm(residual) > (1 - 1e-4) * before:
            return None
    return chosen, weights
