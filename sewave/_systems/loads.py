"""All of an equation's f: patterns times amplitudes, and a remainder that must be integrated."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from scipy.sparse import csr_matrix
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.jit import compile_form
from sewave._linalg.vectors import Vector
from sewave._mesh.layout import Layout
from sewave._mesh.points import gradient_matrices, point_matrix
from sewave._mesh.spaces import new_function
from sewave._model.equation import PointSource, Traction, Wavelet
from sewave._model.expressions import is_zero, scalars_of, vector_of
from sewave._model.products import separate
from sewave._systems.assembly import Assembler, Assembly
from sewave._systems.inputs import Values
from sewave._systems.operators import Operators
from sewave._systems.patterns import Entry, Factor, Patterns


class Loads:
    """The drift, the extra stress, the tractions and the point sources. Collective.

    Args:
        assembly: The run's.
        split: Whether to take what a drift gives at rest out of it, as a load of its own. Bases
            need that. On the mesh one kernel for the whole drift is the quicker.

    Attributes:
        patterns: The loads that split into patterns and amplitudes.
        mixed: The assemblers of those that are free of u and v but do not, such as sin(x - t).
        internal: The linear form of all that depends on u or v, or None.
    """

    def __init__(self, assembly: Assembly, split: bool = False) -> None:
        self._assembly, self._layout = assembly, assembly.layout
        equation = assembly.operators.equation
        self.patterns: list[Patterns] = []
        self.mixed: list[Assembler] = []
        self.internal: ufl.Form | None = None

        self._vectors: list[csr_matrix] = []  # each a row of the local nodes
        self._entries: list[Entry] = []

        psi, body = vector_of(ufl.TestFunction(equation.space)), equation.body_load
        if equation.forcing_holds(equation.u, equation.v):
            self.internal, body = body, ufl.Form([])
        if split:
            blank = new_function(equation.space)  # UFL has no gradient of a literal zero
            at_rest = {equation.u: blank, equation.v: blank}
            if self.internal is not None:
                self.internal -= ufl.replace(self.internal, at_rest)
            body = ufl.inner(ufl.replace(equation.drift, at_rest), psi) * equation.dx
            if equation.extra_stress is not None:
                stress = ufl.replace(equation.extra_stress, at_rest)
                self._add_integral(-stress, ufl.grad(psi), equation.dx)
        if not is_zero(body):
            self._add_body(body, assembly.compiled or split)

        self._add_points([load for load in equation.loads if isinstance(load, PointSource)])
        for load in equation.loads:
            if isinstance(load, Traction):
                self._add_integral(load.value, psi, equation.ds(load.where))
            elif not isinstance(load, PointSource):
                raise NotImplementedError(f"no system knows the load {type(load).__name__}")
        if self._entries:
            nodal = _owned(self._layout, scipy.sparse.vstack(self._vectors, format="csr").T)
            self.patterns.append(Patterns(self._layout, nodal, self._entries, assembly.kinds))

    def __call__(self, values: Values) -> list[Vector]:
        """Return the parts of f that are free of u and v."""
        loads = [each(values) for each in self.patterns]
        return loads + [each(values)[0] for each in self.mixed]

    def tested(self, vectors: Array) -> Callable[[Values], Array]:
        """Return a function that gives those parts' products with some vectors.

        Its cost does not depend on the mesh, unless a load is mixed.
        """
        layout, lanes = self._layout, self._assembly.lanes
        matrices = [projected(layout, vectors, each) for each in self.patterns]

        def test(values: Values) -> Array:
            total = np.zeros((vectors.shape[1], lanes))
            for matrix, patterns in zip(matrices, self.patterns, strict=True):
                total += matrix @ patterns.weights(values)
            for assemble in self.mixed:
                total += layout.total(vectors.T @ assemble(values)[0])
            return total

        return test

    def _add_body(self, form: ufl.Form, may_split: bool) -> None:
        patterns = self._assembly.separated([form]) if may_split else None
        if patterns is None:
            self.mixed.append(self._assembly.assembler([form]))
        else:
            self.patterns += patterns

    def _add_points(self, sources: Sequence[PointSource]) -> None:
        """Find all forces in one search and all moments in another."""
        space = self._layout.space
        for order in (1, 2):
            own = [source for source in sources if source.strength.ndim == order]
            if not own:
                continue
            points = [source.point for source in own]
            if order == 1:
                matrices = [point_matrix(space, points, "the source")]
            else:
                matrices = gradient_matrices(space, points, "the source")
            factors = [_factor_of(source) for source in own]
            for axis, matrix in enumerate(matrices):
                first = self._keep(matrix)
                for k, source in enumerate(own):
                    strengths = source.strength.reshape(-1, len(matrices))[:, axis]
                    for i in np.flatnonzero(strengths).tolist():
                        self._entries.append(Entry(first + k, i, factors[k], strengths[i]))

    def _add_integral(self, value: Expr, test: Expr, measure: ufl.Measure) -> None:
        """Add a traction times psi, or a stress times grad psi."""
        assembly, layout = self._assembly, self._layout
        products = separate(scalars_of(value), assembly.kinds)
        if products is None:
            self.mixed.append(assembly.by_dolfinx([ufl.inner(value, test) * measure]))
            return
        for key in dict.fromkeys(key for terms in products for key in terms):
            scalars = np.fromiter((terms.get(key, 0) for terms in products), dtype=object)
            in_space = ufl.as_tensor(scalars.reshape(value.ufl_shape).tolist())
            if is_zero(key[0]) or is_zero(in_space):
                continue
            form = compile_form(ufl.inner(in_space, test) * measure)
            load = layout.ghosted(layout.assembled(form))
            load[layout.rows :] = 0.0  # the owners have the whole already
            first = self._keep(csr_matrix(load.reshape(-1, layout.components).T))
            loaded = np.reshape([key in terms for terms in products], (layout.components, -1))
            for i in np.flatnonzero(loaded.any(axis=1)).tolist():
                self._entries.append(Entry(first + i, i, Factor(*key)))

    def _keep(self, vectors: csr_matrix) -> int:
        """Take in some rows of nodal vectors, and return the number of the first."""
        first = sum(each.shape[0] for each in self._vectors)
        self._vectors.append(vectors)
        return first


def noise_patterns(operators: Operators) -> Patterns | None:
    """Return the load G dW at rest, if it splits. Collective."""
    equation = operators.equation
    dW, blank = fem.Constant(equation.mesh, np.zeros(equation.modes)), new_function(equation.space)
    noise = ufl.replace(ufl.dot(equation.diffusion, dW), {equation.u: blank, equation.v: blank})
    load = ufl.inner(noise, vector_of(ufl.TestFunction(equation.space))) * equation.dx
    assembly = Assembly(operators, 1, {**equation.kinds, dW: "increment"}, compiled=False)
    found = assembly.separated([load])
    return None if found is None else found[0]


def projected(layout: Layout, vectors: Array, patterns: Patterns) -> Array:
    """Return the product of each of some vectors with each column of `patterns`. Collective."""
    return layout.total(np.ascontiguousarray((patterns.columns.T @ vectors).T))


def _factor_of(source: PointSource) -> Factor:
    amplitude = source.amplitude
    return Factor(amplitude if isinstance(amplitude, Wavelet) else scalars_of(amplitude)[0])


def _owned(layout: Layout, local: scipy.sparse.spmatrix) -> csr_matrix:
    """Return the owned nodes of sparse vectors, with other ranks' ghost nodes added in."""
    if layout.serial:
        return csr_matrix(local)
    entries = local.tocoo()
    parts = layout.comm.allgather((layout.numbers(1)[entries.row], entries.col, entries.data))
    nodes, columns, values = map(np.concatenate, zip(*parts, strict=True))
    nodes = nodes - layout.space.dofmap.index_map.local_range[0]
    own = (nodes >= 0) & (nodes < layout.nodes)
    shape = layout.nodes, local.shape[1]
    return csr_matrix((values[own], (nodes[own], columns[own])), shape=shape)
