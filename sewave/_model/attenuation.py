"""A nearly constant Q, from a few standard linear solids.

Solids with the rates w_l and the weights y_l give the complex modulus

    M(w) = M_unrelaxed (1 - sum_l y_l w_l / (w_l + i w)).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import scipy.optimize

from sewave._base.checks import Array, finite_array, positive
from sewave._base.display import Summarised, Summary

_ERROR = 0.02  # of Q in the band, which sets the number of solids
_MOST_SOLIDS = 12
_LEAST_Q = 2.0
_NEGLIGIBLE = 2e-3  # share of a material's loss that a mix of the others' may miss


@dataclass(frozen=True, repr=False)
class Attenuation(Summarised):
    """A quality factor that is nearly the same at all frequencies of a band.

    Example:
        >>> loss = sewave.Attenuation(30, band=(1, 100), at=10.0)
        >>> soil = sewave.Material.from_speeds(1800, 1000, 2000, attenuation=loss)
        >>> print(loss)
        Attenuation: Q = 30 (29.6 to 30.5 in the fit) from 1 to 100 Hz, speeds at 10 Hz

    An engineer's loss factor is 1 / Q. Outside the band the loss fades.

    Attributes:
        Q: One number, or (Qp, Qs) for pressure and for shear waves.
        band: The lowest and the highest frequency, in Hz.
        at: Loss makes the speeds rise with the frequency. The material's are the phase speeds at
            this one, which is by default the geometric middle of the band.
    """

    Q: float | tuple[float, float]
    band: tuple[float, float]
    _: KW_ONLY
    at: float | None = None

    def __post_init__(self) -> None:
        qualities = finite_array("Q", self.Q)
        if qualities.shape not in ((), (2,)):
            raise ValueError(f"Q must be one number or (Qp, Qs), got {self.Q!r}")
        if qualities.min() < _LEAST_Q:
            raise ValueError(
                f"Q must be at least {_LEAST_Q:g}, got {self.Q}: for a loss factor, pass 1 over it"
            )
        band = finite_array("band", self.band)
        if band.shape != (2,) or not 0 < band[0] < band[1]:
            raise ValueError(f"band must be (low, high) in Hz, both above 0, got {self.band!r}")
        at = math.sqrt(band.prod()) if self.at is None else positive("at", self.at)
        object.__setattr__(self, "Q", tuple(qualities.tolist()) if qualities.shape else self.Q)
        object.__setattr__(self, "band", tuple(band.tolist()))
        object.__setattr__(self, "at", at)

    def _summary(self) -> Summary:
        return Summary(f"Attenuation: {achieved(self, self.band)}")


def qualities_of(attenuation: Attenuation) -> tuple[float, float]:
    """Return (Qp, Qs)."""
    pressure, shear = np.broadcast_to(attenuation.Q, 2).tolist()
    return pressure, shear


def common_band(attenuations: Sequence[Attenuation]) -> tuple[float, float]:
    """Return the band that the solids span, since all regions share their rates."""
    return min(each.band[0] for each in attenuations), max(each.band[1] for each in attenuations)


def achieved(attenuation: Attenuation, fitted: tuple[float, float]) -> str:
    """Say which Q the solids of the band `fitted` give over the attenuation's own band."""
    rates, omega = _rates(fitted), _frequencies(attenuation.band)
    pressure, shear = qualities_of(attenuation)
    named = {"Q": shear} if pressure == shear else {"Qp": pressure, "Qs": shear}
    parts = []
    for name, Q in named.items():
        modulus = _modulus(rates, _weights(rates, fitted, Q)[0], omega)
        found = modulus.real / modulus.imag
        parts.append(f"{name} = {Q:g} ({found.min():.3g} to {found.max():.3g} in the fit)")
    low, high = attenuation.band
    return f"{', '.join(parts)} from {low:g} to {high:g} Hz, speeds at {attenuation.at:.4g} Hz"


@dataclass(frozen=True, eq=False)
class Solids:
    """The memory psi_l' = rates_l (u - psi_l) of all regions, which adds the internal force

        sum_j K_j (instant_j u - sum_l mixing_jl psi_l)

    to K u. Each K_j is a stiffness with moduli of its own. They cost a product each, so there are
    as few as will do: one if all Qs are the same, and seldom more than two.

    Attributes:
        band: Where they were fitted, in Hz.
        dispersion: The largest share by which a modulus in its band differs from the material's.
    """

    rates: Array
    instant: Array
    mixing: Array
    band: tuple[float, float]
    dispersion: float

    def factors(self, omega: np.ndarray) -> np.ndarray:
        """Return the complex factor of each K_j in harmonic motion, as (j, frequencies)."""
        lags = self.rates[:, None] / (self.rates[:, None] + 1j * omega)
        return self.instant[:, None] - self.mixing @ lags


def fit(attenuations: Sequence[Attenuation | None]) -> tuple[Solids, Array]:
    """Return the solids, and each K_j's share of the P and S moduli, as (regions, 2, j)."""
    band = common_band([each for each in attenuations if each])
    rates = _rates(band)
    table = np.zeros((len(attenuations), 2, 1 + len(rates)))
    dispersion = 0.0
    for rows, attenuation in zip(table, attenuations, strict=True):
        if attenuation is None:
            continue
        at = 2 * np.pi * np.array([attenuation.at])
        for row, Q in zip(rows, qualities_of(attenuation), strict=True):
            weights = _weights(rates, band, Q)[0]
            # The phase speed is 1 / Re sqrt(density / M), and must be the given one at `at`.
            unrelaxed = (_modulus(rates, weights, at)[0] ** -0.5).real ** 2
            row[:] = [unrelaxed - 1, *(unrelaxed * weights)]
            moduli = unrelaxed * _modulus(rates, weights, _frequencies(attenuation.band))
            dispersion = max(dispersion, abs(abs(moduli) - 1).max())
    lossy = table[table.any(axis=2)]
    units = lossy / np.linalg.norm(lossy, axis=1, keepdims=True)
    directions = np.linalg.svd(units)[2]
    for count in range(1, len(directions) + 1):
        kept = directions[:count]
        if abs(units - units @ kept.T @ kept).max() <= _NEGLIGIBLE:
            break
    kept = kept * np.sign(kept[:, :1] + 1e-300)  # the same signs with any LAPACK
    return Solids(rates, kept[:, 0], kept[:, 1:], band, dispersion), table @ kept.T


def _frequencies(band: tuple[float, float]) -> Array:
    return 2 * np.pi * np.geomspace(*band, 101)


def _modulus(rates: Array, weights: Array, omega: Array) -> np.ndarray:
    """Return M / M_unrelaxed."""
    return 1 - (rates / (rates + 1j * omega[:, None])) @ weights


@functools.cache
def _rates(band: tuple[float, float]) -> Array:
    """Return the fewest rates, evenly spaced in their logarithm, that hold Q within `_ERROR`."""
    middle, reach = 2 * np.pi * math.sqrt(band[0] * band[1]), math.log(band[1] / band[0]) / 2
    for count in range(1, _MOST_SOLIDS + 1):
        places = np.linspace(-1, 1, count) if count > 1 else np.zeros(1)
        tried = [middle * np.exp(places * (reach + more)) for more in np.linspace(-0.2, 0.8, 6)]
        errors = [_weights(rates, band, 1000.0)[1] for rates in tried]
        if min(errors) <= _ERROR:
            break
    return tried[int(np.argmin(errors))]


def _weights(rates: Array, band: tuple[float, float], Q: float) -> tuple[Array, float]:
    """Return the weights with the least largest error of Q over the band, and that error.

    Q Im M = Re M is linear in the weights, so this is a linear programme. None may be negative,
    or the material would give out energy at some frequency.
    """
    omega = _frequencies(band)[:, None]
    matrix = (omega * rates + rates**2 / Q) / (rates**2 + omega**2)  # times Q y, it should be 1
    ones = real = np.ones((len(omega), 1))
    for _ in range(2):  # the error of Q is relative to Re M, which the first pass finds
        solution = scipy.optimize.linprog(
            np.r_[np.zeros(len(rates)), 1.0],
            A_ub=np.block([[matrix, -real], [-matrix, -real]]),
            b_ub=np.r_[ones, -ones].ravel(),
        ).x
        real = _modulus(rates, solution[:-1] / Q, omega[:, 0]).real[:, None]
    return solution[:-1] / Q, float(solution[-1])
