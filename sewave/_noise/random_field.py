"""A Gaussian function of position that is new in each sample."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from sewave._base.checks import Array, integer, positive
from sewave._base.cores import sharing_cores
from sewave._base.display import Summary
from sewave._base.errors import warn_of_input
from sewave._base.parallel import comm_of, together
from sewave._mesh.domain import Domain
from sewave._mesh.points import bounding_box
from sewave._mesh.spaces import function_space
from sewave._noise.aliasing import warn_if_band_is_empty, warn_if_too_fine
from sewave._noise.band_limited import BandLimitedSampler
from sewave._noise.covariance import Kernel, Matern, SquaredExponential, Stationary, checked_kernel
from sewave._noise.eigenmodes import expansion_for
from sewave._noise.full_band import FullBandSampler, field_law
from sewave._noise.nodes import Nodes, mesh_of, renumbered
from sewave._noise.user_kernel import KeptKernel, variances

Sampler = Callable[[np.random.Generator], Array]

_LEAST_KEPT = 0.9  # share of the variance that the modes of a user's kernel should carry


class RandomField(fem.Function):
    """A Gaussian field with mean 0 and a given covariance, new in each sample: a UFL scalar.

    Example:
        >>> ground = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [400, 100]], [40, 10])
        >>> kernel = sewave.Matern((200.0, 20.0), nu=0.3)
        >>> field = sewave.RandomField(ground, kernel, shortest=40.0)
        >>> vs = 800 * ufl.exp(0.05 * field)
        >>> material = sewave.Material.from_speeds(2 * vs, vs, density=2200)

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
        shortest: Leave out all wavelengths below this, and their variance with them. Give it for
            a rough medium, whose short waves the nodes would otherwise alias to longer ones.
    """

    def __init__(
        self,
        domain: Mesh | Domain,
        kernel: Kernel,
        modes: int | None = None,
        *,
        shortest: float | None = None,
    ) -> None:
        mesh = mesh_of(domain)
        self._kernel = checked_kernel(kernel, mesh.geometry.dim)
        self._modes = None if modes is None else integer("modes", modes)
        self._shortest = None if shortest is None else positive("shortest", shortest)
        self._has_spectrum = type(kernel) in (Matern, SquaredExponential)
        if shortest is not None and (modes is not None or not self._has_spectrum):
            raise ValueError(
                "shortest= cuts the spectrum of Matern or SquaredExponential, so it takes neither "
                "another kernel nor modes="
            )
        if modes is None and not self._has_spectrum:
            raise ValueError(
                "only Matern and SquaredExponential are drawn from their spectrum: for another "
                "kernel give modes=, the number of Karhunen-Loève modes to keep"
            )
        if self._shortest is not None and isinstance(kernel, Stationary):
            warn_if_band_is_empty(kernel, mesh.geometry.dim, self._shortest)
        if modes is not None:  # whose expansion must wait for the degree of a problem
            with together(comm_of(mesh)):
                self._kept = KeptKernel(kernel, mesh.geometry.x[:, : mesh.geometry.dim])
        self._expansions: dict[int, tuple[fem.FunctionSpace, Array]] = {}  # by degree
        super().__init__(function_space(mesh, ("Lagrange", 1)), name="random_field")

    def __str__(self) -> str:  # UFL hashes `repr`, which must stay as it is
        kernel = getattr(self._kernel, "__name__", self._kernel)
        modes = f", modes={self._modes}" if self._modes else ""
        shortest = f", shortest={self._shortest:g}" if self._shortest else ""
        return f"RandomField({kernel}{modes}{shortest})"

    def _repr_html_(self) -> str:
        return Summary(str(self)).html()

    def sampler(self, space: fem.FunctionSpace) -> Sampler:
        """Return a function that draws one sample at this rank's nodes of a Lagrange `space`.

        Collective to make, and local to call. Ghost nodes are included.
        """
        if space.mesh is not self.function_space.mesh:
            raise ValueError("the RandomField was made on another mesh")
        if self._modes is None:
            return self._from_spectrum(space)
        return self._from_modes(space, self._modes)

    def _from_spectrum(self, space: fem.FunctionSpace) -> Sampler:
        assert isinstance(self._kernel, Stationary)
        comm = comm_of(space.mesh)
        points = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
        low, high = bounding_box(comm, points)
        sampler: Sampler
        with together(comm):
            if self._shortest is None:
                sampler = FullBandSampler(field_law(self._kernel, high - low), points)
            else:
                sampler = BandLimitedSampler(self._kernel, self._shortest, points)
        return sampler

    def _from_modes(self, space: fem.FunctionSpace, count: int) -> Sampler:
        degree = space.ufl_element().degree
        if degree not in self._expansions:
            nodes = Nodes(function_space(space.mesh, ("Lagrange", degree)))
            with together(nodes.comm):
                kernel = self._kept.unchanged()
            with sharing_cores():
                expansion = expansion_for(nodes, kernel, count)
                modes = expansion.modes(min(count, expansion.supply))
            if not self._has_spectrum:  # else the user chose modes over the whole variance
                _warn_if_truncated(nodes, kernel, modes.values)
            self._expansions[degree] = nodes.space, modes.values
        values = renumbered(*self._expansions[degree], space)
        return lambda generator: values @ generator.standard_normal(values.shape[1])


def warn_if_aliased(field: RandomField, degree: int) -> None:
    """Warn if much of a material's field is too fine for the nodes of this degree. Collective."""
    kernel, modes, shortest = field._kernel, field._modes, field._shortest  # noqa: SLF001
    if modes is None and isinstance(kernel, Stationary):  # modes are functions on the mesh
        warn_if_too_fine(field.function_space.mesh, degree, kernel, shortest)


def _warn_if_truncated(nodes: Nodes, kernel: Kernel, modes: Array) -> None:
    """Warn if the modes carry too little of the variance at the nodes. Collective."""
    weights = nodes.mass.diagonal()
    kept = nodes.comm.allreduce(weights @ (modes**2).sum(axis=1))
    whole = nodes.comm.allreduce(weights @ variances(kernel, nodes.x))
    if kept < _LEAST_KEPT * whole:
        warn_of_input(
            f"with modes={modes.shape[1]} a RandomField keeps only {100 * kept / whole:.0f} % of "
            "its kernel's variance: raise modes, or take Matern or SquaredExponential, which need "
            "no modes and may have a length for each axis"
        )
