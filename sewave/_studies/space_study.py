"""Strong convergence in space."""

import os
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np

from sewave._backends.engine import Engine
from sewave._backends.stepper import Stepper
from sewave._base.checks import Array, integer
from sewave._base.cores import sharing_cores
from sewave._base.parallel import together
from sewave._mesh.points import cell_geometry, point_matrix
from sewave._model.problem import Problem, equation_of
from sewave._sampling.digest import Description
from sewave._sampling.identity import Identity
from sewave._sampling.sampler import Paths, Progress, Sampler
from sewave._sampling.tally import Tally
from sewave._schemes.scheme import Scheme
from sewave._studies.errors import Convergence, convergence, squared_norms, tally_of


@sharing_cores()
def space_convergence(
    problems: Sequence[Problem],
    T: float,
    steps: int,
    samples: int,
    seed: int = 0,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    scheme: Scheme | None = None,
    backend: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Convergence:
    """Measure the error of each mesh against the next, on the same paths and steps.

    The coarser solution is interpolated on the finer mesh, which is exact if the meshes nest, and
    the difference is measured there. h is the largest extent of a cell along an axis. All ranks of
    `comm` call it and get the result. Other arguments are as for `monte_carlo`.

    Args:
        problems: One equation on finer and finer meshes, each on MPI.COMM_SELF. The last serves
            only as a reference.
    """
    sampler = Sampler(comm, 1, progress)
    with together(comm):
        if not isinstance(problems, Sequence) or len(problems) < 2:
            raise ValueError("problems must be a list of at least two Problems, coarsest first")
        if len(modes := {sampler.admit(problem).modes for problem in problems}) > 1:
            raise ValueError(f"the problems must have one number of modes, got {sorted(modes)}")
        paths, samples = Paths(T, steps, seed, modes.pop()), integer("samples", samples)
        sizes = [
            float(np.ptp(cell_geometry(p.mesh, slice(None))[1], axis=1).max()) for p in problems
        ]
        if any(fine >= coarse for coarse, fine in pairwise(sizes)):
            raise ValueError(f"each mesh must be finer than the one before, but h is {sizes}")
    sampler.agree(samples=samples, **vars(paths))
    with together(comm):
        transfers = [_transfer(coarse, fine) for coarse, fine in pairwise(problems)]
        settings = (scheme, backend, petsc_options, sampler.resources(samples, engines=2), steps)
        *coarser, last = map(equation_of, problems)
        finest = Engine(last, *settings)
        engines = [*(Engine(equation, *settings, finest.lanes) for equation in coarser), finest]
        steppers = [Stepper(engine, T, steps) for engine in engines]

    def identity(kind: type[Identity]) -> Description:
        levels = [kind(s).of_run("space_convergence", paths.seed) for s in steppers]
        shared = {name: levels[0][name] for name in ("kind of run", "scheme", "T", "steps", "seed")}
        return {
            name: [level.get(name) for level in levels] for one in levels for name in one
        } | shared

    def batch(indices: np.ndarray, tick: Callable[[], object]) -> Tally:
        drawn = paths.draw(indices, finest.lanes)
        squares: list[list[Any]] = [[] for _ in transfers]
        for states in zip(*(stepper.run(drawn, paths.code()) for stepper in steppers), strict=True):
            for k, transfer in enumerate(transfers):
                coarse, fine = states[k : k + 2]
                du, dv = fine.u - transfer(coarse.u), fine.v - transfer(coarse.v)
                squares[k].append(squared_norms(engines[k + 1], du, dv))
            tick()
        return tally_of(indices, squares)

    tally = sampler.run(batch, finest.lanes, np.arange(samples), sampler.open(checkpoint, identity))
    return convergence(tally, "h", sizes[:-1], [steps + 1] * len(transfers), paths.seed, finest)


def _transfer(coarse: Problem, fine: Problem) -> Callable[[Array], Array]:
    """Return the interpolation of a batch from the coarse space into the fine one."""
    nodes = fine.space.tabulate_dof_coordinates()
    matrix = point_matrix(coarse.space, nodes, "the finer mesh must lie within the coarser")
    return lambda batch: (matrix @ batch.reshape(matrix.shape[1], -1)).reshape(-1, batch.shape[1])
