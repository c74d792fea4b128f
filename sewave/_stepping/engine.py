"""An equation and a scheme made ready to run on a backend."""

import functools
from collections.abc import Callable, Mapping, Sequence

import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from sewave._base.checks import Array, one_of
from sewave._base.errors import LaneFailure, warn_of_run
from sewave._base.native import CompileError
from sewave._base.parallel import comm_of, together
from sewave._linalg.options import checked_options
from sewave._mesh.points import point_matrix
from sewave._model.conditions import warn_if_in_layer
from sewave._model.equation import Equation
from sewave._model.expressions import check_data, depends_on, is_zero
from sewave._model.snapshot import Item, Snapshot
from sewave._schemes.elimination import StepForms
from sewave._schemes.feng_li_vo import FengLiVo
from sewave._schemes.scheme import Scheme, Step, Uses
from sewave._systems.ensemble import REFUSALS, EnsembleBackend
from sewave._systems.initial import InitialData
from sewave._systems.inputs import Draw
from sewave._systems.operators import Operators
from sewave._systems.plain import Assembler, PlainBackend
from sewave._systems.resources import Resources, choose
from sewave._systems.sources import Sources
from sewave._systems.spectral.backend import SpectralBackend

Observable = Callable[[Expr, Expr], ufl.Form]
_MIXED = "a study cannot mix random materials with fixed ones"


class Engine:
    """All that does not depend on the step length. Collective on the mesh's communicator.

    Args:
        equation: The problem's.
        scheme: The scheme; by default the paper's.
        backend: "auto", "ensemble" or "dolfinx".
        petsc_options: The user's.
        resources: The memory and the samples to plan for.
        steps: The most steps that it will run.
        lanes: The batch width, if it must match another engine's.

    Attributes:
        equation: The run's own copy.
        fallback: Why "auto" did not take the ensemble backend, or None.
        solver: The name of the linear solver of the step's matrix, once there is a stepper.
        forms: Those of the first step, and of the others.
        inputs: The symbols that the assemblers of loads take a batch for.
        sources: The tractions and point sources, or None.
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
    ) -> None:
        if not isinstance(scheme, Scheme | None):
            raise TypeError(f"scheme must be a scheme such as sewave.FengLiVo(), got {scheme!r}")
        one_of("backend", backend, ("auto", "ensemble", "dolfinx"))
        options = checked_options(petsc_options)
        if equation.mesh.comm.size > 1:  # petsc4py defers the destruction of parallel objects
            PETSc.garbage_cleanup(equation.mesh.comm)
            PETSc.garbage_cleanup(comm_of(equation.mesh))
        self.snapshot = Snapshot(equation)
        self.equation = equation = self.snapshot.equation
        self.scheme, self.uses = FengLiVo() if scheme is None else scheme, Uses()
        self.symbols = s = Step(equation, self.uses)
        self.forms = [StepForms(s, self.uses, self.scheme.step(s))] * 2
        if type(self.scheme).first_step is not Scheme.first_step:
            self.forms[0] = StepForms(s, self.uses, self.scheme.first_step(s))
        self.inputs = [s.u[0], s.v[0], s.u[-1], s.v[-1], s.dW, s.dZ, s.dY]
        self.inputs += self.uses.projections.values()
        self.operators = Operators(equation)
        self.layout = self.operators.layout
        self._medium_of: list[tuple[int | None, int]] = []

        self.fallback, self.solver = None, ""
        if backend != "dolfinx":
            try:
                self._build(self._ensemble(resources, steps, lanes, options))
            except REFUSALS as refusal:
                if backend == "ensemble":
                    raise ValueError(f"the ensemble backend cannot run this: {refusal}") from None
                self.fallback = str(refusal)
                if isinstance(refusal, CompileError):
                    message = f"taking the much slower dolfinx backend: {refusal}"
                    warn_of_run(message)
        if backend == "dolfinx" or self.fallback:
            costs = choose(equation, resources, steps, lanes or 1)[1]
            if equation.random_medium and lanes not in (None, 1):
                raise ValueError(_MIXED)
            self._build(PlainBackend(self.operators, lanes or 1, costs, options))
        self.lanes = self.backend.lanes
        self.sources = Sources(self.operators) if equation.tractions or equation.forces else None
        self.initial = InitialData("u0", self.backend), InitialData("v0", self.backend)

    def _ensemble(
        self, resources: Resources, steps: int, lanes: int | None, options: Mapping[str, object]
    ) -> EnsembleBackend:
        equation, times = self.equation, [self.equation.clock.time, self.symbols.tau]
        explicit = equation.spectral and not any(
            "stiffness" in forms.recipe(1.0).matrices for forms in self.forms
        )
        if equation.random_medium and not explicit:  # each sample factors its own matrices
            lanes = lanes or 1
            if lanes > 1 and not equation.spectral:
                raise ValueError(_MIXED)
        width, costs = choose(equation, resources, steps, lanes, matrix_free=explicit)
        if equation.spectral:
            return SpectralBackend(self.operators, width, costs, options, times, explicit)
        return EnsembleBackend(self.operators, width, costs, options, times)

    def _build(self, backend: PlainBackend) -> None:
        self.backend, s = backend, self.symbols

        def assembler(*forms: ufl.Form) -> Assembler | None:
            return None if all(map(is_zero, forms)) else self.assembler(forms, self.inputs)

        drift = self.operators.drift
        self.drift = None if is_zero(drift) else self.assembler([drift], [s.u[0]])
        self.nonlinear = depends_on(drift, [s.u[0]])
        first, later = (forms.loads for forms in self.forms)
        self.loads = [assembler(*later)] * 2
        if not all(a.equals(b) for a, b in zip(first, later, strict=True)):
            self.loads[0] = assembler(*first)
        used = functools.partial(depends_on, sum(first + later, ufl.Form([])))
        self.uses_dY = used([s.dY])
        self.projections = [
            assembler(s.load(f)) if used([p]) else None for f, p in self.uses.projections.items()
        ]

    def assembler(
        self, forms: Sequence[ufl.Form], symbols: Sequence[Expr], any_form: bool = False
    ) -> Assembler:
        """Return an assembler that takes a batch for each of `symbols`.

        It reads signals and random fields at the present step. With `any_form`, one form that the
        backend cannot take goes through DOLFINx.
        """
        inputs = self.operators.inputs
        drawn = [s for s in inputs.symbols if any(depends_on(form, [s]) for form in forms)]
        if any_form:
            assemble = self.backend.observer(forms[0], [*symbols, *drawn])
        else:
            assemble = self.backend.assembler(forms, [*symbols, *drawn])
        if not drawn:
            return assemble
        return lambda batches: assemble([*batches, *(inputs.now[s] for s in drawn)])

    def take_medium(self, draw: Draw) -> None:
        """Check these samples' random materials, and make them the backend's."""
        samples = [(path.seed, path.index) for path in draw.paths]
        if samples == self._medium_of:
            return
        self._medium_of = []
        draw.move(0)
        self.operators.inputs.assign(0)
        if not isinstance(self.backend, SpectralBackend):  # which checks all its lanes at once
            try:
                with together(self.layout.comm):
                    self.equation.medium.check(self.equation.space)
            except ValueError as error:
                raise LaneFailure(0, str(error)) from None
        self.backend.change_medium()
        self._medium_of = samples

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

    def observer(self, form: ufl.Form) -> Callable[[Array, Array], Array]:
        """Return a function of the batches u and v that gives the functional in each lane."""
        assemble = self.assembler([form], self.inputs[:2], any_form=True)
        return lambda u, v: assemble([u, v])[0]

    def receivers(self, points: ArrayLike) -> Callable[[Array], Array]:
        """Return a function of a batch that gives its values, as (points, components, lanes)."""
        layout, lanes = self.layout, self.lanes
        matrix = point_matrix(layout.space, points, "receivers")
        if self.equation.layer is not None:
            warn_if_in_layer(self.equation.layer, points, "the receiver")
        return lambda batch: layout.total(
            matrix @ layout.ghosted(batch).reshape(-1, layout.components * lanes)
        ).reshape(-1, layout.components, lanes)
