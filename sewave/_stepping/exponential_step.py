"""One step of `Exponential`, and the matrix that takes it."""

import numpy as np
import scipy.linalg
import scipy.sparse

from sewave._base.checks import Array
from sewave._stepping.state import State
from sewave._stepping.step_loads import StepLoads
from sewave._systems.modal.basis import is_diagonal
from sewave._systems.modal.system import ModalSystem
from sewave._systems.system import Stage

_MOST_DENSE = 64  # uncoupled modes, beyond which a sparse product is the quicker


class ExponentialStep:
    """(q, v) at t_{n+1} is one matrix times (q, v, f^n, f^{n+1}, G dW, G dZ)."""

    def __init__(self, system: ModalSystem, loads: StepLoads, tau: float) -> None:
        if system.equation.medium.solids:
            raise ValueError(
                "Exponential has no memory for an Attenuation: pass scheme=sewave.Trapezoid(), or "
                "give the loss as Modal(damping=1 / (2 Q))"
            )
        self._system, self._loads = system, loads
        size = system.size
        damping = system.matrices.get("damping", np.zeros((size, size)))[:size, :size]
        matrix = propagator(system.projection.values, damping, tau)
        if loads.loader is None:
            matrix = matrix[:, : 4 * size]
        self._late = matrix[:, 3 * size : 4 * size]
        self._matrix = matrix
        if size > _MOST_DENSE and is_diagonal(damping):
            self._matrix = scipy.sparse.csr_matrix(matrix)
        if system.nonlinear:
            # q^{n+1} = known + late f(q^{n+1}), which has the form of any other implicit step.
            self._weights = {f"exponential step {tau!r}": 1.0}
            self._inverse = np.zeros((system.constraint.rows,) * 2)
            self._inverse[:size, :size] = np.linalg.inv(self._late[:size])
            system.matrices |= dict.fromkeys(self._weights, self._inverse)

    def solver_name(self) -> str:
        return "exponential"

    def __call__(self, old: State, now: State, new: State) -> None:
        """Give the state `new` its u and v."""
        system, size = self._system, self._system.size
        early = self._forcing(now) + now.f if system.nonlinear else self._forcing(now)
        noise = [system.total([(1.0, load)]) for load in self._loads(old, now)[1]]
        parts = [now.u, now.v, early, self._forcing(new), *noise]
        y = self._matrix @ np.concatenate([part[:size] for part in parts])

        u, v = (self._held(derivative, new) for derivative in (0, 1))
        if system.nonlinear:
            u[:size] = now.u[:size]
            change = system.zeros()
            change[:size] = y[:size] - u[:size]
            stage = Stage(1.0, new.values.plus({system.equation.u: u.copy()}), 1.0)
            guess = [(2.0, now.f), (-1.0, old.f)]
            solver = system.nonlinear_solver(self._weights, 1.0)
            du, (new.f,) = solver(self._inverse @ change, [stage], guess)
            y += self._late @ new.f[:size]
            y[:size] = (u + du)[:size]  # as solved, since a stiff drift would magnify its error
        u[:size], v[:size] = y[:size], y[size:]
        new.set_u(u)
        new.set_v(v)

    def _held(self, derivative: int, state: State) -> Array:
        """Return a batch with the supports' motion in the held rows."""
        held = self._system.prescribed(derivative, state.values)
        return self._system.zeros() if held is None else self._system.constraint.lift(held)

    def _forcing(self, state: State) -> Array:
        """Return the loads that are free of u, with what the moving supports exert on the modes."""
        system = self._system
        (forcing,) = state.sources()
        assert isinstance(forcing, np.ndarray)
        if system.operators.motion.moving:
            for derivative, name in enumerate(["stiffness", "damping", "mass"]):
                if name in system.matrices:
                    forcing = forcing - system.multiply(name, self._held(derivative, state))
        return forcing


def propagator(values: Array, damping: Array, tau: float) -> Array:
    """Return the matrix of a step of q'' + damping q' + values q = f + G dW/dt."""
    size = len(values)
    # The state is (scale q, v), whose parts are of one size in slow modes and in fast ones.
    scale = np.maximum(np.sqrt(values), 1 / tau)
    rates = np.diag(damping)
    own = _flows(values[:, None], rates[:, None, None], scale[:, None], tau)  # of each mode alone
    mean = _mean_noise(own[..., 2:3], own[..., 3:], tau)
    excess = _exact_noise(values, rates, scale, tau, mean) - mean

    def spread(blocks: Array) -> Array:
        """Turn a small matrix for each mode into a matrix of diagonal blocks."""
        return np.block([[np.diag(entry) for entry in row] for row in blocks.transpose(1, 2, 0)])

    if is_diagonal(damping):
        flows = spread(own)
    else:
        flows = _flows(values[None], damping[None], scale[None], tau)[0]
    free, constant, ramp = np.split(flows, [2 * size, 3 * size], axis=1)
    # Damping that couples the modes counts in the noise's mean, and not in the rest.
    first, second = np.split(_mean_noise(constant, ramp, tau) + spread(excess), 2, axis=1)
    by_dW = (first - 3**0.5 * second) / tau**0.5
    by_dZ = 12**0.5 * second / tau**1.5
    units = np.r_[scale, np.ones(size)]
    return np.hstack([free * units, constant - ramp, ramp, by_dW, by_dZ]) / units[:, None]


def _flows(values: Array, damping: Array, scale: Array, tau: float) -> Array:
    """Return [exp(tau A), tau phi1(tau A) e, tau phi2(tau A) e] for each of some systems.

    They are the first rows of one exponential, so that rigid modes and critical damping need no
    special case.
    """
    eye = np.broadcast_to(np.eye(values.shape[1]), damping.shape)
    zero = 0 * eye
    whole = np.block(
        [
            [zero, tau * scale[:, None] * eye, zero, zero],
            [-tau * (values / scale)[:, None] * eye, -tau * damping, eye, zero],
            [zero, zero, zero, eye],
            [zero, zero, zero, zero],
        ]
    )
    flows = scipy.linalg.expm(whole)[:, : 2 * values.shape[1]]
    flows[..., 2 * values.shape[1] :] *= tau
    return flows


def _mean_noise(constant: Array, ramp: Array, tau: float) -> Array:
    """Return B0, the mean effect of the noise given the two standard normals behind dW and dZ.

    Given those, the mean of dW/dt is a straight line in the step.
    """
    return np.concatenate([constant, 12**0.5 * ramp - 3**0.5 * constant], axis=-1) / tau**0.5


def _exact_noise(values: Array, rates: Array, scale: Array, tau: float, mean: Array) -> Array:
    """Return for each mode the B that is nearest to B0 among those with the exact covariance.

    With B0 alone, a mode that the step does not resolve would lose nearly all its variance.
    """
    # The covariance's three entries obey P' = A P + P A^T + e e^T, from zero.
    up, down, zero = tau * scale, -tau * values / scale, 0 * scale
    rows = [
        [zero, 2 * up, zero, zero],
        [down, -tau * rates, up, zero],
        [zero, 2 * down, -2 * tau * rates, zero + 1],
        [zero, zero, zero, zero],
    ]
    entries = tau * scipy.linalg.expm(np.transpose(rows, (2, 0, 1)))[:, :3, 3]
    sizes, axes = np.linalg.eigh(entries[:, [[0, 1], [1, 2]]])
    root = axes * np.sqrt(sizes.clip(min=0))[:, None]
    left, _, right = np.linalg.svd(root.transpose(0, 2, 1) @ mean)
    return root @ left @ right
