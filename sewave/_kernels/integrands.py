"""Forms as scalar expressions at the quadrature points of cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem
from ufl.algorithms import compute_form_data
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._kernels.library import Unsupported
from sewave._mesh.parts import owned_cells
from sewave._mesh.points import cell_geometry, is_simplex
from sewave._model.expressions import component, is_zero, post_order, scalars_of, without_gradients

_SCHEMES = {"default": basix.QuadratureType.default, "GLL": basix.QuadratureType.gll}


@dataclass(frozen=True)
class Integrands:
    """The factors of psi's components in some linear forms, or the integrand of one functional.

    Attributes:
        degree: That of the quadrature rule.
        scheme: The rule's family, "default" or "GLL".
        fluxes: The factors of the entries of grad psi in each form, if any form has one.
    """

    scalars: list[Expr]
    degree: int
    linear: bool
    scheme: str = "default"
    fluxes: Sequence[Expr] = ()

    @classmethod
    def of(cls, forms: Sequence[ufl.Form], space: fem.FunctionSpace) -> "Integrands":
        """Expand forms that integrate over all cells with one rule; refuse others."""
        psi = ufl.TestFunction(space)
        scalars, fluxes, rules = [], [], set()
        linear = len(forms) > 1 or is_zero(forms[0]) or bool(forms[0].arguments())
        for form in forms:
            scalar = ufl.zero()
            if not is_zero(form):
                rules.add(_rule(form))
                (scalar,) = scalars_of(sum(integral.integrand() for integral in form.integrals()))
            if linear:
                factors = _factors(scalar, psi)
                scalars += factors[: space.dofmap.index_map_bs]
                fluxes += factors[space.dofmap.index_map_bs :]
            else:
                scalars.append(scalar)
        if len(rules) > 1:
            raise Unsupported("the loads have different quadrature rules")
        degree, scheme = rules.pop() if rules else (0, "default")
        return cls(scalars, degree, linear, scheme, () if all(map(is_zero, fluxes)) else fluxes)


def _factors(scalar: Expr, psi: ufl.Argument) -> list[Expr]:
    """Return the factors of the entries of psi and then of grad psi, in a linear scalar."""
    entries = [(0, i) for i in np.ndindex(psi.ufl_shape)]
    entries += [(1, i) for i in np.ndindex(ufl.grad(psi).ufl_shape)]
    factors: dict[Expr, list[Expr]] = {}  # of the nodes that hold psi
    for node in post_order([scalar], lambda node: isinstance(node, ufl.classes.Indexed)):
        symbol, index = component(node)
        symbol, order = without_gradients(symbol)
        if isinstance(symbol, ufl.Argument):
            if order > 1:
                raise Unsupported("a load holds second derivatives of the test function")
            factors[node] = [ufl.as_ufl(int(entry == (order, index))) for entry in entries]
        elif any(operand in factors for operand in node.ufl_operands):
            operands = [factors.get(o, [o] * len(entries)) for o in node.ufl_operands]
            factors[node] = [type(node)(*each) for each in zip(*operands, strict=True)]
    return factors.get(scalar, [ufl.zero()] * len(entries))


def _rule(form: ufl.Form) -> tuple[int, str]:
    """Return the quadrature degree and scheme that FFCx would take."""
    metadata = form.integrals()[0].metadata()
    scheme = metadata.get("quadrature_rule", "default")
    special = scheme not in _SCHEMES or set(metadata) - {"quadrature_degree", "quadrature_rule"}
    for integral in form.integrals():
        if (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere"):
            raise Unsupported("a form integrates over facets or part of the mesh")
        if special or integral.metadata() != metadata:
            raise Unsupported("a form has a special quadrature rule")
    if metadata.get("quadrature_degree", -1) >= 0:
        return metadata["quadrature_degree"], scheme
    data = compute_form_data(form, do_apply_function_pullbacks=True, do_apply_integral_scaling=True)
    integrals = [integral for group in data.integral_data for integral in group.integrals]
    degrees = [int(np.max(i.metadata()["estimated_polynomial_degree"])) for i in integrals]
    return max(degrees, default=0), scheme


class Quadrature:
    """A rule on this rank's cells, with the basis and the geometry at its points.

    Attributes:
        basis: Values, then reference derivatives, of shape (1 + d, points, nodes).
        collocated: Whether the points are the nodes. Point q is then node q.
        jacobians: Of shape (cells, points, d, d), with one point if the cells are affine.
        volumes: The sizes of their determinants.
    """

    def __init__(self, space: fem.FunctionSpace, degree: int, scheme: str = "default") -> None:
        mesh, field = space.mesh, space.element.basix_element
        self.cells = np.arange(owned_cells(mesh))
        self.dofmap = np.ascontiguousarray(space.dofmap.list[: len(self.cells)], dtype=np.int32)
        element, nodes = cell_geometry(mesh, self.cells)

        points, weights = basix.make_quadrature(element.cell_type, degree, _SCHEMES[scheme])
        gaps, order = scipy.spatial.KDTree(points).query(field.points)
        self.collocated = len(points) == len(order) and bool(gaps.max() < 1e-13)
        self.points: Array = np.asarray(points)[order if self.collocated else ...]
        self.weights: Array = np.asarray(weights)[order if self.collocated else ...]
        self.basis: Array = field.tabulate(1, self.points)[..., 0]
        if self.collocated:
            self.basis[0] = np.eye(len(order))

        self.affine = is_simplex(mesh) and _is_straight(element, nodes)
        slopes = element.tabulate(1, self.points[:1] if self.affine else self.points)[1:, ..., 0]
        self.jacobians = np.einsum("cni,kqn->cqik", nodes, slopes, optimize=True)
        self.volumes = np.ascontiguousarray(abs(np.linalg.det(self.jacobians)))


def _is_straight(element: basix.finite_element.FiniteElement, nodes: Array) -> bool:
    """Tell whether simplices have each node where their corners alone would put it."""
    corners, local = element.points.shape[1] + 1, nodes - nodes[:, :1]
    gaps = local - element.points @ local[:, 1:corners]
    sizes = abs(local).max(axis=(1, 2), initial=0)
    return element.degree == 1 or bool((abs(gaps) <= 1e-13 * sizes[:, None, None]).all())
