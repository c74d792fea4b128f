"""Spatially correlated noise, by a truncated Karhunen-Loève expansion.

A Cholesky factorization at a few landmark nodes gives the nodal covariance as L L^T, with L tall
and never stored whole. If L^T M L = V diag(lambda) V^T, with M the mass matrix, the columns of L V
are sqrt(lambda_k) phi_k. Every choice on the way depends on coordinates, never on numbering.
"""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.linalg
import scipy.sparse
import ufl

from sewave._base.checks import Array, finite_array, integer, positive
from sewave._base.cores import sharing_cores
from sewave._base.jit import compile_form
from sewave._base.parallel import comm_of, together
from sewave._noise.covariance import Kernel

_LANDMARKS = (1024, 2048, 4096)  # tried in turn to reach a fraction
_PER_MODE = 4  # landmarks, and also candidates for each landmark
_ROUNDING = 1e-13  # share of the largest variance at which the factorization ends
_SMALLEST = 1e-11  # share of the first eigenvalue below which rounding spoils a mode
_CLOSE = 0.04  # relative gap below which eigenvalues count as repeated
_NOT_DEFINITE = "the kernel is not positive semi-definite, so it is not a covariance"


class KarhunenLoeve:
    """The Q-Wiener process W(x, t) = sum_k functions[k](x) W_k(t) with a given covariance.

    Collective on the mesh's communicator. The modes do not depend on the mesh's numbering or
    partition, and mode k approximates the same function on every fine enough mesh of a domain.

    Args:
        domain: A DOLFINx mesh, or an object whose `mesh` is one.
        kernel: `SquaredExponential`, `Matern`, or a callable that maps points of shapes (n, d)
            and (m, d) to their (n, m) covariances.
        modes: Number of modes to keep.
        fraction: Share of the variance to reach instead; 0.95 if neither is given.
        degree: Lagrange degree of the modes.

    Attributes:
        eigenvalues: Eigenvalues of the truncated covariance, largest first, on every rank.
        captured: Their sum over the integral of k(x, x), so what the mesh cannot resolve counts
            as lost.
        functions: One Function of shape (modes,), with components sqrt(lambda_k) phi_k. Those
            whose eigenvalues are within a few percent are rotated among themselves to a basis
            that does not depend on the mesh, which leaves their joint covariance as it is.

    Raises:
        ValueError: On every rank, if the kernel is not a covariance, or if it or the mesh cannot
            supply `modes` or `fraction`.
    """

    def __init__(
        self,
        domain: Any,
        kernel: Kernel,
        *,
        modes: int | None = None,
        fraction: float | None = None,
        degree: int = 1,
    ) -> None:
        mesh = getattr(domain, "mesh", domain)
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise TypeError(f"domain must be a DOLFINx mesh or have one as .mesh, got {domain!r}")
        if not callable(kernel):
            raise TypeError(f"kernel must be a callable k(x, y), got {kernel!r}")
        if modes is not None and fraction is not None:
            raise ValueError("give modes or fraction, not both")
        fraction = 0.95 if fraction is None else positive("fraction", fraction)
        if fraction >= 1:
            raise ValueError(f"fraction must be below 1, got {fraction}")
        element = ("Lagrange", integer("degree", degree))
        nodes = _Nodes(dolfinx.fem.functionspace(mesh, element))
        if modes is not None and (modes := integer("modes", modes)) > nodes.count:
            raise ValueError(
                f"modes={modes}, but the mesh has only {nodes.count} nodes of degree {degree}"
            )

        with sharing_cores():
            if modes is None:
                values, gram, total = _reach(nodes, kernel, fraction)
            else:
                spectrum = _Spectrum(nodes, kernel, max(_LANDMARKS[0], _PER_MODE * modes))
                (values, gram), total = spectrum.modes(modes), spectrum.total
            self.eigenvalues: Array = comm_of(mesh).bcast(np.linalg.eigvalsh(gram)[::-1].copy())
        self.captured = min(1.0, float(self.eigenvalues.sum() / total))
        space = dolfinx.fem.functionspace(mesh, (*element, (len(gram),)))
        self.functions = dolfinx.fem.Function(space, name="modes", dtype=np.float64)
        source = np.zeros(len(values), dtype=np.intp)
        source[space.dofmap.list] = nodes.space.dofmap.list
        self.functions.x.array[:] = values[source].ravel()
        self.functions.x.scatter_forward()

    def times(self, amplitude: Any) -> Any:
        """Return the UFL diffusion matrix of this noise times `amplitude`. Local.

        Args:
            amplitude: A number, a sequence or a UFL expression, which may depend on u, x and t.

        Returns:
            For a vector, the d x modes matrix outer(amplitude, functions): one field drives all
            components. For a scalar, a d x (d modes) matrix that gives component i its own
            field, driven by columns i modes to (i + 1) modes - 1.
        """
        d = self.functions.function_space.mesh.geometry.dim
        if isinstance(amplitude, np.ndarray | np.generic):
            amplitude = amplitude.tolist()
        if isinstance(amplitude, list | tuple):
            amplitude = ufl.as_tensor(amplitude)
        amplitude = ufl.as_ufl(amplitude)
        if amplitude.ufl_shape == (d,):
            return ufl.outer(amplitude, self.functions)
        if amplitude.ufl_shape != ():
            raise ValueError(
                f"amplitude must be a scalar or have shape ({d},), got {amplitude.ufl_shape}"
            )
        field = [self.functions[k] for k in range(len(self.eigenvalues))]
        rows = [[f if i == j else 0 for j in range(d) for f in field] for i in range(d)]
        return amplitude * ufl.as_matrix(rows)


class _Nodes:
    """This rank's nodes, ghosts last, and the mass matrix of its own cells."""

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        self.space, self.comm = space, comm_of(space.mesh)
        self.count = space.dofmap.index_map.size_global
        self.owned = space.dofmap.index_map.size_local
        form = compile_form(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
        self.x = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim].copy()
        matrix = dolfinx.fem.assemble_matrix(form)
        size = len(self.x)
        self.mass = scipy.sparse.csr_array(
            (matrix.data, matrix.indices, matrix.indptr), copy=True,
            shape=(size, max(size, matrix.indices.max(initial=0) + 1)),
        )[:, :size]  # fmt: skip

        shared = dolfinx.fem.Function(space, dtype=np.float64).x
        for column in self.x.T:  # a rough kernel notices a ghost that is one rounding away
            shared.array[:] = column
            shared.scatter_forward()
            column[:] = shared.array
        shared.array[:] = self.mass.diagonal()
        shared.scatter_reverse(dolfinx.la.InsertMode.add)
        volume = shared.array[: self.owned]
        self._weight = 1 + volume * self.count / self.comm.allreduce(volume.sum())

        low = np.min(self.comm.allgather(self.x.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(self.comm.allgather(self.x.max(axis=0, initial=-np.inf)), axis=0)
        self._sides = np.sort(high - low)[::-1] / np.max(high - low)
        self._unit = (self.x - low) / np.max(high - low)

    def scattered(self, count: int) -> Array:
        """Return up to `count` nodes of the whole mesh, drawn half by number and half by volume."""
        waves = np.random.RandomState(0).uniform(-9, 9, (self.x.shape[1] + 1, 4))
        noise = (211 * np.sin(self._unit[: self.owned] @ waves[1:] + waves[0]).sum(axis=1)) % 1
        keys = noise / self._weight
        first = np.argsort(keys)[:count]
        rows = np.vstack(self.comm.allgather(np.column_stack([keys[first], self.x[first]])))
        return rows[np.argsort(rows[:, 0])[:count], 1:]

    def probes(self, count: int) -> Array:
        """Return fixed generic functions at the nodes, the k-th about as wavy as mode k."""
        d = self.x.shape[1]
        sides = self._sides[self._sides > 0]
        index = 2 + np.arange(16 + 3 * count)[:, None] / 3
        # Weyl's law, for a box that may be thin enough to act as a plate or a rod.
        wavenumber = np.pi * np.min((index / sides.cumprod()) ** (1 / (sides > 0).cumsum()), axis=1)
        # With this seed, no probe is nearly orthogonal to its low mode on squares and cubes.
        draws = np.random.RandomState(10).standard_normal((len(index), d + 1))
        vectors, phases = wavenumber * draws[:, :d].T, 9 * draws[:, d]
        weights = np.zeros((len(index), count))
        for k in range(count):
            weights[: 16 + 3 * k, k] = np.random.RandomState(2 + k).standard_normal(16 + 3 * k)
        blocks = _blocks(self._unit, 256)
        return np.vstack([np.cos(x @ vectors + phases) @ weights for x in blocks])


class _Spectrum:
    """Eigenpairs of the covariance as seen from at most `landmarks` nodes. Collective."""

    def __init__(self, nodes: _Nodes, kernel: Kernel, landmarks: int) -> None:
        self._nodes, self._kernel = nodes, kernel
        comm = nodes.comm
        candidates = nodes.scattered(_PER_MODE * landmarks)
        with together(comm):
            variance = _variance(kernel, nodes.x)
            found = _landmarks(kernel, candidates, landmarks) if comm.rank == 0 else None
        self._points, self._factor = comm.bcast(found)
        self.complete = len(self._points) < landmarks or landmarks >= nodes.count
        self.total = comm.allreduce(float((nodes.mass @ variance).sum()))
        largest = comm.allreduce(variance.max(initial=0), op=MPI.MAX)

        # With half of M, a block of rows of L needs fewer rows from outside the block.
        half = scipy.sparse.triu(nodes.mass, format="csr")
        half.setdiag(half.diagonal() / 2)
        gram = np.zeros_like(self._factor)
        with together(comm):
            for rows in _blocks(np.arange(len(variance)), 8192):
                block = half[rows]
                near = np.union1d(rows, block.indices)  # starts with `rows`
                tall = scipy.linalg.solve_triangular(
                    self._factor, self._covariance(nodes.x[near]).T, lower=True, overwrite_b=True
                ).T
                if np.any(np.einsum("ij,ij->i", tall, tall) > variance[near] + 1e-6 * largest):
                    raise ValueError(_NOT_DEFINITE)
                gram += tall[: len(rows)].T @ (block[:, near] @ tall)
        gram = np.asarray(comm.reduce(gram))
        with together(comm):
            found = np.linalg.eigh(gram + gram.T) if comm.rank == 0 else None
        values, vectors = comm.bcast(found)
        self.values, self._vectors = values[::-1], vectors[:, ::-1]
        self.supply = int(np.sum(self.values > _SMALLEST * self.values[0]))

    def modes(self, count: int) -> tuple[Array, Array]:
        """Return the first `count` modes at this rank's nodes, and their inner products."""
        if count > self.supply:
            raise ValueError(
                f"modes={count}, but the kernel has only {self.supply} above rounding error on "
                "this mesh: ask for fewer, or give a fraction"
            )
        nodes = self._nodes
        values = self.values[self.values > self.values[count - 1] * np.exp(-2.5 * _CLOSE)]
        weights = scipy.linalg.solve_triangular(
            self._factor, self._vectors[:, : len(values)], lower=True, trans="T"
        )
        with together(nodes.comm):
            fields = np.vstack([self._covariance(x) @ weights for x in _blocks(nodes.x, 1024)])
        # Mode k is probe k, less its parts along the earlier modes and along eigenfunctions of
        # clearly smaller eigenvalues. The cut is smooth, so that rounding cannot tip it, and the
        # result does not depend on the signs and bases that the eigensolver chose.
        moments = nodes.comm.allreduce(fields.T @ (nodes.mass @ nodes.probes(count)))
        gap = np.log(values[:count] / values[:, None]).clip(min=0)
        q, r = np.linalg.qr(moments / np.sqrt(values)[:, None] * np.exp(-((gap / _CLOSE) ** 4)))
        q *= np.copysign(1, r.diagonal())
        return fields @ q, (q.T * values) @ q

    def _covariance(self, x: Array) -> Array:
        return np.vstack([_evaluate(self._kernel, part, self._points) for part in _blocks(x, 64)])


def _reach(nodes: _Nodes, kernel: Kernel, fraction: float) -> tuple[Array, Array, float]:
    """Return the fewest modes that carry `fraction`, their inner products and the total."""
    for landmarks in _LANDMARKS:
        spectrum = _Spectrum(nodes, kernel, landmarks)
        shares = spectrum.values[: spectrum.supply].cumsum() / spectrum.total
        if spectrum.complete or np.searchsorted(shares, fraction) < landmarks // _PER_MODE:
            break
    if shares[-1] < fraction:
        raise ValueError(
            f"fraction={fraction} is out of reach: {len(shares)} modes on this mesh carry "
            f"{shares[-1]:.6g} of the variance. Lower it, give modes, or "
            + ("refine the mesh" if spectrum.complete else "use a smoother or longer kernel")
        )
    # Rotated modes can carry slightly less than eigenfunctions, so take a few in reserve.
    last = spectrum.values[np.searchsorted(shares, fraction)] * np.exp(-2.5 * _CLOSE)
    values, gram = spectrum.modes(int(np.sum(spectrum.values[: spectrum.supply] > last)))
    shares = gram.diagonal().cumsum() / spectrum.total
    count = nodes.comm.bcast(np.searchsorted(shares, fraction) + 1)
    return values[:, :count], gram[:count, :count], spectrum.total


def _landmarks(kernel: Kernel, x: Array, limit: int) -> tuple[Array, Array]:
    """Return up to `limit` of the points `x`, and the Cholesky factor of their covariance.

    Taking the largest pivot would let rounding decide between symmetric points. This takes the
    first in the order of `x` that is above about half of the largest.
    """
    sample = _evaluate(kernel, x[:256], x[:256])
    if np.abs(sample - sample.T).max() > 1e-10 * np.abs(sample).max():
        raise ValueError("the kernel is not symmetric: k(x, y) must be the transpose of k(y, x)")
    if np.linalg.eigvalsh(sample)[0] < -1e-9 * np.abs(sample).max():
        raise ValueError(_NOT_DEFINITE)
    left = _variance(kernel, x)
    floor = _ROUNDING * left.max()
    if floor <= 0:
        raise ValueError("the kernel's variance k(x, x) is zero on this mesh")
    factor = np.zeros((min(limit, len(x)), len(x)))
    chosen: list[int] = []
    while len(chosen) < len(factor) and left.max() > floor:
        start, bar = len(chosen), 0.5317 * left.max()
        batch = np.flatnonzero(left > bar)[:32]
        rows = _evaluate(kernel, x[batch], x) - factor[:start, batch].T @ factor[:start]
        for i, row in zip(batch, rows, strict=True):
            k = len(chosen)
            if left[i] > bar and k < len(factor):
                factor[k] = (row - factor[start:k, i] @ factor[start:k]) / np.sqrt(left[i])
                factor[k, i] = np.sqrt(left[i])
                left -= factor[k] ** 2
                chosen.append(i)
    return x[chosen], np.tril(factor[: len(chosen), chosen].T)


def _variance(kernel: Kernel, x: Array) -> Array:
    return np.concatenate([_evaluate(kernel, part, part).diagonal() for part in _blocks(x, 32)])


def _evaluate(kernel: Kernel, x: Array, y: Array) -> Array:
    if len(x) == 0:
        return np.zeros((0, len(y)))
    values = finite_array("the kernel's values", kernel(x.copy(), y.copy()))
    if values.shape != (len(x), len(y)):
        raise ValueError(
            f"for points of shapes {x.shape} and {y.shape} the kernel must return shape "
            f"{(len(x), len(y))}, got {values.shape}"
        )
    return values


def _blocks(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Yield slices of at most `size` rows, and an empty one on a rank that has no rows."""
    return (rows[start : start + size] for start in range(0, max(len(rows), 1), size))
