"""A problem and a scheme made ready to run on a backend."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import ufl
from petsc4py import PETSc

from sewave._backends.ensemble.backend import REFUSALS, EnsembleBackend
from sewave._backends.initial import InitialData
from sewave._backends.operators import Operators
from sewave._backends.options import checked_options
from sewave._backends.plain import Assembler, PlainBackend
from sewave._backends.resources import Resources, choose
from sewave._base.checks import Array, one_of
from sewave._base.parallel import comm_of, together
from sewave._mesh.points import point_matrix
from sewave._model.expressions import check_data, depends_on, is_zero
from sewave._model.problem import Problem
from sewave._schemes.elimination import StepForms
from sewave._schemes.feng_li_vo import FengLiVo
from sewave._schemes.scheme import Scheme, Step

Observable = Callable[[Any, Any], ufl.Form]


class Engine:
    """All that does not depend on the step length. Collective on the mesh's communicator.

    Args:
        problem: The problem.
        scheme: The scheme; by default the paper's.
        backend: "auto", "ensemble" or "dolfinx".
        petsc_options: The user's.
        resources: The memory and the samples to plan for.
        steps: The most steps that it will run.
        lanes: The batch width, if it must match another engine's.

    Attributes:
        fallback: Why "auto" did not take the ensemble backend, or None.
        forms: Those of the first step, and of the others.
        inputs: The symbols that the assemblers of loads take a batch for.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme | None,
        backend: str,
        petsc_options: Mapping[str, Any] | None,
        resources: Resources,
        steps: int,
        lanes: int | None = None,
    ) -> None:
        if not isinstance(scheme, Scheme | None):
            raise TypeError(f"scheme must be a scheme such as sewave.FengLiVo(), got {scheme!r}")
        one_of("backend", backend, ("auto", "ensemble", "dolfinx"))
        options = checked_options(petsc_options)
        problem._check()
        if problem.mesh.comm.size > 1:  # petsc4py defers the destruction of parallel objects
            PETSc.garbage_cleanup(problem.mesh.comm)
            PETSc.garbage_cleanup(comm_of(problem.mesh))
        self.problem, self.scheme = problem, FengLiVo() if scheme is None else scheme
        self.symbols = s = Step(problem)
        self.forms = [StepForms(s, self.scheme.step(s))] * 2
        if type(self.scheme).first_step is not Scheme.first_step:
            self.forms[0] = StepForms(s, self.scheme.first_step(s))
        self.inputs = [s.u[0], s.v[0], s.u[-1], s.v[-1], s.dW, s.dZ, s.dY, *s._projections.values()]
        width, direct = choose(problem, resources, steps, lanes)
        self.operators = Operators(problem)
        self.layout = self.operators.layout

        self.fallback = None
        if backend != "dolfinx":
            try:
                times = [problem._time, s.tau]
                self._build(EnsembleBackend(self.operators, width, direct, options, times))
            except REFUSALS as refusal:
                if backend == "ensemble":
                    raise ValueError(f"the ensemble backend cannot run this: {refusal}") from None
                self.fallback = str(refusal)
        if backend == "dolfinx" or self.fallback:
            self._build(PlainBackend(self.operators, lanes or 1, direct, options))
        self.lanes = self.backend.lanes
        self.initial = InitialData("u0", self.backend), InitialData("v0", self.backend)

    def _build(self, backend: PlainBackend) -> None:
        self.backend, s = backend, self.symbols

        def assembler(*forms: ufl.Form) -> Assembler | None:
            return None if all(map(is_zero, forms)) else backend.assembler(forms, self.inputs)

        drift = self.operators.drift
        self.drift = None if is_zero(drift) else backend.assembler([drift], [s.u[0]])
        self.nonlinear = depends_on(drift, [s.u[0]])
        first, later = (forms.loads for forms in self.forms)
        self.loads = [assembler(*later)] * 2
        if not all(a.equals(b) for a, b in zip(first, later, strict=True)):
            self.loads[0] = assembler(*first)
        used = functools.partial(depends_on, sum(first + later, ufl.Form([])))
        self.uses_dY = used([s.dY])
        self.projections = [
            assembler(s.load(f)) if used([p]) else None for f, p in s._projections.items()
        ]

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
            check_data(name, form, self.problem.mesh, self.inputs)
        return form

    def observer(self, form: ufl.Form) -> Callable[[Array, Array], Array]:
        """Return a function of the batches u and v that gives the functional in each lane."""
        assemble = self.backend.observer(form, self.inputs[:2])
        return lambda u, v: assemble([u, v])[0]

    def receivers(self, points: Any) -> Callable[[Array], Array]:
        """Return a function of a batch that gives its values, of shape (points, d, lanes)."""
        matrix, layout = point_matrix(self.problem.space, points, "receivers"), self.layout
        lanes = self.lanes
        return lambda batch: layout.total(
            matrix @ layout.ghosted(batch).reshape(-1, layout.components * lanes)
        ).reshape(-1, layout.components, lanes)
