"""Spatially correlated noise, by a truncated Karhunen-Loève expansion."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from sewave._base.checks import Array, integer, positive
from sewave._base.cores import sharing_cores
from sewave._base.display import Summarised, Summary, counted
from sewave._mesh.domain import Domain
from sewave._mesh.spaces import function_space, new_function
from sewave._noise.covariance import Kernel, checked_kernel
from sewave._noise.eigenmodes import expansion_for, modes_carrying
from sewave._noise.nodes import Nodes, mesh_of, renumbered


class KarhunenLoeve(Summarised):
    """The Q-Wiener process W(x, t) = `sum_k functions[k](x) W_k(t)` with a given covariance.

    Example:
        >>> plate = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
        >>> noise = sewave.KarhunenLoeve(plate, sewave.Matern(0.8), fraction=0.9)
        >>> noise.captured > 0.9
        True
        >>> diffusion = lambda u, t: noise.times([0.0, 1.0])  # for a Problem: noise along y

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
        domain: Mesh | Domain,
        kernel: Kernel,
        *,
        modes: int | None = None,
        fraction: float | None = None,
        degree: int = 1,
    ) -> None:
        mesh = mesh_of(domain)
        kernel = checked_kernel(kernel, mesh.geometry.dim)
        degree = integer("degree", degree)
        if modes is not None and fraction is not None:
            raise ValueError("give modes or fraction, not both")
        fraction = 0.95 if fraction is None else positive("fraction", fraction)
        if fraction >= 1:
            raise ValueError(f"fraction must be below 1, got {fraction}")
        nodes = Nodes(function_space(mesh, ("Lagrange", degree)))
        if modes is not None and (modes := integer("modes", modes)) > nodes.count:
            raise ValueError(
                f"modes={modes}, but the mesh has only {nodes.count} nodes of degree {degree}"
            )

        with sharing_cores():
            if modes is None:
                kept = modes_carrying(nodes, kernel, fraction)
            else:
                kept = expansion_for(nodes, kernel, modes).modes(modes)
            self.eigenvalues: Array = nodes.comm.bcast(np.linalg.eigvalsh(kept.gram)[::-1].copy())
        self.captured = min(1.0, float(self.eigenvalues.sum() / kept.total))
        space = function_space(mesh, ("Lagrange", degree, (len(self.eigenvalues),)))
        self.functions = new_function(space, "modes")
        self.functions.x.array[:] = renumbered(nodes.space, kept.values, space).ravel()
        self.functions.x.scatter_forward()

    def _summary(self) -> Summary:
        values = self.eigenvalues
        return Summary(
            f"KarhunenLoeve: {counted(len(values), 'mode')}, "
            f"with {100 * self.captured:.4g} % of the variance",
            [f"eigenvalues from {values[0]:.4g} to {values[-1]:.4g}"],
        )

    def times(self, amplitude: Expr | float | Sequence[Expr | float] | Array) -> Expr:
        """Return the UFL diffusion matrix of this noise times `amplitude`. Local.

        Args:
            amplitude: A number, a sequence or a UFL expression, which may depend on u, x and t.

        Returns:
            For a vector, the d x modes matrix outer(amplitude, functions): one field drives all
            components. For a scalar, a d x (d modes) matrix that gives component i its own
            field, driven by columns i modes to (i + 1) modes - 1. A scalar problem takes the
            first of these fields.
        """
        d = self.functions.function_space.mesh.geometry.dim
        if isinstance(amplitude, np.ndarray | np.generic):
            amplitude = amplitude.tolist()
        if isinstance(amplitude, list | tuple):
            amplitude = ufl.as_tensor(amplitude)
        factor = ufl.as_ufl(amplitude)
        if factor.ufl_shape in ((d,), (1,)):
            return ufl.outer(factor, self.functions)
        if factor.ufl_shape != ():
            raise ValueError(
                f"amplitude must be a scalar or have shape ({d},), got {factor.ufl_shape}"
            )
        field = [self.functions[k] for k in range(len(self.eigenvalues))]
        rows = [[f if i == j else 0 for j in range(d) for f in field] for i in range(d)]
        return factor * ufl.as_matrix(rows)
