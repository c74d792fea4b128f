"""The nodes of a mesh as an expansion needs them: by their coordinates, never their numbers."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from sewave._base.checks import Array
from sewave._base.jit import compile_form
from sewave._base.parallel import comm_of
from sewave._mesh.domain import Domain
from sewave._mesh.points import bounding_box
from sewave._mesh.spaces import new_function


class Nodes:
    """This rank's nodes of a scalar Lagrange space, ghosts last. Collective.

    Attributes:
        count: The nodes of the whole mesh.
        owned: Those that this rank owns.
        x: The coordinates, of shape (nodes, dim).
        mass: The mass matrix of this rank's own cells.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space, self.comm = space, comm_of(space.mesh)
        self.count = space.dofmap.index_map.size_global
        self.owned = space.dofmap.index_map.size_local
        self.x = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim].copy()
        self.mass = _local_mass(space, len(self.x))

        shared = new_function(space).x
        for column in self.x.T:  # a rough kernel notices a ghost that is one rounding away
            shared.array[:] = column
            shared.scatter_forward()
            column[:] = shared.array
        shared.array[:] = self.mass.diagonal()
        shared.scatter_reverse(la.InsertMode.add)
        volume = shared.array[: self.owned]
        self._weight = 1 + volume * self.count / self.comm.allreduce(volume.sum())

        low, high = bounding_box(self.comm, self.x)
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
        parts = blocks(self._unit, 256)
        return np.vstack([np.cos(x @ vectors + phases) @ weights for x in parts])


def mesh_of(domain: Mesh | Domain) -> Mesh:
    """Return the mesh that `domain` is or has."""
    mesh = getattr(domain, "mesh", domain)
    if not isinstance(mesh, Mesh):
        raise TypeError(f"domain must be a DOLFINx mesh or have one as .mesh, got {domain!r}")
    return mesh


def renumbered(source: fem.FunctionSpace, values: Array, target: fem.FunctionSpace) -> Array:
    """Return rows given at the nodes of `source` in the order of `target`, of the same degree."""
    rows = np.zeros(len(values), dtype=np.intp)
    rows[target.dofmap.list] = source.dofmap.list
    return values[rows]


def blocks(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Yield slices of at most `size` rows, and an empty one on a rank that has no rows."""
    return (rows[start : start + size] for start in range(0, max(len(rows), 1), size))


def _local_mass(space: fem.FunctionSpace, size: int) -> scipy.sparse.csr_array:
    form = compile_form(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
    matrix = fem.assemble_matrix(form)
    columns = max(size, matrix.indices.max(initial=0) + 1)  # DOLFINx may add ghosts of its own
    entries = matrix.data, matrix.indices, matrix.indptr
    return scipy.sparse.csr_array(entries, shape=(size, columns), copy=True)[:, :size]
