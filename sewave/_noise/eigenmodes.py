"""The leading eigenpairs of a covariance kernel on a mesh.

A Cholesky factorization at a few landmark nodes gives the nodal covariance as L L^T, with L tall
and never stored whole. If L^T M L = V diag(lambda) V^T, with M the mass matrix, the columns of L V
are sqrt(lambda_k) phi_k. Every choice on the way depends on coordinates, never on numbering.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse

from sewave._base.checks import Array
from sewave._base.parallel import together
from sewave._noise.covariance import Kernel
from sewave._noise.landmarks import NOT_DEFINITE, choose_landmarks
from sewave._noise.nodes import Nodes, blocks
from sewave._noise.user_kernel import covariances, variances

_LANDMARKS = (1024, 2048, 4096)  # tried in turn to reach a fraction
_PER_MODE = 4  # landmarks, and also candidates for each landmark
_SMALLEST = 1e-11  # share of the first eigenvalue below which rounding spoils a mode
_CLOSE = 0.04  # relative gap below which eigenvalues count as repeated


@dataclass(frozen=True, eq=False)
class Modes:
    """A truncated expansion.

    Attributes:
        values: sqrt(lambda_k) phi_k at this rank's nodes, a column for each mode.
        gram: Their inner products.
        total: The integral of k(x, x).
    """

    values: Array
    gram: Array
    total: float


class Expansion:
    """Eigenpairs of the covariance as seen from at most `landmarks` nodes. Collective.

    Attributes:
        values: The eigenvalues, largest first.
        supply: How many of them are above rounding error.
        total: The integral of k(x, x).
        complete: Whether more landmarks would add nothing.
    """

    def __init__(self, nodes: Nodes, kernel: Kernel, landmarks: int) -> None:
        self._nodes, self._kernel = nodes, kernel
        comm = nodes.comm
        candidates = nodes.scattered(_PER_MODE * landmarks)
        with together(comm):
            variance = variances(kernel, nodes.x)
            found = choose_landmarks(kernel, candidates, landmarks) if comm.rank == 0 else None
        self._points, self._factor = comm.bcast(found)
        self.complete = len(self._points) < landmarks or landmarks >= nodes.count
        self.total = comm.allreduce(float((nodes.mass @ variance).sum()))
        largest = comm.allreduce(variance.max(initial=0), op=MPI.MAX)

        with together(comm):
            own_half = self._half_gram(ceiling=variance + 1e-6 * largest)
        half = np.asarray(comm.reduce(own_half))
        with together(comm):
            pairs = np.linalg.eigh(half + half.T) if comm.rank == 0 else None
        values, vectors = comm.bcast(pairs)
        self.values, self._vectors = values[::-1], vectors[:, ::-1]
        self.supply = int(np.sum(self.values > _SMALLEST * self.values[0]))

    def _half_gram(self, ceiling: Array) -> Array:
        """Return this rank's L^T H L, where H + H^T = M. No variance may pass `ceiling`."""
        # With half of M, a block of rows of L needs fewer rows from outside the block.
        half = scipy.sparse.triu(self._nodes.mass, format="csr")
        half.setdiag(half.diagonal() / 2)
        gram = np.zeros_like(self._factor)
        for rows in blocks(np.arange(len(ceiling)), 8192):
            block = half[rows]
            near = np.union1d(rows, block.indices)  # starts with `rows`
            covariance = self._covariance(self._nodes.x[near])
            tall = scipy.linalg.solve_triangular(
                self._factor, covariance.T, lower=True, overwrite_b=True
            ).T
            if np.any(np.einsum("ij,ij->i", tall, tall) > ceiling[near]):
                raise ValueError(NOT_DEFINITE)
            gram += tall[: len(rows)].T @ (block[:, near] @ tall)
        return gram

    def modes(self, count: int) -> Modes:
        """Return the first `count` modes."""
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
            fields = np.vstack([self._covariance(x) @ weights for x in blocks(nodes.x, 1024)])
        # Mode k is probe k, less its parts along the earlier modes and along eigenfunctions of
        # clearly smaller eigenvalues. The cut is smooth, so that rounding cannot tip it, and the
        # result does not depend on the signs and bases that the eigensolver chose.
        moments = nodes.comm.allreduce(fields.T @ (nodes.mass @ nodes.probes(count)))
        gap = np.log(values[:count] / values[:, None]).clip(min=0)
        q, r = np.linalg.qr(moments / np.sqrt(values)[:, None] * np.exp(-((gap / _CLOSE) ** 4)))
        q *= np.copysign(1, r.diagonal())
        return Modes(fields @ q, (q.T * values) @ q, self.total)

    def _covariance(self, x: Array) -> Array:
        return np.vstack([covariances(self._kernel, part, self._points) for part in blocks(x, 64)])


def expansion_for(nodes: Nodes, kernel: Kernel, modes: int) -> Expansion:
    """Return an expansion with enough landmarks for this many modes. Collective."""
    return Expansion(nodes, kernel, max(_LANDMARKS[0], _PER_MODE * modes))


def modes_carrying(nodes: Nodes, kernel: Kernel, fraction: float) -> Modes:
    """Return the fewest modes that carry `fraction` of the variance. Collective."""
    for landmarks in _LANDMARKS:
        expansion = Expansion(nodes, kernel, landmarks)
        shares = expansion.values[: expansion.supply].cumsum() / expansion.total
        if expansion.complete or np.searchsorted(shares, fraction) < landmarks // _PER_MODE:
            break
    if shares[-1] < fraction:
        raise ValueError(
            f"fraction={fraction} is out of reach: {len(shares)} modes on this mesh carry "
            f"{shares[-1]:.6g} of the variance. Lower it, give modes, or "
            + ("refine the mesh" if expansion.complete else "use a smoother or longer kernel")
        )
    # Rotated modes can carry slightly less than eigenfunctions, so take a few in reserve.
    last = expansion.values[np.searchsorted(shares, fraction)] * np.exp(-2.5 * _CLOSE)
    modes = expansion.modes(int(np.sum(expansion.values[: expansion.supply] > last)))
    shares = modes.gram.diagonal().cumsum() / expansion.total
    count = nodes.comm.bcast(np.searchsorted(shares, fraction) + 1)
    return Modes(modes.values[:, :count], modes.gram[:count, :count], modes.total)
