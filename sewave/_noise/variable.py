"""A number that is new in each sample."""

from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.special import ndtr

from sewave._base.checks import Array


class Law:
    """A distribution, as a rising function of one standard normal.

    Attributes:
        gaussian: Whether that function is a straight line.
    """

    def __init__(self, distribution: Any) -> None:
        # SciPy's older and newer distributions name their quantile functions differently.
        self._lower = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        self._upper = getattr(distribution, "isf", None) or getattr(distribution, "iccdf", None)
        try:
            values = self(np.linspace(-5, 5, 21))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != (21,):
            raise TypeError(
                "RandomVariable takes one SciPy distribution with its parameters, such as "
                f"scipy.stats.lognorm(0.1), got {distribution!r}"
            )
        if not np.isfinite(values).all():
            raise ValueError("the RandomVariable's distribution gives NaN: check its parameters")
        self.gaussian = bool(abs(np.diff(values, 2)).max() <= 1e-8 * np.ptp(values))

    def __call__(self, z: ArrayLike) -> Array:
        """Return the quantiles that match these values of a standard normal."""
        if self._lower is None or self._upper is None:
            raise TypeError("it has no quantiles")
        tail = ndtr(-np.abs(z))  # each tail from its own side, where it keeps its digits
        return np.where(np.greater(z, 0), self._upper(tail), self._lower(tail)).astype(float)

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        """Return one value for each generator."""
        return self([generators[lane].standard_normal() for lane in range(len(generators))])

    def sampler(self, space: fem.FunctionSpace) -> Callable[[np.random.Generator], Array]:
        """Return a function that draws one value, and gives it to all of this rank's nodes."""
        nodes = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
        return lambda generator: np.repeat(self.draw([generator]), nodes)


class RandomVariable(ufl.Constant):
    """A number with a given distribution, new in each sample: a UFL scalar.

    Example:
        >>> import scipy.stats
        >>> scatter = sewave.RandomVariable(scipy.stats.lognorm(0.1))
        >>> steel = sewave.Material.from_young(210e9 * scatter, 0.3, 7850)

    Use it in any material value, load, support or initial datum, and then in quantities too. Two
    objects are independent, and one object has the same value wherever it stands.

    Args:
        distribution: One of `scipy.stats`, with its parameters.
    """

    def __init__(self, distribution: Any) -> None:
        self._law = Law(distribution)
        # UFL wants a mesh. Each Problem puts symbols of its own mesh in this one's place.
        super().__init__(ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,))))

    def ufl_domain(self) -> None:
        """Return no mesh, so that it can stand beside the UFL of any."""

    def ufl_domains(self) -> tuple[()]:
        """Likewise."""
        return ()

    def evaluate(self, *_: object) -> float:
        """Refuse, when UFL is asked for a plain number."""
        raise ValueError("a RandomVariable is no plain number: write what holds it in UFL")


def law_of(variable: RandomVariable) -> Law:
    """Return a variable's distribution."""
    return variable._law  # noqa: SLF001  (the one way in)
