"""An equation and a scheme made ready to run on a system."""

import copy
import math
from collections.abc import Callable, Mapping

import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from sewave._base.checks import Array, one_of
from sewave._base.errors import warn_of_run
from sewave._base.native import CompileError
from sewave._base.parallel import comm_of, together
from sewave._linalg.options import checked_options
from sewave._mesh.points import point_matrix
from sewave._model.conditions import warn_if_in_layer
from sewave._model.equation import Equation
from sewave._model.expressions import Kind, check_data, depends_on, is_zero
from sewave._model.snapshot import Item, Snapshot
from sewave._schemes.elimination import StepForms
from sewave._schemes.exponential import Exponential, noise_loads
from sewave._schemes.feng_li_vo import FengLiVo
from sewave._schemes.scheme import Scheme, Step, Uses
from sewave._stepping.state import State
from sewave._stepping.step_loads import StepLoads
from sewave._systems.assembled import AssembledSystem
from sewave._systems.assembly import REFUSALS, Assembly
from sewave._systems.initial import InitialData
from sewave._systems.loads import Loads
from sewave._systems.modal.projection import projection_of
from sewave._systems.modal.system import ModalSystem
from sewave._systems.operators import Operators
from sewave._systems.resources import Resources, choose
from sewave._systems.spectral.system import SpectralSystem
from sewave._systems.system import System

Observable = Callable[[Expr, Expr], ufl.Form]


class Engine:
    """All that does not depend on the step length. Collective on the mesh's communicator.

    Args:
        equation: The problem's.
        scheme: The scheme; by default the paper's, or on a modal basis `Exponential`.
        backend: "auto", "ensemble" or "dolfinx".
        petsc_options: The user's.
        resources: The memory and the samples to plan for.
        steps: The most steps that it will run.
        lanes: The batch width, if it must match another engine's.
        precision: "double" or "single".

    Attributes:
        equation: The run's own copy.
        fallback: Why "auto" did not take the ensemble backend, or None.
        solver: The name of the linear solver of the step's matrix, once there is a stepper.
        forms: Those of the first step and of the others; none for the exponential step.
        loads: Their loads.
        inputs: The scheme's symbols that take a batch. Checkpoints name them by position.
    """

    def __init__(
        self,
        equation: Equation,
        scheme: Scheme | None,
        backend: str,
        petsc_options: Mapping[str, object] | None,
        resources: Resources,
        steps: int,
        lanes: int | None = None,
        precision: str = "double",
    ) -> None:
        if not isinstance(scheme, Scheme | None):
            raise TypeError(f"scheme must be a scheme such as sewave.FengLiVo(), got {scheme!r}")
        one_of("backend", backend, ("auto", "ensemble", "dolfinx"))
        self.single = one_of("precision", precision, ("double", "single")) == "single"
        self._options = checked_options(petsc_options)
        self._plan = resources, steps, lanes
        if equation.mesh.comm.size > 1:  # petsc4py defers the destruction of parallel objects
            PETSc.garbage_cleanup(equation.mesh.comm)
            PETSc.garbage_cleanup(comm_of(equation.mesh))
        self._original = equation
        self.snapshot = Snapshot(equation)
        self.equation = equation = self.snapshot.equation
        self.scheme = scheme or (Exponential() if equation.basis else FengLiVo())
        self._read_scheme()
        self.operators = Operators(equation)
        self.layout = self.operators.layout

        self.fallback: str | None = None
        self.solver = ""
        if backend != "dolfinx":
            try:
                self._build(compiled=True)
            except REFUSALS as refusal:
                if backend == "ensemble" or self.single:
                    raise ValueError(f"the ensemble backend cannot run this: {refusal}") from None
                self.fallback = str(refusal)
                if isinstance(refusal, CompileError):
                    warn_of_run(f"taking the much slower dolfinx backend: {refusal}")
        if backend == "dolfinx" or self.fallback:
            self._build(compiled=False)

    def _read_scheme(self) -> None:
        scheme, equation = self.scheme, self.equation
        self.uses = uses = Uses()
        self.symbols = s = Step(equation, uses)
        if isinstance(scheme, Exponential) and equation.basis:
            self.forms = []
            self._noise_loads = noise_loads(s)
        else:
            self.forms = [StepForms(s, uses, scheme.step(s))] * 2
            if type(scheme).first_step is not Scheme.first_step:
                self.forms[0] = StepForms(s, uses, scheme.first_step(s))
        if math.isfinite(scheme.stability_limit) and equation.extra_stress is not None:
            raise ValueError(
                f"an extra_stress changes the wave speeds as it goes, so no step of "
                f"{type(scheme).__name__} is known to be stable: take CrankNicolson or Trapezoid"
            )
        self.inputs = [s.u[0], s.v[0], s.u[-1], s.v[-1], s.dW, s.dZ, s.dY]
        self.inputs += [*uses.projections.values(), *uses.accelerations.values()]

    def _build(self, compiled: bool) -> None:
        s = self.symbols
        kinds: dict[Expr, Kind] = dict.fromkeys(self.inputs, "field")
        kinds |= {s.dW: "increment", s.dZ: "increment", s.dY: "increment", s.tau: "time"}
        self.system = self._system({**self.equation.kinds, **kinds}, compiled)

        def loads(forms: list[ufl.Form], staged: list[Expr]) -> StepLoads:
            return StepLoads(self.system, s, self.uses, forms, staged)

        if not self.forms:
            self.loads = [loads(self._noise_loads, [])]
        else:
            first, later = self.forms
            self.loads = [loads(later.loads, later.staged)] * 2
            same = all(a.equals(b) for a, b in zip(first.loads, later.loads, strict=True))
            if not same or first.staged != later.staged:
                self.loads[0] = loads(first.loads, first.staged)
        self.uses_dY = any(depends_on(f, [s.dY]) for forms in self.forms for f in forms.loads)
        self.lanes = self.system.lanes
        self.initial = InitialData("u0", self.system), InitialData("v0", self.system)

    def _system(self, kinds: dict[Expr, Kind], compiled: bool) -> System:
        equation, (resources, steps, lanes) = self.equation, self._plan
        spectral = equation.spectral and compiled and equation.basis is None
        if self.single and not spectral:
            raise ValueError(
                'precision="single" is for spectral=True on the ensemble backend, with no basis='
            )
        explicit = spectral and not any(
            "stiffness" in forms.recipe(1.0).matrices for forms in self.forms
        )
        if not compiled or (equation.random_medium and not explicit):
            lanes = lanes or 1  # each sample has its own turn, or factors its own matrices
            if lanes > 1 and equation.random_medium and not spectral:
                raise ValueError("a study cannot mix random materials with fixed ones")
        lanes, costs = choose(equation, resources, steps, lanes, explicit, self.single)
        assembly = Assembly(self.operators, lanes, kinds, compiled)
        if equation.basis is not None:
            return ModalSystem(assembly, costs, self._options, projection_of(self._original))
        loads = Loads(assembly)
        if spectral:
            return SpectralSystem(assembly, loads, costs, self._options, explicit, self.single)
        system = AssembledSystem(assembly, loads, costs, self._options)
        system.prepare_drift()
        return system

    def with_lanes(self, lanes: int) -> "Engine":
        """Return a twin in the same symbols, for batches of another width."""
        twin = copy.copy(self)
        twin._plan = (*self._plan[:2], lanes)  # noqa: SLF001
        twin._build(self.system.assembly.compiled)  # noqa: SLF001
        return twin

    def bind(self, item: Item) -> Item:
        """Return the user's UFL in the run's own symbols and copies of the data."""
        return self.snapshot.bind(item, self.inputs)

    def observable_form(self, name: str, observable: Observable) -> ufl.Form:
        """Return the user's functional of (u, v), checked."""
        s = self.symbols
        form = observable(s.u[0], s.v[0]) if callable(observable) else None
        if not isinstance(form, ufl.Form) or form.arguments() or is_zero(form):
            raise TypeError(
                f"{name} must be a function of (u, v) that returns a non-zero scalar UFL form, "
                "such as lambda u, v: ufl.inner(u, u) * ufl.dx"
            )
        with together(self.layout.comm):
            check_data(name, form, self.equation.mesh, self.inputs)
        return self.bind(form)

    def observer(self, form: ufl.Form) -> Callable[[State], Array]:
        """Return a function that gives a functional of u and v in each lane of a state."""
        assemble = self.system.assembly.any_form(form)
        symbols = {"u": self.equation.u, "v": self.equation.v}
        used = {name: symbol for name, symbol in symbols.items() if depends_on(form, [symbol])}

        def observe(state: State) -> Array:
            fields = {symbol: state.on_mesh(name) for name, symbol in used.items()}
            return assemble(state.values.plus(fields))[0]

        return observe

    def receivers(self, points: ArrayLike) -> Callable[[Array], Array]:
        """Return a function of a batch that gives its values, as (points, components, lanes)."""
        layout, size = self.layout, self.layout.components
        matrix = point_matrix(layout.space, points, "receivers")
        if self.equation.layer is not None:
            warn_if_in_layer(self.equation.layer, points, "the receiver")
        nodes = np.unique(matrix.indices)
        near = matrix[:, nodes]
        near = near.toarray() if near.shape[0] * len(nodes) < 1000 else near

        def at_points(batch: Array) -> Array:
            nodal = layout.ghosted(batch).reshape(-1, size * batch.shape[1])[nodes]
            return layout.total(near @ nodal).reshape(-1, size, batch.shape[1])

        if self.system.shapes is None:
            return at_points
        rows = at_points(self.system.shapes)
        return lambda batch: rows @ batch
