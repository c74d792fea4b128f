"""The equation's matrices, assembled by DOLFINx."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import bsr_matrix
from ufl.algorithms import expand_derivatives

from sewave._base.checks import Array
from sewave._base.jit import compile_form
from sewave._mesh.layout import Layout
from sewave._model.equation import Equation
from sewave._model.expressions import vector_of
from sewave._model.motion import Motion
from sewave._systems.inputs import Inputs


class Operators:
    """The forms of a run's own equation by name, each assembled when it is first needed.

    Attributes:
        drift: The linear form (F(u, t), psi).
        forms: That "drift", and "mass", "stiffness", "damping", the drift's "jacobian", and the
            norms "l2" and "h1".
        motion: The supports.
        held: The owned rows that they hold.
        inputs: The symbols that differ between lanes.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.layout = equation, Layout(equation.space)
        w, psi = ufl.TrialFunction(equation.space), ufl.TestFunction(equation.space)
        self.drift = ufl.inner(equation.drift, vector_of(psi)) * equation.dx
        slope = expand_derivatives(ufl.derivative(equation.drift, equation.u, w))
        self.forms = {
            "drift": self.drift,
            "mass": equation.mass,
            "stiffness": equation.stiffness,
            "damping": equation.damping,
            "jacobian": ufl.inner(slope, vector_of(psi)) * equation.dx,
            "l2": ufl.inner(w, psi) * ufl.dx,
            "h1": ufl.inner(ufl.grad(w), ufl.grad(psi)) * ufl.dx,
        }
        self.motion = Motion(equation)
        self.held = self.motion.rows
        self.inputs = Inputs(equation, self.layout)
        self._compiled: dict[str, fem.Form] = {}
        self._matrices: dict[str, bsr_matrix] = {}

    def compiled(self, name: str) -> fem.Form:
        """Return one of `forms`, ready to assemble."""
        if name not in self._compiled:
            self._compiled[name] = compile_form(self.forms[name])
        return self._compiled[name]

    def matrix(self, name: str) -> bsr_matrix:
        """Return this rank's cells' part of a matrix, with ghosts and with no row held."""
        if name not in self._matrices:
            blocks = fem.assemble_matrix(self.compiled(name)).to_scipy(ghosted=True).copy()
            blocks.eliminate_zeros()  # among them all columns that only other ranks fill
            data = blocks.data.reshape(-1, self.layout.components, self.layout.components)
            shape = (self.layout.local_rows,) * 2
            self._matrices[name] = bsr_matrix((data, blocks.indices, blocks.indptr), shape=shape)
        return self._matrices[name]

    def forget(self) -> None:
        """Drop the matrices that hold the medium."""
        self._matrices = {name: m for name, m in self._matrices.items() if name in ("l2", "h1")}

    def weighted(self, weights: Mapping[str, float]) -> bsr_matrix:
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
        """Return the field x minus its mean, scaled to a mean square of 1, as one lane.

        If u is a scalar, this is the first coordinate.
        """
        layout = self.layout
        x = layout.space.tabulate_dof_coordinates()[: layout.nodes, : layout.components]
        nodes = layout.space.dofmap.index_map.size_global
        x = (x - layout.total(x.sum(axis=0)) / nodes).reshape(-1, 1)
        return x * nodes**0.5 / layout.norms(x)
