"""A Gaussian function of position that is new in each sample."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from sewave._base.checks import Array, integer
from sewave._base.cores import sharing_cores
from sewave._base.display import Summary
from sewave._base.parallel import comm_of, together
from sewave._mesh.domain import Domain
from sewave._mesh.points import bounding_box
from sewave._mesh.spaces import function_space
from sewave._noise.covariance import Kernel, Matern, SquaredExponential, checked_kernel
from sewave._noise.eigenmodes import expansion_for
from sewave._noise.nodes import Nodes, mesh_of, renumbered
from sewave._noise.spectral_field import SpectralSampler, field_law


class RandomField(fem.Function):
    """A Gaussian field with mean 0 and a given covariance, new in each sample: a UFL scalar.

    Use it in any material value, load or initial datum. A run draws it from (seed, index) at the
    nodes of the problem's space, the same on any partition. Two objects are independent. All ranks
    that hold the mesh construct it together.

    Args:
        domain: A DOLFINx mesh or a `Domain`.
        kernel: `SquaredExponential`, `Matern`, or a callable that maps points of shapes (n, d)
            and (m, d) to their (n, m) covariances.
        modes: Keep at most this many Karhunen-Loève modes, and lose the variance of the rest.
            Without it the field is drawn from the spectrum, with its whole variance and for any
            correlation length. That needs `SquaredExponential` or `Matern`.
    """

    def __init__(self, domain: Mesh | Domain, kernel: Kernel, modes: int | None = None) -> None:
        mesh = mesh_of(domain)
        self._kernel = checked_kernel(kernel)
        self._modes = None if modes is None else integer("modes", modes)
        if modes is None and type(kernel) not in (Matern, SquaredExponential):
            raise ValueError(
                "only Matern and SquaredExponential are drawn from their spectrum: for another "
                "kernel give modes=, the number of Karhunen-Loève modes to keep"
            )
        self._expansions: dict[int, tuple[fem.FunctionSpace, Array]] = {}  # by degree
        super().__init__(function_space(mesh, ("Lagrange", 1)), name="random_field")

    def __str__(self) -> str:  # UFL hashes `repr`, which must stay as it is
        kernel = getattr(self._kernel, "__name__", self._kernel)
        return f"RandomField({kernel}{f', modes={self._modes}' if self._modes else ''})"

    def _repr_html_(self) -> str:
        return Summary(str(self)).html()

    def sampler(self, space: fem.FunctionSpace) -> Callable[[np.random.Generator], Array]:
        """Return a function that draws one sample at this rank's nodes of a Lagrange `space`.

        Collective to make, and local to call. Ghost nodes are included.
        """
        if space.mesh is not self.function_space.mesh:
            raise ValueError("the RandomField was made on another mesh")
        if self._modes is None:
            return self._from_spectrum(space)
        return self._from_modes(space, self._modes)

    def _from_spectrum(self, space: fem.FunctionSpace) -> SpectralSampler:
        assert isinstance(self._kernel, Matern | SquaredExponential)
        comm = comm_of(space.mesh)
        points = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
        low, high = bounding_box(comm, points)
        with together(comm):
            sampler = SpectralSampler(field_law(self._kernel, high - low), points)
        return sampler

    def _from_modes(
        self, space: fem.FunctionSpace, count: int
    ) -> Callable[[np.random.Generator], Array]:
        degree = space.ufl_element().degree
        if degree not in self._expansions:
            nodes = Nodes(function_space(space.mesh, ("Lagrange", degree)))
            with sharing_cores():
                expansion = expansion_for(nodes, self._kernel, count)
                modes = expansion.modes(min(count, expansion.supply))
            self._expansions[degree] = nodes.space, modes.values
        values = renumbered(*self._expansions[degree], space)
        return lambda generator: values @ generator.standard_normal(values.shape[1])
