"""CPU time per sample and step: textbook DOLFINx, factored DOLFINx and sewave, in one run.

python benchmarks/speed.py [--cells 32] [--dim 2] [--degree 1]
"""

import argparse

import numpy as np
from baselines import Factored, Textbook
from common import test_2, timed

import sewave
from sewave._base.native import toolchain

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32)
parser.add_argument("--dim", type=int, default=2)
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--steps", type=int, default=64, help="each of length 1/64")
parser.add_argument("--samples", type=int, default=256, help="for sewave; the others run one")
parser.add_argument("--rounds", type=int, default=5)
args = parser.parse_args()

problem, T = test_2(args.cells, args.dim, args.degree), args.steps / 64
path = sewave.BrownianPath.draw(T, args.steps)
states = []
answer = sewave.solve(
    problem, path, callback=lambda n, t, u, v: states.append([u.x.array.copy(), v.x.array.copy()])
).u.x.array
textbook, factored = (way(problem, path.tau, states[0]) for way in (Textbook, Factored))
sewave.monte_carlo(problem, path.tau, 1, args.samples)  # fills the compile cache

# sewave's time includes its set-up and statistics. The others' includes neither.
seconds = []
for _ in range(args.rounds):
    (slow, a), (quick, b) = timed(lambda: textbook.run(path)), timed(lambda: factored.run(path))
    estimate, c = timed(lambda: sewave.monte_carlo(problem, T, args.steps, args.samples))
    seconds.append([a, b, c / args.samples])

print(
    f"{len(answer):,} unknowns, backend {estimate.backend}, {64 * toolchain().width}-bit vectors, "
    f"median of {args.rounds} rounds"
)
times, ratios = np.median(seconds, axis=0), np.array(seconds) / np.array(seconds)[:, 2:]
for k, (name, u) in enumerate([("textbook", slow), ("factored", quick), ("sewave", answer)]):
    gap = abs(u - answer).max() / abs(answer).max()
    assert gap < 1e-6, f"{name} gives another answer"
    print(
        f"{name:9}{1e6 * times[k] / args.steps:11.1f} us {np.median(ratios[:, k]):7.1f}x "
        f"({ratios[:, k].min():.1f} to {ratios[:, k].max():.1f})   u differs by {gap:.0e}"
    )
