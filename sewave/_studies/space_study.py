"""Strong convergence in space."""

import os
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np

from sewave._base.checks import Array, integer, one_of
from sewave._base.cores import sharing_cores
from sewave._base.crew import on_useful_ranks
from sewave._base.parallel import together
from sewave._base.progress import Progress
from sewave._mesh.points import cell_geometry, point_matrix
from sewave._model.equation import Equation
from sewave._model.problem import Problem, equation_of
from sewave._sampling.digest import Description
from sewave._sampling.identity import Identity
from sewave._sampling.sampler import Paths, Sampler
from sewave._sampling.tally import Tally
from sewave._schemes.scheme import Scheme
from sewave._stepping.engine import Engine
from sewave._stepping.stepper import Stepper
from sewave._studies.errors import Convergence, warn_of_doubts
from sewave._studies.measure import Observables, Observer, convergence, squared_norms, tally_of

_SHARED = ("kind of run", "scheme", "T", "steps", "seed")  # what all meshes have in common


@sharing_cores()
def space_convergence(
    problems: Sequence[Problem],
    T: float,
    steps: int,
    samples: int,
    seed: int = 0,
    *,
    reference: str = "next",
    at: str = "max",
    observables: Observables = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    scheme: Scheme | None = None,
    backend: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    petsc_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
) -> Convergence:
    """Measure the error of each mesh against a finer one, on the same paths and steps.

    Example:
        >>> meshes = [dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, n) for n in (8, 16, 32)]
        >>> material = sewave.Material(lam=0.0, shear=1.0)
        >>> terms = dict(scalar=True, diffusion=lambda u, t: u, v0=lambda x: np.sin(np.pi * x[0]))
        >>> rods = [sewave.Problem(mesh, material, **terms) for mesh in meshes]
        >>> study = sewave.space_convergence(rods, 0.5, 50, 20, at="end")
        >>> round(study.fitted["u_h1"])
        1

    The coarser solution is interpolated on the finer mesh, which is exact if the meshes nest, and
    the difference is measured there. h is the largest extent of a cell along an axis; an axis that
    is not refined, as across a thin strip, does not count. All ranks of `comm` call it and get the
    result. Other arguments are as for `monte_carlo`.

    Args:
        problems: One equation on finer and finer meshes, each on MPI.COMM_SELF. The last serves
            only as a reference.
        reference: "next" measures each mesh against the next, and "finest" all against the last.
            The second is nearer the true error on coarse meshes, but overstates the last orders.
        at: "max" takes each error's largest value over the steps, and "end" its value at T.
        observables: By name, functions of (u, v) that return a scalar UFL form. The result has
            their weak errors, those of their means.

    Warns:
        UserWarning: If an error is largest at the first step, where it is that of the initial data.
    """
    everyone = Sampler(comm, 1, progress)
    with together(comm):
        if not isinstance(problems, Sequence) or len(problems) < 2:
            raise ValueError("problems must be a list of at least two Problems, coarsest first")
        equations = [equation_of(everyone.admit(problem)) for problem in problems]
        for name, what in (("modes", "modes"), ("components", "components"), ("dim", "dimensions")):
            if len(found := {getattr(equation, name) for equation in equations}) > 1:
                raise ValueError(
                    f"the problems must have one number of {what}, got {sorted(found)}"
                )
        paths, samples = Paths(T, steps, seed, equations[0].modes), integer("samples", samples)
        sizes, last = _sizes(equations), len(equations) - 1
        one_of("reference", reference, ("next", "finest"))
        one_of("at", at, ("max", "end"))
        pairs = [(k, k + 1 if reference == "next" else last) for k in range(last)]
    everyone.agree(
        samples=samples, reference=reference, at=at, meshes=len(equations), **vars(paths)
    )

    def study(crew: MPI.Comm) -> Convergence:
        sampler = everyone if crew == comm else Sampler(crew, 1, progress)
        sampler.admit(problems[-1])
        sampler.share_bases(*equations)
        with together(crew):
            resources = sampler.resources(samples, engines=2)
            settings = (scheme, backend, petsc_options, resources, steps)
            finest = Engine(equations[-1], *settings)
            engines = [
                *(Engine(coarse, *settings, finest.lanes) for coarse in equations[:-1]),
                finest,
            ]
            steppers = [Stepper(engine, T, steps) for engine in engines]
            observers = [Observer(engine, observables) for engine in engines]
            ladder = _Ladder(steppers, observers, pairs, paths)
        store = sampler.open(checkpoint, ladder.identity)
        tally = sampler.run(ladder.batch, finest.lanes, np.arange(samples), store, ticks=steps + 1)
        times = [paths.steps + 1] * last
        return convergence(
            tally,
            "h",
            sizes[:-1],
            times,
            paths.seed,
            finest,
            at,
            observers[-1].names,
            T=paths.T,
            steps=paths.steps,
            reference=reference,
        )

    result = on_useful_ranks(comm, samples, study)
    warn_of_doubts(result, comm)
    return result


class _Ladder:
    """The meshes of a study, which step side by side.

    Args:
        steppers: One for each mesh.
        observers: Likewise.
        pairs: The position of each mesh that is measured, and that of its reference.
        paths: The samples' paths.
    """

    def __init__(
        self,
        steppers: list[Stepper],
        observers: list[Observer],
        pairs: list[tuple[int, int]],
        paths: Paths,
    ) -> None:
        self._steppers, self._pairs, self._paths = steppers, pairs, paths
        self._observers = observers
        equations = [stepper.engine.equation for stepper in steppers]
        self._transfers = [_transfer(equations[coarse], equations[fine]) for coarse, fine in pairs]

    def identity(self, kind: type[Identity]) -> Description:
        levels = []
        for stepper, observer in zip(self._steppers, self._observers, strict=True):
            describe = kind(stepper)
            run = describe.of_run("space_convergence", self._paths.seed)
            levels.append(run | observer.identity(describe))
        names = dict.fromkeys(name for level in levels for name in level)
        identity: Description = {name: [level.get(name) for level in levels] for name in names}
        if any(fine > coarse + 1 for coarse, fine in self._pairs):
            identity["reference"] = "finest"
        return identity | {name: levels[0][name] for name in _SHARED}

    def batch(self, indices: np.ndarray, tick: Callable[[], object]) -> Tally:
        drawn = self._paths.draw(indices, self._steppers[-1].engine.lanes)
        runs = [stepper.run(drawn) for stepper in self._steppers]
        squares: list[list[list[Array]]] = [[] for _ in self._pairs]
        observed: list[list[Array]] = [[] for _ in self._pairs]
        for states in zip(*runs, strict=True):
            values = [observe(s) for observe, s in zip(self._observers, states, strict=True)]
            for (k, reference), transfer in zip(self._pairs, self._transfers, strict=True):
                coarse, fine = states[k], states[reference]
                du, dv = (transfer(coarse.on_mesh(field)) for field in "uv")
                du -= fine.on_mesh("u")
                dv -= fine.on_mesh("v")
                squares[k].append(squared_norms(self._steppers[reference].engine, du, dv))
                observed[k].append(np.array([values[k], values[reference]]))
            tick()
        return tally_of(indices, squares, observed)


def _sizes(equations: Sequence[Equation]) -> list[float]:
    """Return h for each mesh, and refuse meshes that do not get finer."""
    cells = (cell_geometry(equation.mesh, slice(None))[1] for equation in equations)
    extents = np.array([np.ptp(nodes, axis=1).max(axis=0) for nodes in cells])  # meshes, axes

    def shrink(lengths: Array) -> np.ndarray:
        return (lengths[1:] < (1 - 1e-6) * lengths[:-1]).all(axis=0)

    sizes = extents.max(axis=1)
    if shrink(sizes):
        return sizes.tolist()
    if (refined := shrink(extents)).any():
        return extents[:, refined].max(axis=1).tolist()
    raise ValueError(f"each mesh must be finer than the one before, but h is {sizes.tolist()}")


def _transfer(coarse: Equation, fine: Equation) -> Callable[[Array], Array]:
    """Return the interpolation of a batch from the coarse space into the fine one."""
    nodes = fine.space.tabulate_dof_coordinates()
    matrix = point_matrix(coarse.space, nodes, "the finer mesh must lie within the coarser")
    matrix.eliminate_zeros()
    return lambda batch: (matrix @ batch.reshape(matrix.shape[1], -1)).reshape(-1, batch.shape[1])
