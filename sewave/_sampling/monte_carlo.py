"""Plain Monte Carlo."""

import os
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import integer
from sewave._base.cores import sharing_cores
from sewave._base.parallel import together
from sewave._model.problem import Problem, equation_of
from sewave._sampling.collector import Collector
from sewave._sampling.estimate import Estimate
from sewave._sampling.outputs import Output, Outputs
from sewave._sampling.quantities import Quantities
from sewave._sampling.recorder import Recorder
from sewave._sampling.sampler import Paths, Progress, Sampler
from sewave._sampling.statistics import FieldMoments, ObservableMeans, ReceiverTraces
from sewave._sampling.tails import warn_of_carried
from sewave._schemes.scheme import Scheme
from sewave._stepping.engine import Engine, Observable
from sewave._stepping.stepper import Stepper


@sharing_cores()
def monte_carlo(
    problem: Problem,
    T: float,
    steps: int,
    samples: int,
    seed: int = 0,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    scheme: Scheme | None = None,
    backend: str = "auto",
    observables: Mapping[str, Observable] | None = None,
    moments: Sequence[int] = (),
    receivers: ArrayLike | None = None,
    quantities: Quantities | None = None,
    outputs: Mapping[str, Output] | None = None,
    kept_traces: int = 1000,
    field_times: Sequence[float] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    ranks_per_sample: int = 1,
    petsc_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
    precision: str = "double",
) -> Estimate:
    """Estimate means, with standard errors. All ranks of `comm` call it and get the result.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 8)
        >>> material = sewave.Material(lam=0.0, shear=1.0)
        >>> rod = sewave.Problem(mesh, material, scalar=True, diffusion=lambda u, t: 1.0)
        >>> top = {"top": lambda run: run.traces.max()}
        >>> estimate = sewave.monte_carlo(rod, 1.0, 20, 100, receivers=[[0.5]], outputs=top)
        >>> estimate.mean["energy"].shape, estimate.outputs["top"].shape
        ((21,), (100,))

    Sample i runs on `BrownianPath.draw(T, steps, seed, i, problem.modes)`.

    Args:
        problem: The problem, with its mesh on MPI.COMM_SELF unless `ranks_per_sample` is set.
        T: The final time.
        steps: The number of equal steps.
        samples: The number of samples.
        seed: The seed of the paths.
        comm: The ranks that share the samples.
        scheme: By default `FengLiVo()`, or on a modal basis `Exponential()`.
        backend: "ensemble", "dolfinx", or "auto" for the first wherever it applies.
        observables: By name, functions of (u, v) that return a scalar UFL form.
        moments: Powers p of the paper's energy to estimate as "J^p".
        receivers: Points, of shape (points, d), at which to record the displacement.
        quantities: By name, functions of (u, v, a) that return UFL of any shape, where a is the
            absolute acceleration. Each is recorded at the receivers and as a field. One may also
            be a `Reaction`.
        outputs: By name, functions of one sample that return a number or an array. The sample has
            `.times`, `.traces`, `.quantities` and `.observables`. All samples' values are kept.
        kept_traces: How many samples' whole traces to keep, for quantiles and spectra.
        field_times: Times besides T at which to keep the statistics of fields.
        checkpoint: A folder to save finished samples in, and to resume from.
        ranks_per_sample: The ranks that each copy of the mesh is spread over; see `split_ranks`.
        petsc_options: "snes_" options for the nonlinear solver; others for the linear ones.
        progress: True or False for a bar or none; by default one appears in a terminal or notebook.
            A function is called on the first rank as `progress(done, samples)`.
        precision: "single" steps spectral elements in floats, at about twice the speed. The
            statistics are summed in double precision either way.

    Warns:
        RuntimeWarning: If a few samples carry an estimate, whose standard error is then too small.

    Raises:
        SolverError: On every rank, if a step of any sample diverges or gives NaN.
        ValueError: On every rank, if an output raises, is NaN or changes its shape.
    """
    sampler = Sampler(comm, ranks_per_sample, progress)
    with together(comm):
        equation = equation_of(sampler.admit(problem))
        paths = Paths(T, steps, seed, equation.modes)
        samples = integer("samples", samples)
    sampler.agree(samples=samples, **vars(paths))
    sampler.share_bases(equation)
    with together(comm):
        resources = sampler.resources(samples)
        engine = Engine(equation, scheme, backend, petsc_options, resources, steps, None, precision)
        stepper = Stepper(engine, T, steps)
        recorder = Recorder(engine, receivers, quantities, observables, moments)
        layout, times = engine.layout, stepper.times
        statistics = [
            ObservableMeans(recorder),
            ReceiverTraces(recorder, layout, times, paths.seed, receivers, kept_traces),
            FieldMoments(recorder, layout, times, field_times),
            Outputs(outputs, times, recorder.names, layout.comm, stored=checkpoint is not None),
        ]
        collector = Collector(stepper, paths, recorder, statistics)
        collector.check_memory(samples, resources.memory)
    store = sampler.open(checkpoint, collector.identity)
    tally = sampler.run(
        collector.batch, engine.lanes, np.arange(samples), store, ticks=paths.steps + 1
    )
    if stepper.watch and (needed := tally.moments.get("steps needed")):  # on any rank, or stored
        stepper.watch.warn(round(needed.mean[0]))
    carried = collector.carried(tally)
    warn_of_carried(carried, comm)
    return collector.estimate(tally, carried)
