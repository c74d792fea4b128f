"""A linear system projected on its modes, and on what else its response needs."""

from collections.abc import Iterator

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._noise.signals import RandomSignal, psd_of
from sewave._spectra.eigen import Eigensolver
from sewave._spectra.frequencies import resolving
from sewave._spectra.linear import LinearSystem
from sewave._spectra.loads import ADVICE, RandomLoads
from sewave._spectra.oscillators import Oscillators

MARGIN = 1.3  # how far the modes reach beyond the highest frequency
_TOLERANCE = 1e-5  # of the response at each frequency, in the norm of its energy
_ROUNDS = 60
_STATIC_ROUNDS = 6  # after which direct solves take over
_DIRECT_SOLVES = 8  # in a round
_UNDAMPED = 1e-9  # damping ratio
_NAMES = ("stiffness", "damping", "mass")  # in the order of the powers of s

# A random signal, or the number of a Wiener process.
Source = RandomSignal | int


class Reduced:
    """Galerkin's projection on a basis with unit masses and a diagonal stiffness. Collective.

    It starts as the lowest `count` modes. A response is a sum over `shapes`.
    """

    def __init__(
        self, system: LinearSystem, solver: Eigensolver, loads: RandomLoads, count: int
    ) -> None:
        self._system, self._solver, self._loads = system, solver, loads
        # The rest of the body follows a moving support statically, and vibrates about that.
        self._followers = loads.motions
        if system.layout.norms(loads.motions).any():
            self._followers = loads.motions - solver.static(self._products_of(loads.motions)[0])
        elastic, viscous, inertial = self._products_of(self._followers)
        self._patterns = np.hstack([loads.forces - elastic, -viscous, -inertial, loads.white])
        self._modes, self._basis = count, solver.vectors[:, :count]
        self._products = self._products_of(self._basis)
        self._project(solver.values[:count])

    def shapes(self) -> Array:
        """Return the basis, the motion with each term's supports, and the translations."""
        return np.hstack([self._basis, self._followers, self._system.translations()])

    def sources(self) -> Iterator[Source]:
        """Yield the loads that are independent of one another."""
        yield from self._loads.signals
        yield from range(self._loads.white.shape[1])

    def respond(
        self, source: Source, frequencies: Array, lead: float | None = None
    ) -> list[np.ndarray]:
        """Return u, v and the absolute acceleration for a unit source: (shapes, frequencies).

        With `lead`, only a signal's uses at the time t + lead count.
        """
        loads, s = self._loads, 2j * np.pi * frequencies
        columns, weights = self._weights(source, frequencies)
        if lead is not None:
            weights *= np.tile([term.lead == lead for term in loads.terms], 3)[:, None]
        q = self.oscillators.respond(frequencies, self._modal[:, columns] @ weights)
        terms = np.zeros((len(loads.terms), len(s)))
        if isinstance(source, RandomSignal):
            terms = weights[: len(loads.terms)]
        base = loads.bases @ terms
        u = np.vstack([q, terms, 0 * base])
        return [u, s * u, np.vstack([s**2 * q, s**2 * terms, base])]

    def white_loads(self) -> Array:
        """Return the load of each Wiener process on each vector of the basis."""
        return self._modal[:, 3 * len(self._loads.terms) :]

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

    def refine(self, band: tuple[float, float]) -> None:
        """Grow the basis until the full equations hold over a band.

        If the modes reach past the band, the static response to what is left over corrects for
        the others. If not, or if that is slow, direct solves at the worst frequencies are added.
        """
        system, solver, rng = self._system, self._solver, np.random.default_rng(0)
        if self._basis.shape[1] == system.size:
            return
        past = self.oscillators.values[-1] >= (2 * np.pi * MARGIN * band[1]) ** 2
        self._add(solver.static(self._patterns))
        for turn in range(_ROUNDS):
            tests = self._tests(band, rng, past)
            residuals = self._residuals(tests, rng)
            parts = np.hstack([residuals.real, residuals.imag])
            corrections = solver.static(parts)
            energies = system.inner(parts, corrections)
            errors = np.sqrt(abs(np.diag(energies)).reshape(2, -1).sum(axis=0))
            if errors.max() < _TOLERANCE or self._basis.shape[1] >= system.size:
                return
            if past and turn < _STATIC_ROUNDS:
                sizes, directions = np.linalg.eigh(energies)
                self._add(corrections @ directions[:, sizes > (_TOLERANCE / 10) ** 2])
                continue
            groups = np.array_split(np.flatnonzero(errors >= _TOLERANCE), _DIRECT_SOLVES)
            worst = [group[errors[group].argmax()] for group in groups if len(group)]
            found = [system.harmonic(2 * np.pi * tests[k], residuals[:, [k]]) for k in worst]
            self._add(np.hstack(found))
        warn_of_run(
            f"the response at {tests[errors.argmax()]:.4g} Hz has a relative residual of "
            f"{errors.max():.1g}, and may be that far off: narrow the band of the loads"
        )

    def _products_of(self, batch: Array) -> list[Array]:
        if batch.shape[1] == 0:
            return [batch] * 3
        return [self._system.apply(name, batch) for name in _NAMES]

    def _project(self, values: Array) -> None:
        self.oscillators = Oscillators(values, self._inner(self._products[1]))
        self._modal = self._inner(self._patterns)

    def _inner(self, batch: Array) -> Array:
        return self._system.inner(self._basis, batch)

    def _weights(self, source: Source, frequencies: Array) -> tuple[slice, np.ndarray]:
        """Return the patterns that a source loads, and the amplitude of each at each frequency."""
        first = 3 * len(self._loads.terms)
        if isinstance(source, int):
            return slice(first + source, first + source + 1), np.ones((1, len(frequencies)))
        terms, s = self._loads.amplitudes(source, frequencies), 2j * np.pi * frequencies
        return slice(first), np.vstack([terms, s * terms, s**2 * terms])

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
        for power, product in enumerate(self._products):
            residuals -= _times(product, s**power * q * scale)
        return residuals

    def _add(self, vectors: Array) -> None:
        """Take in what is new in `vectors`, and make the stiffness diagonal again."""
        system = self._system
        sizes = np.sqrt(np.diag(system.inner(vectors, system.apply("mass", vectors))))
        vectors = vectors[:, sizes > 0] / sizes[sizes > 0]
        for least in (1e-18, 1e-2):  # the second pass removes the round-off of the first
            vectors = vectors - self._basis @ system.inner(self._products[2], vectors)
            if vectors.shape[1] == 0:
                return
            sizes, directions = np.linalg.eigh(system.inner(vectors, system.apply("mass", vectors)))
            new = sizes > max(least, 1e-14 * sizes[-1])
            vectors = vectors @ (directions[:, new] / np.sqrt(sizes[new]))
        self._basis = np.hstack([self._basis, vectors])
        products = zip(self._products, self._products_of(vectors), strict=True)
        self._products = [np.hstack(pair) for pair in products]
        values, turn = np.linalg.eigh(self._inner(self._products[0]))
        values[: self._modes] = self.oscillators.values[: self._modes]  # known more exactly
        self._basis = self._basis @ turn
        self._products = [product @ turn for product in self._products]
        self._project(values)


def level(source: Source, frequencies: Array) -> Array:
    """Return a source's one-sided PSD per Hz."""
    return np.full(len(frequencies), 2.0) if isinstance(source, int) else source.psd(frequencies)


def _times(real: Array, other: np.ndarray) -> np.ndarray:
    """Return a product of matrices without a complex copy of the first."""
    return (real @ np.ascontiguousarray(other).view(float)).view(complex)
