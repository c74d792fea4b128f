"""Increments of a Brownian path on a uniform grid."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array, integer, positive
from sewave._noise.increments import Increments

# Independent random streams of one sample. Stored results depend on these numbers.
INCREMENTS, SUBSTEPS, INITIAL_U, INITIAL_V, SIGNALS, FIELDS, VARIABLES, EVENTS = range(8)


def random_stream(seed: int, index: int, *stream: int) -> np.random.Generator:
    """Return a generator that depends on its arguments alone."""
    sequence = np.random.SeedSequence(seed, spawn_key=(*stream, index))
    return np.random.Generator(np.random.PCG64(sequence))


@dataclass(frozen=True, eq=False)
class BrownianPath:
    """An immutable path of independent Wiener processes on equal steps of [0, T].

    Attributes:
        T: The final time.
        dW: W(t_{n+1}) - W(t_n), of shape (steps, modes).
        dZ: The integral of (s - t_n) dW(s) over each step: the paper's tilde increment.
        dY: The integral of A(s) dW(s) over each step, mode by mode, where A(s) is the integral
            of W - W(t_n) from t_n to s. If not given, its mean given dW and dZ.
        seed: With `index`, the source of whatever else is random in the sample.
        index: The sample's number.
    """

    T: float
    dW: Array
    dZ: Array
    _: KW_ONLY
    dY: Array = None  # type: ignore[assignment]
    seed: int | None = None
    index: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "T", positive("T", self.T))
        integer("index", self.index, 0)
        if self.seed is not None:
            integer("seed", self.seed, 0)
        self._keep("dW", self.dW)
        self._keep("dZ", self.dZ)
        self._keep("dY", Increments(self.tau, self.dW, self.dZ, self.dY).dY)

    def __repr__(self) -> str:
        grid = f"T={self.T}, steps={self.steps}, modes={self.modes}"
        return f"BrownianPath({grid}, seed={self.seed}, index={self.index})"

    def _keep(self, name: str, value: ArrayLike) -> None:
        array = finite_array(name, value)
        if array.ndim != 2 or array.size == 0:
            raise ValueError(f"{name} must have shape (steps, modes), got {array.shape}")
        if array.shape != np.shape(self.dW):
            raise ValueError(f"{name} has shape {array.shape}, but dW has {np.shape(self.dW)}")
        array.flags.writeable = False
        object.__setattr__(self, name, array.view())  # a view cannot be made writeable again

    @property
    def steps(self) -> int:
        """The number of steps."""
        return self.dW.shape[0]

    @property
    def modes(self) -> int:
        """The number of Wiener processes."""
        return self.dW.shape[1]

    @property
    def tau(self) -> float:
        """The length of a step."""
        return self.T / self.steps

    @classmethod
    def draw(
        cls, T: float, steps: int, seed: int = 0, index: int = 0, modes: int = 1
    ) -> "BrownianPath":
        """Draw (dW, dZ) from their exact joint law.

        The result depends on the arguments alone, and more modes leave the first ones as they are.
        """
        tau = positive("T", T) / integer("steps", steps)
        rng = random_stream(integer("seed", seed, 0), integer("index", index, 0), INCREMENTS)
        normals = rng.standard_normal((integer("modes", modes), steps, 2))
        drawn = Increments.of_normals(tau, *normals.T)
        return cls(T, drawn.dW, drawn.dZ, seed=seed, index=index)

    def coarsen(self, factor: int) -> "BrownianPath":
        """Return the same path with every `factor` steps joined, exactly, into one."""
        if self.steps % integer("factor", factor):
            raise ValueError(f"steps do not nest: {factor} does not divide {self.steps} steps")
        new = Increments(self.tau, self.dW, self.dZ, self.dY).coarsen(factor)
        return replace(self, dW=new.dW, dZ=new.dZ, dY=new.dY)

    def substep_sum(self) -> "BrownianPath":
        """Return the path with the paper's hat increment in place of dZ.

        That is tau W(t_{n+1}) minus the right-endpoint sum of W over m = ceil(tau^-2) sub-steps.
        It is Gaussian jointly with dW and dZ, so it is drawn given them, at a cost that does not
        grow with m. Its mean-square distance from dZ is tau^3 / (3 m^2).
        """
        if self.seed is None:
            raise ValueError("the sub-steps are random: give the BrownianPath a seed")
        tau = self.tau
        m = np.ceil(tau**-2 * (1 - 1e-14))
        rng = random_stream(self.seed, self.index, SUBSTEPS, self.steps)
        z = rng.standard_normal((self.modes, self.steps)).T
        kept = 1 - 1 / m**2
        hat = (
            (tau - tau / m) / 2 * self.dW
            + kept * (self.dZ - tau / 2 * self.dW)
            + np.sqrt(kept * tau**3 / 12) / m * z
        )
        return BrownianPath(self.T, self.dW, hat, seed=self.seed, index=self.index)
