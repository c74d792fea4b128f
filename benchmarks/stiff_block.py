"""A step on a steel block against one solve with MUMPS's Cholesky factors of the same matrix.

python benchmarks/stiff_block.py [--cells 22 36 46 58 74] [--samples 32 8 1]

The block is 1 x 0.25 x 0.12 m, clamped at one end and shaken by white noise, with P2 tetrahedra
and `Trapezoid` at tau = 4e-4. Each size runs in its own process, for the sake of its peak memory.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
from common import timed
from petsc4py import PETSc

import sewave

TAU, STEPS = 4e-4, 200
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, nargs="+", default=[22, 36, 46, 58, 74])
parser.add_argument("--samples", type=int, nargs="+", default=[32, 8, 1])
args = parser.parse_args()


class Enough(Exception):
    """Ends a run of `STEPS` steps once a few are timed."""


def block(cells: int) -> sewave.Problem:
    corner = np.array([1, 0.25, 0.12])
    counts = np.rint(cells * corner).astype(int).tolist()
    mesh = dolfinx.mesh.create_box(MPI.COMM_SELF, [0 * corner, corner], counts)
    domain = sewave.Domain(mesh, boundaries={"end": lambda x: x[0] < 1e-9})
    steel = sewave.Material.from_young(210e9, 0.3, 7850.0)
    return sewave.Problem(
        domain, steel, degree=2, clamped="end", diffusion=lambda u, t: [0, 0, 1e4]
    )


def mumps(problem: sewave.Problem) -> Callable[[], float]:
    """Factor the step's matrix, and return a function that times a solve."""
    form = dolfinx.fem.form(problem.mass + TAU**2 / 4 * problem.stiffness)
    matrix = dolfinx.fem.petsc.assemble_matrix(form, bcs=problem.bcs)
    matrix.assemble()
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    x, b = matrix.createVecs()
    b.setRandom()
    ksp.solve(b, x)
    return lambda: timed(lambda: ksp.solve(b, x))[1]


def step(problem: sewave.Problem, samples: int) -> tuple[float, float, str]:
    """Return the seconds of set-up, those of a step for each sample, and the solver."""
    from sewave._stepping.stepper import Stepper  # a whole run would take too long at full size

    run, marks, names = Stepper.run, [time.process_time()], []

    def watched(self: Stepper, *arguments: object) -> object:
        names.append(self.engine.solver)
        for state in run(self, *arguments):
            marks.append(time.process_time())
            if len(marks) == 9:
                raise Enough
            yield state

    Stepper.run, scheme = watched, sewave.Trapezoid()
    try:
        if samples == 1:
            sewave.solve(problem, sewave.BrownianPath.draw(TAU * STEPS, STEPS), scheme)
        else:
            sewave.monte_carlo(problem, TAU * STEPS, STEPS, samples, scheme=scheme)
    except Enough:
        pass
    Stepper.run = run
    return marks[2] - marks[0], float(np.median(np.diff(marks[2:]))) / samples, names[0]


if len(args.cells) > 1:
    for cells in args.cells:
        command = [sys.executable, __file__, "--cells", str(cells), "--samples"]
        subprocess.run([*command, *map(str, args.samples)], check=True)
    sys.exit()

problem = block(*args.cells)
steps = {samples: step(problem, samples) for samples in args.samples}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
solve = mumps(problem)
baseline = np.median([solve() for _ in range(5)])
unknowns = 3 * problem.space.dofmap.index_map.size_global
print(f"{unknowns:,} unknowns: a MUMPS solve takes {1e3 * baseline:.1f} ms; peak {peak:.2f} GB")
for samples, (setup, seconds, solver) in steps.items():
    print(
        f"  {samples:3} at once, {solver:9}{1e3 * seconds:8.2f} ms a sample and step, "
        f"{seconds / baseline:.2f} solves; set-up {setup:.1f} s",
        flush=True,
    )
