"""One sample on one path."""

import functools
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
from sewave._noise.batch import Batch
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
        backend: The backend that ran, "ensemble", "dolfinx" or "modal".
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
    path: BrownianPath | None = None,
    scheme: Scheme | None = None,
    backend: str = "auto",
    *,
    T: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    index: int | None = None,
    receivers: ArrayLike | None = None,
    quantities: Quantities | None = None,
    callback: Callable[[int, float, fem.Function, fem.Function], object] | None = None,
    petsc_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
    precision: str = "double",
) -> Solution:
    """Advance one sample. All ranks that hold the mesh call it and get the result.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 8)
        >>> material = sewave.Material(lam=0.0, shear=1.0)
        >>> rod = sewave.Problem(mesh, material, scalar=True, diffusion=lambda u, t: 1.0)
        >>> sewave.solve(rod, T=1.0, steps=100, receivers=[[0.5]]).traces.shape
        (101, 1, 1)

    Args:
        problem: The problem.
        path: The noise, which also sets T and the steps. Surplus modes are ignored.
        scheme: By default `FengLiVo()`, or on a modal basis `Exponential()`.
        backend: "ensemble", "dolfinx", or "auto" for the first wherever it applies.
        T: The final time, in place of a path.
        steps: The number of equal steps, likewise.
        seed: With `index`, which sample of `monte_carlo` that is. Both are 0 by default.
        index: See `seed`.
        receivers: Points, of shape (points, d), at which to record the displacement.
        quantities: By name, functions of (u, v, a) that return UFL of any shape, where a is the
            absolute acceleration. Each is recorded at the receivers. One may also be a `Reaction`.
        callback: Called as `callback(step, t, u, v)` at t = 0 and after each step. The two
            Functions are reused, and changing them does not change the run.
        petsc_options: "snes_" options for the nonlinear solver; others for the linear ones.
        progress: As for `monte_carlo`, counting steps.
        precision: As for `monte_carlo`.

    Raises:
        SolverError: If a step diverges or gives NaN.
    """
    equation = equation_of(problem)
    comm = comm_of(equation.mesh)
    path = _path(path, equation.modes, T, steps, seed, index)
    if not (callback is None or callable(callback)):
        raise TypeError("callback must be a function of (step, t, u, v)")
    if len(set(comm.allgather((path.T, path.steps, float(path.dW.sum()))))) > 1:
        raise ValueError("the ranks that share the mesh must pass the same path")
    resources = Resources(memory_per_rank(comm), samples=1)
    engine = Engine(
        equation, scheme, backend, petsc_options, resources, path.steps, None, precision
    )
    recorder = Recorder(engine, receivers, quantities)
    if recorder.quantities and receivers is None:
        raise ValueError("solve records quantities at receivers: pass receivers=points")
    stepper, layout = Stepper(engine, path.T, path.steps), engine.layout

    fields = new_function(equation.space, "u"), new_function(equation.space, "v")

    def visit(step: int, state: State) -> None:
        if step == 0 and equation.fields:
            state.values.assign(engine.operators.inputs.samplers, 0)
            pairs = zip(equation.fields, engine.equation.fields, strict=True)
            remember_sample(fields[0], {field.symbol: own.symbol for field, own in pairs})
        if callback or step == stepper.steps:
            show(state)
        if callback:
            with together(comm):
                callback(step, float(stepper.times[step]), *fields)
            if step == stepper.steps:  # the callback may have changed them
                show(state)

    def show(state: State) -> None:
        layout.assign(fields[0], state.on_mesh("u")[:, 0])
        layout.assign(fields[1], state.on_mesh("v")[:, 0])

    counting = functools.partial(counted, steps=path.steps, progress=progress, comm=comm)
    histories = recorder.run(stepper, Batch.of([path], path.modes), visit, counting)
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
        backend=engine.system.name,
        fallback=engine.fallback,
        solver=engine.solver,
        quantities=traces,
        seed=path.seed,
        index=path.index,
        settings=settings_of(equation, stepper),
    )


def _path(
    path: object,
    modes: int,
    T: float | None,
    steps: int | None,
    seed: int | None,
    index: int | None,
) -> BrownianPath:
    """Return the user's path, checked, or the one that the other arguments stand for."""
    if path is None:
        if T is None or steps is None:
            raise TypeError("solve needs T= and steps=, or a sewave.BrownianPath")
        return BrownianPath.draw(T, steps, seed or 0, index or 0, modes)
    if not isinstance(path, BrownianPath):
        raise TypeError(
            f"path must be a sewave.BrownianPath, got {type(path).__name__}: to give the final "
            "time, write solve(problem, T=..., steps=...)"
        )
    if (T, steps, seed, index) != (None,) * 4:
        raise TypeError("a path sets T, steps, seed and index: pass it or them, not both")
    if path.modes < modes:
        raise ValueError(
            f"the diffusion has {modes} modes but the path has only {path.modes}: "
            f"draw it with modes={modes}"
        )
    return path
