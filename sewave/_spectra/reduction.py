"""A linear system projected on its modes, and on what else its response needs."""

from collections.abc import Iterator

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._noise.signals import RandomSignal, psd_of
from sewave._spectra.frequencies import resolving
from sewave._spectra.loads import ADVICE, RandomLoads
from sewave._spectra.oscillators import Oscillators
from sewave._spectra.relaxing import Relaxing
from sewave._systems.modal.basis import Basis, followed
from sewave._systems.modal.eigen import Eigensolver
from sewave._systems.modal.linear import LinearSystem
from sewave._systems.modal.projection import Projection

MARGIN = 1.3  # how far the modes reach beyond the highest frequency
_TOLERANCE = 1e-5  # of the response at each frequency, in the norm of its energy
_ROUNDS = 60
_STATIC_ROUNDS = 6  # after which direct solves take over
_DIRECT_SOLVES = 8  # in a round
_UNDAMPED = 1e-9  # damping ratio

# A random signal, or the number of a Wiener process.
Source = RandomSignal | int


class Reduced:
    """Galerkin's projection on a basis. A response is a sum over `shapes`. Collective.

    Args:
        followers: The static motion with each pattern of the supports, about which it vibrates.
        modal_damping: What adds to the damping matrix of the basis.
    """

    def __init__(
        self,
        system: LinearSystem,
        basis: Basis,
        loads: RandomLoads,
        followers: Array,
        modal_damping: Array | None = None,
    ) -> None:
        self._system, self.basis, self._loads = system, basis, loads
        self._equation, self._modal_damping = system.operators.equation, modal_damping
        self._names = _names(system)
        self._followers = followers @ loads.motions
        felt = [-system.apply(name, self._followers) for name in self._names]
        felt[0] += system.constraint.restrict(loads.forces.copy())
        self._patterns = np.hstack([*felt, loads.white])
        self._project()

    @classmethod
    def on_modes(
        cls, system: LinearSystem, solver: Eigensolver, loads: RandomLoads, count: int
    ) -> "Reduced":
        """Return the projection on the lowest modes, which `refine` may add to."""
        basis = Basis(system, solver.vectors[:, :count], solver.values[:count], _names(system))
        return cls(system, basis, loads, basis.followers(solver, loads.held))

    @classmethod
    def on_projection(
        cls, system: LinearSystem, projection: Projection, loads: RandomLoads
    ) -> "Reduced":
        """Return the one that the samples of a modal basis run on."""
        size = len(projection.values)
        vectors, followers, _ = np.split(projection.shapes, [size, size + loads.held.shape[1]], 1)
        basis = Basis(system, np.ascontiguousarray(vectors), projection.values, _names(system))
        return cls(system, basis, loads, followers, projection.damping)

    def shapes(self) -> Array:
        """Return the basis, the motion with each term's supports, and the translations."""
        return np.hstack([self.basis.vectors, self._followers, self._system.layout.translations()])

    def reaction(self, motions: Array) -> Array:
        """Return the matrix from a state to the unbalanced forces' work on some motions."""
        system, basis, shapes = self._system, self.basis, self.shapes()
        tests = followed(system, basis.vectors, basis.values, motions)
        rows = [system.inner(system.multiply(name, tests), shapes) for name in self._names]
        terms = slice(len(basis.values), len(basis.values) + len(self._loads.terms))
        rows[0][:, terms] -= system.inner(tests, self._loads.forces)
        rows[2][:, terms.stop :] = 0.0  # the forces hold the inertia of the base's motion
        return np.hstack(rows)

    def sources(self) -> Iterator[Source]:
        """Yield the loads that are independent of one another."""
        yield from self._loads.signals
        yield from range(self._loads.white.shape[1])

    def respond(
        self, source: Source, frequencies: Array, lead: float | None = None
    ) -> list[np.ndarray]:
        """Return the state for a unit source, each part as (shapes, frequencies).

        The parts are u, v, the absolute acceleration, and what each K_j of any attenuation acts on.
        With `lead`, only a signal's uses at the time t + lead count.
        """
        loads, factors = self._loads, self._factors(frequencies)
        columns, weights = self._weights(source, frequencies)
        if lead is not None:
            weights *= np.tile([term.lead == lead for term in loads.terms], len(factors))[:, None]
        q = self.oscillators.respond(frequencies, self._modal[:, columns] @ weights)
        terms = np.zeros((len(loads.terms), len(frequencies)))
        if isinstance(source, RandomSignal):
            terms = weights[: len(loads.terms)]
        base = loads.bases @ terms
        u = np.vstack([q, terms, 0 * base])
        state = [factor * u for factor in factors]
        state[2][-len(base) :] = base
        return state

    def white_loads(self) -> Array:
        """Return the load of each Wiener process on each vector of the basis."""
        return self._modal[:, len(self._names) * len(self._loads.terms) :]

    def frequencies(self, band: tuple[float, float]) -> Array:
        """Return frequencies over a band that resolve every peak."""
        spectra = [psd_of(signal) for signal in self._loads.signals]
        return resolving(band, self.oscillators.poles, spectra, self.delay)

    def leads(self, signal: RandomSignal) -> list[float]:
        """Return the times, less t, at which a signal is used, in increasing order."""
        return sorted({term.lead for term in self._loads.terms if term.signal is signal})

    @property
    def delay(self) -> float:
        """The longest time between two uses of one signal."""
        return max((np.ptp(self.leads(signal)) for signal in self._loads.signals), default=0.0)

    def require_damping(self, band: tuple[float, float]) -> None:
        """Refuse a system whose response in this band would grow without end."""
        oscillators = self.oscillators
        rates = np.linalg.eigvalsh(oscillators.damping)
        if self._equation.viscosity is not None and rates[0] < -1e-9 * abs(rates).max():
            raise ValueError(f"the drift's damping is negative, and feeds the motion: {ADVICE}")
        rigid = oscillators.values == 0
        if rigid.any():
            rates = np.linalg.eigvalsh(oscillators.damping[np.ix_(rigid, rigid)])
            elastic = np.sqrt(oscillators.values[~rigid][:1])
            if band[0] == 0 or (rates.min() <= 1e-7 * elastic).any():
                raise ValueError(
                    "nothing holds the body, so it drifts and its displacement is not stationary: "
                    "support it, or sample it with sewave.monte_carlo"
                )
        poles = oscillators.poles
        hertz = abs(poles.imag) / (2 * np.pi)
        ringing = (-poles.real < _UNDAMPED * abs(poles)) & (band[0] < hertz) & (hertz <= band[1])
        if ringing.any():
            raise ValueError(f"the mode at {hertz[ringing].min():.4g} Hz is undamped: {ADVICE}")

    def refine(self, solver: Eigensolver, band: tuple[float, float]) -> None:
        """Grow the basis until the full equations hold over a band.

        If the modes reach past the band, the static response to what is left over corrects for
        the others. If not, or if that is slow, direct solves at the worst frequencies are added.
        """
        system, basis, rng = self._system, self.basis, np.random.default_rng(0)
        if len(basis.values) == system.size:
            return
        past = self.oscillators.values[-1] >= (2 * np.pi * MARGIN * band[1]) ** 2
        basis.add_static(solver, self._patterns)
        for turn in range(_ROUNDS):
            self._project()
            tests = self._tests(band, rng, past)
            residuals = self._residuals(tests, rng)
            parts = np.hstack([residuals.real, residuals.imag])
            corrections = solver.static(parts)
            energies = system.inner(parts, corrections)
            errors = np.sqrt(abs(np.diag(energies)).reshape(2, -1).sum(axis=0))
            if errors.max() < _TOLERANCE or len(basis.values) >= system.size:
                return
            if past and turn < _STATIC_ROUNDS:
                sizes, directions = np.linalg.eigh(energies)
                basis.add(corrections @ directions[:, sizes > (_TOLERANCE / 10) ** 2])
                continue
            groups = np.array_split(np.flatnonzero(errors >= _TOLERANCE), _DIRECT_SOLVES)
            worst = [group[errors[group].argmax()] for group in groups if len(group)]
            sums = [dict(zip(self._names, each, strict=True)) for each in self._factors(tests).T]
            basis.add(np.hstack([system.harmonic(sums[k], residuals[:, [k]]) for k in worst]))
        self._project()
        warn_of_run(
            f"the response at {tests[errors.argmax()]:.4g} Hz has a relative residual of "
            f"{errors.max():.1g}, and may be that far off: narrow the band of the loads"
        )

    def _project(self) -> None:
        basis, solids = self.basis, self._equation.medium.solids
        damping, *moduli = (basis.inner(basis.products[n]) for n in ["damping", *self._names[3:]])
        if self._modal_damping is not None:
            damping += self._modal_damping
        self.oscillators: Oscillators | Relaxing = (
            Relaxing(basis.values, damping, solids, moduli)
            if solids
            else Oscillators(basis.values, damping)
        )
        self._modal = basis.inner(self._patterns)

    def _factors(self, frequencies: Array) -> np.ndarray:
        """Return the factor of each matrix in harmonic motion, as (matrices, frequencies)."""
        s, solids = 2j * np.pi * frequencies, self._equation.medium.solids
        return np.array([s**0, s, s**2, *(solids.factors(s.imag) if solids else ())])

    def _weights(self, source: Source, frequencies: Array) -> tuple[slice, np.ndarray]:
        """Return the patterns that a source loads, and the amplitude of each at each frequency."""
        first = len(self._names) * len(self._loads.terms)
        if isinstance(source, int):
            return slice(first + source, first + source + 1), np.ones((1, len(frequencies)))
        terms = self._loads.amplitudes(source, frequencies)
        return slice(first), np.vstack([factor * terms for factor in self._factors(frequencies)])

    def _tests(self, band: tuple[float, float], rng: np.random.Generator, past: bool) -> Array:
        """Return the frequencies at which to test: where the modes fall short, every peak too."""
        grid, count = self.frequencies(band), 12 if past else 64
        places = (np.arange(count) + rng.uniform(size=count)) * len(grid) / count
        peaks = [] if past else abs(self.oscillators.poles.imag) / (2 * np.pi)
        return np.unique(np.r_[band, grid[places.astype(int)], peaks].clip(*band))

    def _residuals(self, frequencies: Array, rng: np.random.Generator) -> np.ndarray:
        """Return what a random mix of the sources leaves unbalanced, for a response of energy 1."""
        mix = np.zeros((self._patterns.shape[1], len(frequencies)), complex)
        for source in self.sources():
            columns, weights = self._weights(source, frequencies)
            phases = np.exp(2j * np.pi * rng.uniform(size=len(frequencies)))
            mix[columns] += weights * phases * np.sqrt(level(source, frequencies))
        q, s = self.oscillators.respond(frequencies, self._modal @ mix), 2j * np.pi * frequencies
        energies = ((self.oscillators.values[:, None] + abs(s) ** 2) * abs(q) ** 2).sum(axis=0)
        scale = np.divide(1, np.sqrt(energies), where=energies > 0, out=0 * energies)
        residuals = _times(self._patterns, mix * scale)
        for name, factor in zip(self._names, self._factors(frequencies), strict=True):
            residuals -= _times(self.basis.products[name], factor * q * scale)
        return residuals


def _names(system: LinearSystem) -> list[str]:
    """Return the matrices in the order of the parts of a state that they act on."""
    return ["stiffness", "damping", "mass", *system.operators.equation.relaxations]


def level(source: Source, frequencies: Array) -> Array:
    """Return a source's one-sided PSD per Hz."""
    return np.full(len(frequencies), 2.0) if isinstance(source, int) else source.psd(frequencies)


def _times(real: Array, other: np.ndarray) -> np.ndarray:
    """Return a product of matrices without a complex copy of the first."""
    return (real @ np.ascontiguousarray(other).view(float)).view(complex)
