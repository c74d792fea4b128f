"""What a RandomSignal costs beside white noise, and how its cost and memory grow.

python benchmarks/signals.py [--cells 30] [--steps 2000]
"""

import argparse
import tracemalloc

from mpi4py import MPI

import numpy as np
from common import timed
from dolfinx import mesh

import sewave
from sewave._base.native import toolchain

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=30, help="along the cantilever")
parser.add_argument("--steps", type=int, default=2000, help="each of 0.05 ms")
parser.add_argument("--samples", type=int, default=64)
parser.add_argument("--rounds", type=int, default=5)
args = parser.parse_args()

cells = [args.cells, max(1, args.cells // 15)]
strip = mesh.create_rectangle(
    MPI.COMM_SELF, [[0, 0], [0.15, 0.006]], cells, mesh.CellType.quadrilateral
)
domain = sewave.Domain(strip, boundaries={"root": lambda x: np.isclose(x[0], 0)})
material = sewave.Material.from_young(E=70e9, nu=0.33, density=2700, rayleigh=(47.5, 4e-6))
signal = sewave.RandomSignal([(20, 1.0), (80, 4.0), (350, 4.0), (2000, 0.7)])
white, coloured = (
    sewave.Problem(domain, material, degree=2, clamped="root", **load)
    for load in ({"diffusion": lambda u, t: [0, 2700]}, {"drift": lambda u, t: [0, signal(t)]})
)


def run(problem: sewave.Problem, steps: int = args.steps, samples: int = args.samples) -> None:
    options = {"scheme": sewave.Trapezoid(), "receivers": [[0.15, 0.003]], "kept_traces": 1}
    sewave.monte_carlo(problem, 5e-5 * steps, steps, samples, **options)


for problem in white, coloured:
    run(problem, steps=2)  # fills the compile cache
seconds = np.array(
    [[timed(lambda p=p: run(p))[1] for p in (white, coloured)] for _ in range(args.rounds)]
)
ratios = seconds[:, 1] / seconds[:, 0]
unknowns = 2 * white.space.dofmap.index_map.size_global
print(f"{unknowns:,} unknowns, {args.steps:,} steps, vectors of {toolchain().width} doubles")
print(
    f"RandomSignal / white noise: {np.median(ratios):.2f} ({ratios.min():.2f} to "
    f"{ratios.max():.2f}); white noise takes {1e3 * np.median(seconds[:, 0]) / args.samples:.1f} "
    "ms a sample"
)

generators = [np.random.default_rng(k) for k in range(16)]
for steps in 10**3, 10**4, 10**5, 10**6:
    _, cost = timed(lambda steps=steps: signal.draw(generators, 5e-5 * np.arange(steps)))
    print(f"drawing {steps:9,} steps: {1e9 * cost / steps / 16:5.0f} ns a step and sample")

for samples in 256, 2048:
    tracemalloc.start()
    run(coloured, 20, samples)
    print(
        f"{samples:4} samples: at most {tracemalloc.get_traced_memory()[1] / 1e6:.2f} MB in arrays"
    )
    tracemalloc.stop()
