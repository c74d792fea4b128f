"""What a run computes, described so that a checkpoint from another run can be told apart.

The equation's part is a walk of its fields, which raises at a kind of thing that it does not know.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.compat import coordinate_dofmap
from sewave._base.parallel import together
from sewave._mesh.parts import Entities
from sewave._mesh.spaces import new_function
from sewave._model.equation import FieldInput, Sampled, Wavelet, lagrange_space
from sewave._model.modal import Modal, damping_ratios
from sewave._model.sources import RandomData
from sewave._noise.path import BrownianPath, random_stream
from sewave._noise.signals import RandomSignal, Signal
from sewave._noise.variable import Law
from sewave._sampling.digest import CELLWISE, GIVEN, SOLVED, Accuracy, Description, Digest, summary
from sewave._sampling.reactions import VirtualMotions
from sewave._schemes.scheme import Scheme
from sewave._stepping.stepper import Stepper
from sewave._systems.initial import STREAMS, interpolate
from sewave._systems.modal.system import ModalSystem

_PROBED_PATHS = 32
_DRAWN = Accuracy(1e-9, 1e-9)  # a random field has one size everywhere, and comes from a solver
_SOLVED_FOR = Accuracy(1e-6, 1e-9)  # a function of the frequencies that an eigensolver gave
_AMPLIFIED = (0.01, 0.3, 2.0, 3.0, 10.0, 100.0)  # these reach what a scheme does to rare increments


class Identity(Digest):
    """Describes a run as the present checkpoint format does. Collective on the mesh's ranks."""

    _seed = 0

    def of_run(self, kind: str, seed: int) -> Description:
        """Return the equation, the scheme, the time grid and the noise."""
        stepper, self._seed = self._stepper, seed
        path = BrownianPath.draw(stepper.times[-1], stepper.steps, seed, 0, self._equation.modes)
        return {
            "kind of run": kind,
            **self.of_equation(),
            **self.of_scheme(),
            "T": path.T,
            "steps": path.steps,
            "seed": seed,
            "random numbers": summary(path.dW),
            **({"precision": "single"} if self._engine.single else {}),
        }

    def of_equation(self) -> Description:
        """Return all that the equation holds."""
        return self._fields(self._equation)

    def of_reference(self, levels: Sequence[Stepper]) -> Description:
        """Return what a time study needs besides `of_run` of its last level."""
        return {
            "reference_scheme": self.of_scheme(),
            "forces on the reference's grid": self.of(self._equation.forces),
            "scheme on the coarser grids": [Identity(s).of_scheme() for s in levels[:-1]],
        }

    def of_scheme(self) -> Description:
        """Return the scheme's name and settings and, if it is the user's, what it does."""
        engine = self._engine
        name = re.sub(r" at 0x[0-9a-f]+", "", repr(engine.scheme))  # addresses differ by process
        if type(engine.scheme).__module__.startswith("sewave."):
            return {"scheme": name, "scheme's equations": []}
        equations: list[object] = [self._expression(f) for f in engine.uses.projections]
        for forms in engine.forms:
            recipe = forms.recipe(self._stepper.tau)
            factors = {"theta": recipe.theta, **recipe.matrices}
            factors |= {f"{k} for u": w for k, w in recipe.known.items()}
            factors |= {f"{k} for v": w for k, w in recipe.velocity.items()}
            equations.append([{k: summary(w) for k, w in factors.items()}])
            equations += map(self.of_form, forms.loads)
            for stage in recipe.stages.values():
                mixes = ({str(k): summary(w) for k, w in mix.items()} for mix in stage[1:])
                equations.append([stage.level, *mixes])
        return {"scheme": name, "scheme's equations": equations, **self._increments()}

    def of_reactions(self, reactions: Mapping[str, VirtualMotions]) -> Description:
        """Return which support and which components each reaction is of."""
        return {
            name: [self._field(motion, self._at_nodes) for motion in reaction.motions.T]
            for name, reaction in reactions.items()
        }

    def of_form(self, form: ufl.Form) -> list[object]:
        """Return a functional of (u, v)."""
        return [
            [
                integral.integral_type(),
                self.of(integral.metadata()),
                self._expression(integral.integrand()),
                self._subdomain(integral),
            ]
            for integral in form.integrals()
        ]

    def of(self, part: object, name: str = "") -> object:
        """Return any part of an equation. `name` is that of the field that holds it."""
        match part:
            case None | bool() | int() | str():
                return part
            case float() | np.ndarray() | np.number():
                return summary(part, GIVEN)
            case tuple() | list():
                return [self.of(item) for item in part]
            case Mapping():
                return {str(key): self.of(item) for key, item in part.items()}
            case Expr():
                return self._expression(part)
            case fem.FunctionSpace():
                return self._space(part)
            case Entities():
                return self._entities(part)
            case Wavelet():
                return summary(part(self._stepper.times))
            case Sampled():
                return self._sampled(name, part)
            case RandomData():
                whole = [self._sampled(name, self._sample(name, part, i)) for i in range(4)]
                return [self._random_data(name, part, self._seed), *whole]
            case Signal():
                gaps = summary(np.diff(part.times))
                return [summary(part.times, GIVEN), gaps, summary(part.values, GIVEN)]
            case RandomSignal():
                return summary(part.draw([random_stream(0, 0)], self._stepper.times))
            case Law():
                return summary(part(np.linspace(-6, 6, 25)))
            case Modal():
                return self._basis(part)
            case FieldInput(law=Law()):
                return self.of(part.law)
            case FieldInput():
                sample = self._engine.operators.inputs.samplers[part.symbol](random_stream(0, 0))
                return self._by_cell(sample[self._equation.space.dofmap.list], _DRAWN)
        if not dataclasses.is_dataclass(part):
            raise TypeError(
                f"a checkpoint cannot describe {name or part!r}, a {type(part).__name__}"
            )
        return self._fields(part)

    def _fields(self, part: object) -> Description:
        """Leave out what is empty, so that a field that is added later changes no identity."""
        described = {}
        for field in dataclasses.fields(part):  # type: ignore[arg-type]
            value = self.of(getattr(part, field.name), field.name) if field.compare else None
            if value is not None and value is not False and value not in ([], {}):
                described[field.metadata.get("label", field.name)] = value
        return described

    def _basis(self, basis: Modal) -> list[object]:
        """Return the number of modes and their damping, whichever way they were asked for."""
        system = self._engine.system
        assert isinstance(system, ModalSystem)
        values = system.projection.values[: system.projection.modes]
        hertz = np.sqrt(values[values > 0]) / (2 * np.pi)
        return [len(values), summary(damping_ratios(basis, hertz), _SOLVED_FOR)]

    def _space(self, space: fem.FunctionSpace) -> list[object]:
        mesh, layout = space.mesh, self._layout
        centre = layout.total(self._x.sum(axis=0)) / space.dofmap.index_map.size_global
        corners = mesh.geometry.x[coordinate_dofmap(mesh), : len(centre)]
        side, reach = self._extent
        exact = Accuracy(1e-14, 0.0, absolute=1e-13 * side)
        centred = Accuracy(1e-9, 1e-9, absolute=1e-12 * reach)  # the centre is a long sum
        diagonal = np.repeat(self._x.sum(axis=1) - centre.sum(), layout.components)
        return [
            mesh.topology.cell_type.name,
            [space.dofmap.index_map.size_global, layout.components],
            self._by_cell(corners, exact),
            self._by_cell(corners - centre, centred),
            self._field(diagonal, centred),
        ]

    def _function(self, function: fem.Function, swing: float = SOLVED) -> object:
        """Take cellwise tables by column, since a material's values differ vastly in size."""
        dofmap, element = function.function_space.dofmap, function.ufl_element()
        kind = [element.embedded_superdegree, element.sobolev_space.name]
        if element.embedded_superdegree > 0:
            values = function.x.array.reshape(-1, dofmap.bs)[dofmap.list]
            apart = self._by_cell(values, self._at_nodes._replace(of_swing=swing))
            return [kind, apart | {"sums": self._mixed(function)["sums"]}]
        columns = function.x.array.reshape(-1, dofmap.bs).T
        return [kind, *(self._by_cell(column[dofmap.list], CELLWISE) for column in columns)]

    def _entities(self, entities: Entities) -> list[object]:
        """Return which of its own entities each cell has in the set."""
        topology = self._equation.mesh.topology
        index_map = topology.index_map(entities.dim)
        inside = dolfinx.la.vector(index_map)
        inside.array[entities.indices] = 1.0
        inside.scatter_reverse(dolfinx.la.InsertMode.add)
        inside.scatter_forward()
        return [entities.dim, self._by_cell(inside.array[self._of_cells(entities.dim)] > 0)]

    def _of_cells(self, dim: int) -> np.ndarray:
        """Return each local cell's entities of a dimension."""
        mesh = self._equation.mesh
        mesh.topology.create_connectivity(mesh.topology.dim, dim)
        width = dolfinx.cpp.mesh.cell_num_entities(mesh.topology.cell_type, dim)
        return mesh.topology.connectivity(mesh.topology.dim, dim).array.reshape(-1, width)

    def _subdomain(self, integral: ufl.Integral) -> object:
        """Return the entities that an integral runs over, from tags or from lists of them."""
        data, ids = integral.subdomain_data(), np.ravel(integral.subdomain_id()).tolist()
        if data is None or ids == ["everywhere"]:
            return repr(ids)
        if isinstance(data, dolfinx.mesh.MeshTags):
            sets = [Entities(data.dim, data.indices[data.values == number]) for number in ids]
            return self.of(sets)
        if not isinstance(data, Sequence):
            raise TypeError(f"a checkpoint cannot describe subdomain_data of type {type(data)}")
        # Lists hold cells or (cell, facet) pairs. They may repeat one, and fix a facet's "+" side.
        dim, kind = self._equation.dim, integral.integral_type()
        width = {"cell": 1, "interior_facet": 4}.get(kind, 2)
        listed = [np.reshape(rows, (-1, width)) for number, rows in data if number in ids]
        rows = np.vstack([np.empty((0, width)), *listed]).astype(int)
        counts = np.zeros(self._of_cells(dim - 1).shape)
        sides = rows[:, 1] if width > 1 else 0
        np.add.at(counts.ravel(), rows[:, 0] * counts.shape[1] + sides, 1)
        return self._by_cell(counts)

    def _sample(self, name: str, data: RandomData, index: int) -> Sampled:
        return Sampled(lambda x: data.function(x, random_stream(self._seed, index, STREAMS[name])))

    def _sampled(self, name: str, data: Sampled) -> object:
        """Return a callable's values at all the points that a projection takes."""
        equation = self._equation
        degree = equation.degree + 2 * (equation.initial.projection != "interpolate")
        field = new_function(lagrange_space(equation.mesh, degree, equation.u.ufl_shape))
        with together(self._layout.comm):
            interpolate(name, data, field)
        return self._function(field, swing=0.0)

    def _increments(self) -> Description:
        """Return what a scheme's own `prepare` makes of some paths."""
        scheme, stepper = self._engine.scheme, self._stepper
        if type(scheme).prepare is Scheme.prepare:
            return {}
        grid = stepper.times[-1], stepper.steps, self._seed
        paths = [BrownianPath.draw(*grid, i, self._equation.modes) for i in range(_PROBED_PATHS)]
        for factor, path in zip(_AMPLIFIED, paths, strict=False):
            louder = factor * path.dW, factor * path.dZ
            paths.append(BrownianPath(path.T, *louder, seed=path.seed, index=path.index))
        with together(self._layout.comm):
            prepared = [scheme.prepare(path) for path in paths]
        by_kind = ([getattr(path, name) for path in prepared] for name in ("dW", "dZ", "dY"))
        return {"scheme's prepare": [summary(arrays) for arrays in by_kind]}


# Describes a whole run, given the class that describes each of its steppers.
Describe = Callable[[type[Identity]], Description]
