"""Forms as scalar expressions at the quadrature points of cells."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import compute_form_data, expand_derivatives, expand_indices, strip_variables

from sewave._backends.ensemble.library import Unsupported
from sewave._base.checks import Array
from sewave._mesh.points import cell_geometry, is_simplex
from sewave._model.expressions import is_zero


@dataclass(frozen=True)
class Integrands:
    """The d factors of psi in each of some linear forms, or the integrand of one functional."""

    scalars: list[Any]
    degree: int
    linear: bool

    @classmethod
    def of(cls, forms: Sequence[ufl.Form], dim: int) -> "Integrands":
        """Expand forms that integrate over all cells with one rule; refuse others."""
        scalars, degrees = [], set()
        linear = len(forms) > 1 or is_zero(forms[0]) or bool(forms[0].arguments())
        for form in forms:
            if is_zero(form):
                scalars += [ufl.zero()] * dim
                continue
            degrees.add(_degree(form))
            total = sum(integral.integrand() for integral in form.integrals())
            total = strip_variables(expand_derivatives(total))
            if not linear:
                scalars.append(expand_indices(total))
                continue
            (psi,) = form.arguments()
            if ufl.classes.Grad(psi) in set(post_order([total])):
                raise Unsupported("a load holds the gradient of the test function")
            for unit in np.eye(dim, dtype=int).tolist():
                scalars.append(expand_indices(ufl.replace(total, {psi: ufl.as_vector(unit)})))
        if len(degrees) > 1:
            raise Unsupported("the loads have different quadrature rules")
        return cls(scalars, max(degrees, default=0), linear)


def _degree(form: ufl.Form) -> int:
    """Return the quadrature degree that FFCx would take."""
    metadata = form.integrals()[0].metadata()
    for integral in form.integrals():
        if (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere"):
            raise Unsupported("a form integrates over facets or part of the mesh")
        if integral.metadata() != metadata or set(metadata) - {"quadrature_degree"}:
            raise Unsupported("a form has a special quadrature rule")
    if metadata.get("quadrature_degree", -1) >= 0:
        return metadata["quadrature_degree"]
    data = compute_form_data(form, do_apply_function_pullbacks=True, do_apply_integral_scaling=True)
    integrals = [integral for group in data.integral_data for integral in group.integrals]
    return max(
        (int(np.max(i.metadata()["estimated_polynomial_degree"])) for i in integrals), default=0
    )


def post_order(roots: Iterable[Any], is_leaf: Any = lambda node: False) -> Iterator[Any]:
    """Yield each distinct node after its operands. Long sums are too deep for recursion."""
    seen = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not is_leaf(node):
                stack += [(operand, False) for operand in reversed(node.ufl_operands)]


def dependence(scalars: Iterable[Any], kinds: dict[Any, str]) -> dict[Any, frozenset[str]]:
    """Return what each node varies with: `kinds` of its symbols, and "space"."""
    result: dict[Any, frozenset[str]] = {}
    for node in post_order(scalars):
        if node in kinds:
            result[node] = frozenset([kinds[node]])
        elif isinstance(node, ufl.Coefficient | ufl.classes.GeometricQuantity):
            result[node] = frozenset(["space"])
        else:
            result[node] = frozenset().union(*(result[o] for o in node.ufl_operands))
    return result


def component(node: Any) -> tuple[Any, tuple[int, ...]]:
    """Split w[i, j] into w and (i, j)."""
    if isinstance(node, ufl.classes.Indexed):
        tensor, indices = node.ufl_operands
        return tensor, tuple(int(i) for i in indices)
    return node, ()


class Quadrature:
    """A rule on this rank's cells, with the basis and the geometry at its points.

    Attributes:
        basis: Values, then reference derivatives, of shape (1 + d, points, nodes).
        jacobians: Of shape (cells, points, d, d), with one point if the cells are affine.
    """

    def __init__(self, space: Any, degree: int) -> None:
        mesh = space.mesh
        self.cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        self.dofmap = np.ascontiguousarray(space.dofmap.list[: len(self.cells)], dtype=np.int32)
        element, nodes = cell_geometry(mesh, self.cells)
        self.points, self.weights = basix.make_quadrature(element.cell_type, degree)
        self.basis: Array = space.element.basix_element.tabulate(1, self.points)[..., 0]
        self.affine = is_simplex(mesh) and element.degree == 1
        slopes = element.tabulate(1, self.points[:1] if self.affine else self.points)[1:, ..., 0]
        self.jacobians = np.einsum("cni,kqn->cqik", nodes, slopes, optimize=True)
        self.volumes = np.ascontiguousarray(abs(np.linalg.det(self.jacobians)))
