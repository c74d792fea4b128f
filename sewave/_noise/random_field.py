"""A Gaussian function of position that is new in each sample."""

from collections.abc import Callable

import dolfinx
import numpy as np
from dolfinx import fem

from sewave._base.checks import Array
from sewave._mesh.domain import Domain
from sewave._noise.covariance import Kernel
from sewave._noise.karhunen_loeve import KarhunenLoeve


class RandomField(fem.Function):
    """A Gaussian field with mean 0 and a given covariance, as a UFL scalar."""

    def __init__(
        self, domain: dolfinx.mesh.Mesh | Domain, kernel: Kernel, modes: int | None = None
    ) -> None:
        mesh = getattr(domain, "mesh", domain)
        super().__init__(fem.functionspace(mesh, ("Lagrange", 1)), name="random_field")
        self.kernel, self.modes = kernel, modes

    def sampler(self, space: fem.FunctionSpace) -> Callable[[np.random.Generator], Array]:
        """Return a function that draws the values at this rank's nodes of `space`. Collective."""
        degree = space.ufl_element().degree
        modes = KarhunenLoeve(space.mesh, self.kernel, modes=self.modes, degree=degree).functions
        dofmap = modes.function_space.dofmap
        source = np.zeros(len(modes.x.array) // dofmap.bs, dtype=np.intp)
        source[space.dofmap.list] = dofmap.list
        values = modes.x.array.reshape(-1, dofmap.bs)[source]
        return lambda generator: values @ generator.standard_normal(dofmap.bs)
