"""Strong convergence in time."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from sewave._base.checks import Array, integer, one_of
from sewave._base.cores import sharing_cores
from sewave._base.parallel import together
from sewave._model.problem import Problem, equation_of
from sewave._results.settings import Settings
from sewave._sampling.digest import Description
from sewave._sampling.identity import Identity
from sewave._sampling.sampler import Paths, Progress, Sampler
from sewave._sampling.tally import Tally
from sewave._schemes.scheme import Scheme
from sewave._stepping.engine import Engine
from sewave._stepping.stepper import Stepper
from sewave._studies.errors import Convergence, warn_of_doubts
from sewave._studies.measure import Observables, Observer, convergence, squared_norms, tally_of


@sharing_cores()
def time_convergence(
    problem: Problem,
    T: float,
    steps: Sequence[int],
    reference_steps: int,
    samples: int,
    seed: int = 0,
    *,
    at: str = "max",
    observables: Observables = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    scheme: Scheme | None = None,
    reference_scheme: Scheme | None = None,
    backend: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    ranks_per_sample: int = 1,
    petsc_options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Convergence:
    """Measure a scheme's errors against a run with finer steps on the same paths.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
        >>> material = sewave.Material(lam=0.0, shear=1.0)
        >>> rod = sewave.Problem(mesh, material, scalar=True, diffusion=lambda u, t: 1.0)
        >>> study = sewave.time_convergence(rod, 1.0, [32, 64], 512, 50, scheme=sewave.Trapezoid())
        >>> round(study.fitted["u_l2"])
        2

    All ranks of `comm` call it and get the result. Other arguments are as for `monte_carlo`.

    Args:
        steps: The numbers of steps to measure. Each must divide `reference_steps`.
        reference_steps: The steps of the reference, on whose grid the paths are drawn.
        reference_scheme: The scheme of the reference; by default `scheme`.
        at: "max" takes each error's largest value over the steps, and "end" its value at T.
        observables: By name, functions of (u, v) that return a scalar UFL form. The result has
            their weak errors, those of their means.
    """
    sampler = Sampler(comm, ranks_per_sample, progress)
    with together(comm):
        finest = integer("reference_steps", reference_steps)
        equation = equation_of(sampler.admit(problem))
        paths = Paths(T, finest, seed, equation.modes)
        samples, counts = integer("samples", samples), _nested(steps, finest, reference_scheme)
        one_of("at", at, ("max", "end"))
    sampler.agree(samples=samples, levels=counts, at=at, **vars(paths))
    sampler.share_bases(equation)
    with together(comm):
        resources = sampler.resources(samples, engines=2)
        engine = other = Engine(equation, scheme, backend, petsc_options, resources, finest)
        if reference_scheme is not None:
            other = Engine(
                equation, reference_scheme, backend, petsc_options, resources, finest, engine.lanes
            )
        reference, levels = Stepper(other, T, finest), [Stepper(engine, T, n) for n in counts]
        observe = Observer(engine, observables)
        observe_reference = observe if other is engine else Observer(other, observables)

    def identity(kind: type[Identity]) -> Description:
        describe = kind(levels[-1])
        return describe.of_run("time_convergence", paths.seed) | {
            "steps": counts,
            "reference_steps": finest,
            **kind(reference).of_reference(levels),
            **observe.identity(describe),
        }

    def batch(indices: np.ndarray, tick: Callable[[], object]) -> Tally:
        fine, factors = paths.draw(indices, engine.lanes), [finest // n for n in counts]
        runs = [level.run(fine.coarsen(k)) for level, k in zip(levels, factors, strict=True)]
        squares: list[list[list[Array]]] = [[] for _ in levels]
        observed: list[list[Array]] = [[] for _ in levels]
        for step, state in enumerate(reference.run(fine)):
            due = [k for k, factor in enumerate(factors) if step % factor == 0]
            if due:
                exact = observe_reference(state)
            for k in due:
                coarse = next(runs[k])
                du, dv = (coarse.on_mesh(field) - state.on_mesh(field) for field in "uv")
                squares[k].append(squared_norms(engine, du, dv))
                observed[k].append(np.array([observe(coarse), exact]))
            tick()
        return tally_of(indices, squares, observed)

    store = sampler.open(checkpoint, identity)
    tally = sampler.run(batch, engine.lanes, np.arange(samples), store, ticks=finest + 1)
    sizes, times = [level.tau for level in levels], [n + 1 for n in counts]
    settings: Settings = dict(
        T=paths.T, reference_steps=finest, reference_scheme=repr(other.scheme)
    )
    result = convergence(
        tally, "tau", sizes, times, paths.seed, engine, at, observe.names, **settings
    )
    warn_of_doubts(result, comm)
    return result


def _nested(steps: Sequence[int], finest: int, reference_scheme: Scheme | None) -> list[int]:
    counts = sorted(integer("steps", n) for n in np.ravel(steps).tolist())
    if not counts or len(set(counts)) < len(counts):
        raise ValueError(f"steps must list different numbers of steps, got {steps!r}")
    for n in counts:
        if finest % n:
            raise ValueError(f"steps do not nest: {n} does not divide reference_steps = {finest}")
    if counts[-1] == finest and reference_scheme is None:
        raise ValueError(f"reference_steps must be more than the {finest} steps that it measures")
    return counts
