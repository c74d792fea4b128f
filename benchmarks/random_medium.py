"""An implicit scheme in a random medium: `monte_carlo` beside a user's loop over Problems.

python benchmarks/random_medium.py [--cells 24] [--steps 50]
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from common import timed
from dolfinx import fem, mesh

import sewave
from sewave._base.native import toolchain
from sewave._noise.path import FIELDS, random_stream

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=24)
parser.add_argument("--steps", type=int, default=50)
parser.add_argument("--samples", type=int, default=16)
parser.add_argument("--rounds", type=int, default=3)
args = parser.parse_args()

square = mesh.create_unit_square(MPI.COMM_SELF, args.cells, args.cells)
field = sewave.RandomField(square, sewave.Matern(0.1, nu=0.5))
options = {"scheme": sewave.Trapezoid(), "receivers": [[0.7, 0.6]]}


def problem_of(logarithm: fem.Function) -> sewave.Problem:
    material = sewave.Material(1.0, ufl.exp(0.2 * logarithm), 1.0)
    return sewave.Problem(square, material, drift=lambda u, t: [0, ufl.sin(5 * t)])


def together(samples: int = args.samples) -> np.ndarray:
    return sewave.monte_carlo(problem_of(field), 1, args.steps, samples, **options).traces.mean


# The loop is given the same media ready drawn, and reuses one Function.
fixed = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
sampler = field.sampler(fixed.function_space)
media = [sampler(random_stream(0, index, FIELDS, 0)) for index in range(args.samples)]


def loop(samples: int = args.samples) -> np.ndarray:
    path, traces = sewave.BrownianPath.draw(1, args.steps), []
    for medium in media[:samples]:
        fixed.x.array[:] = medium
        traces.append(sewave.solve(problem_of(fixed), path, **options).traces)
    return np.mean(traces, axis=0)


together(1), loop(1)  # fills the compile cache
seconds = []
for _ in range(args.rounds):
    (ours, a), (theirs, b) = timed(together), timed(loop)
    seconds.append([a, b])
gap = abs(ours - theirs).max() / abs(theirs).max()
assert gap < 1e-8, "the loop gives another answer"
ratios = [b / a for a, b in seconds]
own, users = 1e3 * np.median(seconds, axis=0) / args.samples
print(f"{2 * len(media[0]):,} unknowns, {args.steps} steps, vectors of {toolchain().width} doubles")
print(
    f"ms a sample: monte_carlo {own:.1f}, loop {users:.1f}; {np.median(ratios):.2f}x "
    f"({min(ratios):.2f} to {max(ratios):.2f}); the means differ by {gap:.0e}"
)
