"""The identity that checkpoint format 1 holds, so that those checkpoints still resume."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from sewave._base.checks import Array
from sewave._model.equation import Wavelet
from sewave._model.sources import RandomData
from sewave._sampling.digest import Description, summary, weights
from sewave._sampling.identity import Identity
from sewave._stepping.stepper import Stepper


class Identity1(Identity):
    """Describes a run as format 1 did. That must not change."""

    def of_equation(self) -> Description:
        equation, engine, layout = self._equation, self._engine, self._layout
        if self._is_newer():
            return {"features that its release did not have": True}
        operators = engine.operators
        probe = np.repeat(weights(self._positions)[:, :1], engine.lanes, axis=1)
        clamped = np.zeros(layout.rows)
        clamped[operators.constraint.held] = 1.0

        def matrix(name: str) -> Description | None:
            if name not in equation.matrices:
                return None
            return self._field(engine.system.multiply(name, probe)[:, 0])

        return {
            "mesh": [
                equation.mesh.topology.cell_type.name,
                equation.space.dofmap.index_map.size_global,
                self._field(self._x),
                self._field(layout.centred_coordinates()),
            ],
            "degree": equation.degree,
            "quadrature_degree": equation.quadrature_degree,
            "material": [matrix("mass"), matrix("stiffness")],
            "damping or absorbing boundaries": matrix("damping"),
            "clamped boundaries": self._field(clamped),
            "drift": self._expression(equation.drift),
            "diffusion": self._expression(equation.diffusion),
            "tractions": [
                [self._expression(each.value), self._touched(each.where.dim, each.where.indices)]
                for each in equation.tractions
            ],
            "forces": [
                [summary(force.point), summary(force.strength), summary(amplitudes)]
                for force, amplitudes in zip(equation.forces, self._amplitudes(), strict=True)
            ],
            "initial data": [self._initial(0, "u0"), self._initial(1, "v0")],
        }

    def of_reference(self, levels: Sequence[Stepper]) -> Description:
        return {
            "reference_scheme": self.of_scheme(),
            "forces on the reference's grid": summary(np.transpose(self._amplitudes())),
        }

    def of_form(self, form: ufl.Form) -> list[object]:
        described: list[object] = []
        for integral in form.integrals():
            tags, ids, touched = integral.subdomain_data(), integral.subdomain_id(), None
            if isinstance(tags, dolfinx.mesh.MeshTags):
                touched = self._touched(tags.dim, tags.indices[np.isin(tags.values, ids)])
            setting = [integral.integral_type(), repr(ids), repr(integral.metadata())]
            described.append([*setting, self._expression(integral.integrand()), touched])
        return described

    def _is_newer(self) -> bool:
        equation = self._equation
        return bool(
            equation.spectral
            or equation.components == 1
            or equation.clock.signals
            or equation.fields
            or equation.prescribed
            or equation.viscosity is not None
            or equation.extra_stress is not None
            or equation.attachments
            or equation.periodic
            or equation.basis
            or equation.medium.solids
            or isinstance(equation.initial.u0, str)
            or any(support.normal is not None for support in equation.supports)
        )

    def _amplitudes(self) -> list[Array]:
        wavelets = [force.amplitude for force in self._equation.forces]
        return [each(self._stepper.times) for each in wavelets if isinstance(each, Wavelet)]

    def _initial(self, position: int, name: str) -> list[object]:
        data, given = self._engine.initial[position], getattr(self._equation.initial, name)
        if isinstance(given, RandomData):
            return [data.method, self._random_data(name, given, self._seed)]
        return [data.method, self._field(data.source)]

    def _touched(self, dim: int, entities: np.ndarray) -> Description:
        """Return cells or facets by way of their nodes."""
        space, layout = self._equation.space, self._layout
        space.mesh.topology.create_connectivity(dim, space.mesh.topology.dim)
        touched = np.zeros((layout.local_rows // layout.components, layout.components))
        touched[fem.locate_dofs_topological(space, dim, entities)] = 1.0
        return self._field(touched.ravel()[: layout.rows])

    def _function(self, function: fem.Function, swing: float = 0.0) -> object:
        return self._mixed(function)

    def _increments(self) -> Description:
        return {}
