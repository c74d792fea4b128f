"""Oscillators whose stiffness relaxes, as under attenuation."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from sewave._base.checks import Array
from sewave._model.attenuation import Solids
from sewave._systems.modal.basis import is_diagonal


class Relaxing:
    """As `Oscillators`, with the force of `Solids` too. The state is q, q' and each memory of q.

    Args:
        values: The squared angular frequencies.
        viscous: The matrix C.
        solids: The memory.
        moduli: The K_j.

    Attributes:
        damping: C, plus what would damp each mode as the solids do at its own frequency.
    """

    def __init__(
        self, values: Array, viscous: Array, solids: Solids, moduli: Sequence[Array]
    ) -> None:
        self.values, self._viscous = values, viscous
        self._solids, self._moduli = solids, np.array(moduli)
        size, elastic = len(values), values[values > 0]
        omega = np.sqrt(np.maximum(values, 1e-12 * elastic.min(initial=np.inf).clip(max=1e300)))
        own = np.einsum("jn,jnn->n", solids.factors(omega).imag, self._moduli)
        self.damping = viscous + np.diag(own / omega)

        # Modes that nothing couples are so many small systems, and else they are one.
        self.uncoupled = all(map(is_diagonal, [viscous, *moduli]))
        groups = np.arange(size).reshape((size, 1) if self.uncoupled else (1, size))
        outs, ins, poles = [], [], []
        for group in groups:
            roots, shapes = scipy.linalg.eig(self._state(group, omega[group]))
            poles.append(roots)
            outs.append(shapes[: len(group)] / omega[group, None])
            ins.append(np.linalg.inv(shapes)[:, len(group) : 2 * len(group)])
        self.poles = np.concatenate(poles)
        self._out, self._in = scipy.linalg.block_diag(*outs), scipy.linalg.block_diag(*ins)

    def _state(self, group: np.ndarray, omega: Array) -> Array:
        """Return the matrix of some modes' state, with q and the memories times omega."""
        solids, eye = self._solids, np.eye(len(group))
        moduli = self._moduli[:, group][:, :, group] / omega
        instant = np.diag(omega) + np.tensordot(solids.instant, moduli, 1)
        pulls = np.tensordot(solids.mixing.T, moduli, 1)
        rows = [
            [0 * eye, np.diag(omega), *(0 * pulls)],
            [-instant, -self._viscous[np.ix_(group, group)], *pulls],
        ]
        for rate, own in zip(solids.rates, np.eye(len(solids.rates)), strict=True):
            rows.append([rate * eye, 0 * eye, *(-rate * each * eye for each in own)])
        return np.block(rows)

    def respond(self, frequencies: Array, loads: np.ndarray) -> np.ndarray:
        """Return the complex amplitudes under harmonic loads, a column for each frequency."""
        s = 2j * np.pi * frequencies
        factors = self._solids.factors(s.imag)
        undamped = self.values[:, None] + s**2
        if self.uncoupled:
            own = np.einsum("jnn->nj", self._moduli) @ factors
            return loads / (undamped + s * np.diag(self._viscous)[:, None] + own)
        gains = 1 / (s - self.poles[:, None])
        q = self._out @ (gains * (self._in @ loads))
        # Complex modes can be nearly parallel, and lose digits that one more pass restores.
        lags = np.einsum("jf,jnf->nf", factors, self._moduli @ q)
        rest = loads - undamped * q - s * (self._viscous @ q) - lags
        return q + self._out @ (gains * (self._in @ rest))

    def covariance(self, loads: Array) -> Array:
        """Return that of (q, q') under white noise dW/dt on each column."""
        out = np.vstack([self._out, self._out * self.poles])
        return (out @ self._of_poles(loads) @ out.conj().T).real

    def first_moment(self, loads: Array) -> Array:
        """As `Oscillators.first_moment`."""
        images = self.poles * np.log(-self.poles)
        half = (self._out * images) @ self._of_poles(loads) @ self._out.conj().T
        return (half + half.T).real / np.pi

    def _of_poles(self, loads: Array) -> np.ndarray:
        """Return the covariance of the complex modes, where Lyapunov's equation is diagonal."""
        pushed = self._in @ loads
        return -(pushed @ pushed.conj().T) / (self.poles[:, None] + self.poles.conj())
