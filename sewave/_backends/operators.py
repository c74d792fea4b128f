"""The problem's constant matrices and its sources, assembled by DOLFINx."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from sewave._backends.layout import Layout
from sewave._base.checks import Array
from sewave._base.jit import compile_form
from sewave._model.problem import Problem


class Operators:
    """Bilinear forms by name, each assembled when it is first needed.

    Attributes:
        drift: The linear form (F(u, t), psi).
        forms: "mass", "stiffness", "damping", the drift's "jacobian", and the norms "l2" and "h1".
        clamped: The owned rows in which u = 0.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.layout = problem, Layout(problem.space)
        w, psi = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
        self.drift = ufl.inner(problem._F, psi) * problem._dx
        slope = expand_derivatives(ufl.derivative(problem._F, problem._u, w))
        self.forms = {
            "mass": problem.mass,
            "stiffness": problem.stiffness,
            "damping": problem.damping,
            "jacobian": ufl.inner(slope, psi) * problem._dx,
            "l2": ufl.inner(w, psi) * ufl.dx,
            "h1": ufl.inner(ufl.grad(w), ufl.grad(psi)) * ufl.dx,
        }
        rows = problem.bcs[0].dof_indices()[0] if problem.bcs else np.empty(0, dtype=int)
        self.clamped = rows[rows < self.layout.rows]
        self._matrices: dict[str, Any] = {}
        tractions = [ufl.inner(value, psi) * ds for value, ds in problem._tractions]
        self._tractions = [compile_form(form) for form in tractions if form.arguments()]

    def matrix(self, name: str) -> Any:
        """Return this rank's cells' part of a matrix, with ghosts and without clamping, as BSR."""
        if name not in self._matrices:
            assembled = fem.assemble_matrix(compile_form(self.forms[name]))
            blocks = assembled.to_scipy(ghosted=True).copy()
            blocks.eliminate_zeros()  # among them all columns that only other ranks fill
            self._matrices[name] = scipy.sparse.bsr_matrix(
                (blocks.data, blocks.indices, blocks.indptr), shape=(self.layout.local_rows,) * 2
            )
        return self._matrices[name]

    def weighted(self, weights: Mapping[str, float]) -> Any:
        """Return a weighted sum of such matrices."""
        first, *rest = (weight * self.matrix(name) for name, weight in weights.items())
        return sum(rest, first)

    def size(self, name: str) -> float:
        """Return a matrix's mean diagonal entry; 0 for the Jacobian, which changes."""
        if name == "jacobian":
            return 0.0
        trace, rows = self.layout.total(
            np.array([self.matrix(name).diagonal().sum(), self.layout.rows])
        )
        return float(trace / rows)

    def centred_coordinates(self) -> Array:
        """Return the field x minus its mean, scaled to a mean square of 1, as one lane."""
        layout = self.layout
        x = layout.space.tabulate_dof_coordinates()[
            : layout.rows // layout.components, : layout.components
        ]
        nodes = layout.space.dofmap.index_map.size_global
        x = (x - layout.total(x.sum(axis=0)) / nodes).reshape(-1, 1)
        return x * nodes**0.5 / layout.norms(x)

    def sources(self, amplitudes: Array) -> Array | None:
        """Return the tractions at the problem's time plus the point forces, as one lane."""
        problem, layout = self.problem, self.layout
        if not self._tractions and not problem._forces:
            return None
        local = np.zeros(layout.local_rows)
        for form in self._tractions:
            fem.assemble_vector(local, form)
        for force, row, size in zip(
            problem._forces, problem._force_points, amplitudes, strict=True
        ):
            push = size * force.direction[: layout.components]
            local.reshape(-1, layout.components)[row.indices] += np.outer(row.data, push)
        return layout.summed(local[:, None])
