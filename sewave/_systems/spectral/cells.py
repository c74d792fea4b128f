"""A rank's cells with their Gauss-Lobatto nodes, which are the quadrature points too."""

import copy
import functools

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem

from sewave._base.checks import Array
from sewave._mesh.parts import owned_cells
from sewave._mesh.points import cell_geometry

_ROUND_OFF = 1e-12  # Jacobians that differ by less than this share count as equal


class Cells:
    """The owned cells of a Lagrange space on intervals, quadrilaterals or hexahedra.

    A cell's points are in the order of a C array with an axis for each of its directions.

    Attributes:
        points: The reference points, of shape (points, d).
        weights: Their weights.
        derivative: The matrix that differentiates values along a line of points.
        dofmap: The node of each cell and point.
        volumes: The Jacobians' determinants, as (cells, points), with one point if none is curved.
        slopes: The inverse Jacobians, likewise: d x d entries, or d if they are all diagonal.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.mesh, element = space.mesh, space.element.basix_element
        self.dim = dim = self.mesh.topology.dim
        self.count = owned_cells(self.mesh)
        self.nodes = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
        axes = self._axes()
        order = np.lexsort(element.points[:, axes].round(10).T[::-1])
        self.points: Array = element.points[order]
        self.dofmap = space.dofmap.list[: self.count, order]

        weights, self.derivative = _line(element.degree)
        self.weights: Array = functools.reduce(np.multiply.outer, [weights] * dim).ravel()

        jacobians = self._jacobians()[..., axes]
        self.volumes: Array = abs(np.linalg.det(jacobians))
        slopes = np.linalg.inv(jacobians)
        diagonal = np.einsum("cpii->cpi", slopes)
        if _same(slopes, diagonal[..., None] * np.eye(dim)):
            self.slopes: Array = diagonal.copy()
        else:
            self.slopes = slopes.reshape(*slopes.shape[:2], dim * dim)

    def part(self, chosen: np.ndarray) -> tuple[np.ndarray, "Cells"]:
        """Return the nodes of some cells, and those cells with their nodes numbered anew."""
        part = copy.copy(self)
        nodes, numbers = np.unique(self.dofmap[chosen], return_inverse=True)
        part.count, part.nodes = len(chosen), len(nodes)
        part.dofmap = numbers.astype(np.int32).reshape(len(chosen), self.dofmap.shape[1])
        part.volumes, part.slopes = self.volumes[chosen], self.slopes[chosen]
        vars(part).pop("_integrals", None)
        return nodes, part

    def lumped(self, values: Array) -> Array:
        """Integrate values (cells, points, lanes), or fewer, against each local node's basis."""
        lanes = values.shape[2]
        values = np.broadcast_to(values, (*self.dofmap.shape, lanes))
        return self._integrals @ values.reshape(-1, lanes)

    @functools.cached_property
    def _integrals(self) -> scipy.sparse.csc_matrix:
        weights, size = (self.volumes * self.weights).ravel(), self.dofmap.size
        return scipy.sparse.csc_matrix(
            (weights, self.dofmap.ravel(), np.arange(size + 1)), shape=(self.nodes, size)
        )

    def _axes(self) -> np.ndarray:
        """Order the reference directions as the first cell lies, to make its Jacobian diagonal."""
        _, nodes = cell_geometry(self.mesh, slice(min(self.count, 1)))
        edges = abs(nodes[:, 2 ** np.arange(self.dim)] - nodes[:, :1]).sum(axis=0)
        return np.argsort(edges.argmax(axis=1), kind="stable")

    def _jacobians(self) -> Array:
        element, nodes = cell_geometry(self.mesh, slice(self.count))
        nodes = nodes - nodes[:, :1]

        def at(points: Array) -> Array:
            slopes = element.tabulate(1, points)[1:, ..., 0]
            return np.einsum("cni,kpn->cpik", nodes, slopes, optimize=True)

        own = at(element.points)
        return own[:, :1] if _same(own, own[:, :1]) else at(self.points)


def _line(degree: int) -> tuple[Array, Array]:
    """Return the weights and the derivative matrix of the Gauss-Lobatto points on [0, 1]."""
    interval = basix.CellType.interval
    element = basix.create_element(
        basix.ElementFamily.P, interval, degree, basix.LagrangeVariant.gll_warped
    )
    order = np.argsort(element.points[:, 0])
    points, weights = basix.make_quadrature(interval, degree)
    integrals = weights @ element.tabulate(0, points)[0, :, :, 0]
    return integrals[order], element.tabulate(1, element.points[order])[1, :, :, 0][:, order]


def _same(a: Array, b: Array) -> bool:
    """Tell whether two arrays of matrices agree to round-off in each cell."""
    size = abs(a).max(axis=(1, 2, 3), keepdims=True)
    return bool((abs(a - b) <= _ROUND_OFF * size).all())
