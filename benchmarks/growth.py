"""How time and peak memory grow with the samples, or with the unknowns of a 3D problem.

python benchmarks/growth.py samples
python benchmarks/growth.py unknowns [--stiffness 1e4]
"""

import argparse
import resource
import subprocess
import sys

import numpy as np
from common import test_2, timed

import sewave

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("what", choices=["samples", "unknowns"])
parser.add_argument("--stiffness", type=float, default=1.0, help="a factor on both moduli")
parser.add_argument("--size", type=int, help="measure this size alone, in this process")
args = parser.parse_args()

if args.size:
    if args.what == "samples":
        problem, steps, samples = test_2(16), 16, args.size
    else:
        problem, steps, samples = test_2(args.size, dim=3, stiffness=args.stiffness), 10, 2
    _, seconds = timed(lambda: sewave.monte_carlo(problem, steps / 64, steps, samples))
    unknowns = problem.space.dofmap.index_map.size_global * problem.mesh.geometry.dim
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(samples if args.what == "samples" else unknowns, seconds, peak)
    sys.exit()

rows = []
for size in (1000, 1000, 10_000) if args.what == "samples" else (25, 25, 55):  # the first compiles
    printed = subprocess.check_output([sys.executable, *sys.argv, "--size", str(size)], text=True)
    rows.append(np.array(printed.split(), dtype=float))
for count, seconds, peak in rows[1:]:
    print(f"{count:9,.0f} {args.what}: {seconds:7.1f} s of CPU, peak {peak:.3f} GB")
count, seconds, peak = rows[2] / rows[1]
print(f"peak memory {peak:.2f}x; for each, time {seconds / count:.2f}x, memory {peak / count:.2f}x")
