"""One sample on one path."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from dolfinx import fem
from numpy.typing import ArrayLike

from sewave._base import display
from sewave._base.checks import Array
from sewave._base.cores import sharing_cores
from sewave._base.errors import warn_of_input
from sewave._base.parallel import comm_of, together
from sewave._base.progress import Progress, counted
from sewave._mesh.spaces import new_function
from sewave._model.problem import Problem, equation_of
from sewave._model.stresses import remember_sample
from sewave._noise.path import BrownianPath
from sewave._results.result import Result
from sewave._results.settings import Settings, run_line, settings_of
from sewave._sampling.quantities import Quantities
from sewave._sampling.recorder import Recorder
from sewave._schemes.scheme import Scheme
from sewave._stepping.engine import Engine
from sewave._stepping.state import State
from sewave._stepping.stepper import Stepper
from sewave._systems.resources import Resources, memory_per_rank


@dataclass(frozen=True, eq=False)
class Solution(Result):
    """The result of `solve`.

    Attributes:
        u: The displacement at T.
        v: The velocity at T.
        times: The steps + 1 times.
        energy: Kinetic plus elastic energy at each time.
        traces: The displacement at the receivers, of shape (steps + 1, points, d), or None.
        backend: The backend that ran, "ensemble" or "dolfinx".
        fallback: Why "auto" did not take the ensemble backend, or None.
        solver: The linear solver of the steps.
        quantities: Each quantity at the receivers, of shape (steps + 1, points, *shape).
        seed: That of the path, or None.
        index: That of the path.
        settings: The elements, the scheme and the time grid.
    """

    u: fem.Function
    v: fem.Function
    times: Array
    energy: Array
    traces: Array | None
    backend: str
    fallback: str | None
    solver: str = ""
    quantities: dict[str, Array] = field(default_factory=dict)
    seed: int | None = None
    index: int = 0
    settings: Settings = field(default_factory=dict)

    def _summary(self) -> display.Summary:
        path = "a given path" if self.seed is None else f"sample {self.index} of seed {self.seed}"
        steps = display.counted(len(self.times) - 1, "step")
        traced = self.quantities if self.traces is None else {"u": self.traces, **self.quantities}
        rows = [[n, each.shape, f"{abs(each).max(initial=0):.5g}"] for n, each in traced.items()]
        return display.Summary(
            f"Solution: {path}, {steps} to T = {self.times[-1]:g}",
            [
                run_line(self.settings, self.backend, self.solver),
                f"energy {self.energy[0]:.5g} at the start, {self.energy[-1]:.5g} at T",
                display.Table(["at receivers", "shape", "largest absolute value"], rows),
            ],
        )


@sharing_cores()
def solve(
    problem: Problem,
    path: BrownianPath,
    scheme: Scheme | None = None,
    backend: str = "auto",
    *,
    receivers: ArrayLike | None = None,
    quantities: Quantities | None = None,
    callback: Callable[[int, float, fem.Function, fem.Function], object] | None = None,
    petsc_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Advance one sample along `path`. All ranks that hold the mesh call it and get the result.

    Args:
        problem: The problem.
        path: The noise, which also sets T and the steps. Surplus modes are ignored.
        scheme: By default `FengLiVo()`.
        backend: "ensemble", "dolfinx", or "auto" for the first wherever it applies.
        receivers: Points, of shape (points, d), at which to record the displacement.
        quantities: By name, functions of (u, v, a) that return UFL of any shape, where a is the
            absolute acceleration. Each is recorded at the receivers.
        callback: Called as `callback(step, t, u, v)` at t = 0 and after each step. The two
            Functions are reused, and changing them does not change the run.
        petsc_options: "snes_" options for the nonlinear solver; others for the linear ones.
        progress: As for `monte_carlo`, counting steps.

    Raises:
        SolverError: If a step diverges or gives NaN.
    """
    equation = equation_of(problem)
    comm = comm_of(equation.mesh)
    if not isinstance(path, BrownianPath):
        raise TypeError(f"path must be a sewave.BrownianPath, got {type(path).__name__}")
    if path.modes < equation.modes:
        raise ValueError(
            f"the diffusion has {equation.modes} modes but the path has only {path.modes}: "
            f"draw it with modes={equation.modes}"
        )
    if not (callback is None or callable(callback)):
        raise TypeError("callback must be a function of (step, t, u, v)")
    if len(set(comm.allgather((path.T, path.steps, float(path.dW.sum()))))) > 1:
        raise ValueError("the ranks that share the mesh must pass the same path")
    resources = Resources(memory_per_rank(comm), samples=1)
    engine = Engine(equation, scheme, backend, petsc_options, resources, path.steps)
    recorder = Recorder(engine, receivers, quantities)
    if recorder.quantities and receivers is None:
        raise ValueError("solve records quantities at receivers: pass receivers=points")
    stepper, layout = Stepper(engine, path.T, path.steps), engine.layout

    fields = new_function(equation.space, "u"), new_function(equation.space, "v")

    def visit(step: int, state: State) -> None:
        if step == 0 and equation.random_medium:
            engine.operators.inputs.assign(0)
            pairs = zip(equation.fields, engine.equation.fields, strict=True)
            remember_sample(fields[0], {field.symbol: own.symbol for field, own in pairs})
        if callback or step == path.steps:
            show(state)
        if callback:
            with together(comm):
                callback(step, float(stepper.times[step]), *fields)
            if step == path.steps:  # the callback may have changed them
                show(state)

    def show(state: State) -> None:
        layout.assign(fields[0], state.u[:, 0])
        layout.assign(fields[1], state.v[:, 0])

    histories = recorder.run(
        stepper, [path], "", visit, lambda states: counted(states, path.steps, progress, comm)
    )
    if callback and engine.snapshot.outdated():
        warn_of_input(
            "a Constant or Function of the problem changed during the run, which had copied them "
            "at its start and so ignored it. Write a load that changes as a function of t"
        )
    traces = {name: values[..., 0] for name, values in histories.traces.items()}
    return Solution(
        *fields,
        times=stepper.times,
        energy=histories.observables[0, :, 0],
        traces=traces.pop("u", None),
        backend=engine.backend.name,
        fallback=engine.fallback,
        solver=engine.solver,
        quantities=traces,
        seed=path.seed,
        index=path.index,
        settings=settings_of(equation, stepper),
    )
