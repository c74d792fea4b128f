"""The small system q'' + C q' + diag(values) q = load, in which a structure is summed up."""

import numpy as np
import scipy.linalg

from sewave._base.checks import Array
from sewave._systems.modal.basis import is_diagonal


class Oscillators:
    """Modes of unit mass, which damping may couple.

    Attributes:
        values: Their squared angular frequencies.
        damping: The matrix C.
        uncoupled: Whether that is diagonal.
        poles: The roots s of the free motion exp(s t).
    """

    def __init__(self, values: Array, damping: Array) -> None:
        self.values, self.damping = values, (damping + damping.T) / 2
        self._rates = rates = abs(np.diag(damping))
        self.uncoupled = is_diagonal(damping)
        if self.uncoupled:
            fast = -rates / 2 - np.sqrt(rates**2 / 4 - values + 0j)
            self.poles = np.r_[fast, np.divide(values, fast, where=fast != 0, out=0 * fast)]
            return
        # The state is (scale * q, q'), whose parts are of one size.
        self._scale = np.sqrt(np.where(values > 0, values, values[values > 0].min()))
        self._state = np.block(
            [[0 * damping, np.diag(self._scale)], [np.diag(-values / self._scale), -self.damping]]
        )
        self.poles, shapes = scipy.linalg.eig(self._state)
        self._out = shapes[: len(values)] / self._scale[:, None]
        self._inverse = np.linalg.inv(shapes)
        self._in = self._inverse[:, len(values) :]

    def respond(self, frequencies: Array, loads: np.ndarray) -> np.ndarray:
        """Return the complex amplitudes under harmonic loads, a column for each frequency."""
        s = 2j * np.pi * frequencies
        undamped = self.values[:, None] + s**2
        if self.uncoupled:
            return loads / (undamped + s * self._rates[:, None])
        gains = 1 / (s - self.poles[:, None])
        q = self._out @ (gains * (self._in @ loads))
        # Complex modes can be nearly parallel, and lose digits that one more pass restores.
        return q + self._out @ (
            gains * (self._in @ (loads - undamped * q - s * (self.damping @ q)))
        )

    def covariance(self, loads: Array) -> Array:
        """Return that of (q, q') under white noise dW/dt on each column, by Lyapunov's equation."""
        noise = loads @ loads.T
        if not self.uncoupled:
            forcing = scipy.linalg.block_diag(0 * noise, noise)
            scale = np.r_[self._scale, np.ones(len(noise))]
            scaled = scipy.linalg.solve_continuous_lyapunov(self._state, -forcing)
            return scaled / np.outer(scale, scale)
        rates = self._rates[:, None] + self._rates
        gaps = self.values[:, None] - self.values
        mixed = np.outer(self.values, self._rates) + np.outer(self._rates, self.values)
        qq = noise / (gaps**2 / rates + mixed)
        return np.block([[qq, qq * gaps / rates], [-qq * gaps / rates, qq * mixed / rates]])

    def first_moment(self, loads: Array) -> Array:
        """Return the integral of omega times the spectral matrix of q, under white noise.

        For the state matrix A, the spectrum is (i omega - A)^-1 P and its adjoint. The integral of
        omega times that is A log(-A) P / pi and its transpose, in the rows where no noise enters.
        """
        count = len(self.values)
        with_q = self.covariance(loads)[:, :count]
        images = self.poles * np.log(-self.poles)
        if self.uncoupled:
            # A function of a 2 x 2 matrix is the line through its values at the two poles.
            fast, slow = np.split(self.poles, 2)
            at_fast, at_slow = np.split(images, 2)
            slope = 1 + np.log(-(fast + slow) / 2)  # the limit at critical damping
            apart = abs(fast - slow) > 1e-6 * abs(fast)
            np.divide(at_fast - at_slow, fast - slow, where=apart, out=slope)
            offset = at_slow - slope * slow
            half = offset[:, None] * with_q[:count] + slope[:, None] * with_q[count:]
        else:
            scale = np.r_[self._scale, np.ones(count)]
            half = (self._out * images) @ (self._inverse @ (scale[:, None] * with_q))
        return (half + half.T).real / np.pi
