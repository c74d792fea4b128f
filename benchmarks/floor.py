"""Where the time of Test 2 goes, and how far it is from a floor. This reaches into private code.

python benchmarks/floor.py [--cells 32]

The floor is the sines and cosines that the run needs, at the speed of a bare loop in cache, plus
the bytes that its triangular solves must move, at the speed of a bare read of as many.
"""

import argparse
import ctypes
import time
from collections import Counter
from typing import Any

import numpy as np
from common import test_2, timed

import sewave
from sewave._base.native import load, toolchain
from sewave._kernels.kernel import Kernel
from sewave._kernels.library import source
from sewave._linalg.algebra import Algebra
from sewave._linalg.cholesky import Cholesky
from sewave._mesh.layout import address, zeros
from sewave._systems.assembled import AssembledSystem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32)
cells = parser.parse_args().cells
SAMPLES, STEPS, LANES = 256, 64, 32
problem = test_2(cells)
sewave.monte_carlo(problem, 1 / 64, 1, SAMPLES)  # fills the compile cache
seconds: Counter[str] = Counter()
work: Counter[Any] = Counter()


def watch(owner: type, method: str, label: str) -> None:
    """Add the time of each call to `seconds`, and count the calls of each object in `work`."""
    original = getattr(owner, method)

    def wrapper(self: Any, *arguments: Any) -> Any:
        start = time.perf_counter()
        result = original(self, *arguments)
        seconds[label] += time.perf_counter() - start
        work[self] += 1
        return result

    setattr(owner, method, wrapper)


watch(Kernel, "__call__", "quadrature")
watch(Cholesky, "__call__", "triangular solves")
watch(AssembledSystem, "multiply", "matrix products")
watch(AssembledSystem, "combine", "sums and norms")
watch(AssembledSystem, "dots", "sums and norms")
watch(AssembledSystem, "gaps", "sums and norms")
_, total = timed(lambda: sewave.monte_carlo(problem, 1.0, STEPS, SAMPLES), time.perf_counter)
seconds["Python, SNES and set-up"] = total - seconds.total()
for label, spent in seconds.items():
    print(f"{label:25}{1e6 * spent / SAMPLES / STEPS:8.1f} us {spent / total:5.0%}")

LOOP = """void cosines(vec *x) {
  FOR(r, 10000) FOR(i, 1024 / WIDTH / 4) {
    angle a[4];
    reduce(x + 4 * i, a);
    v_cos(a, x + 4 * i);
    __asm__ volatile("" ::: "memory");
  }
}"""
head = f"#define WIDTH {toolchain().width}\n#define BLOCK 4\n"
cosines = load(head + source("lanes.h") + source("functions.h") + LOOP).cosines
x = zeros(1024, 1)
each = min(timed(lambda: cosines(ctypes.c_void_p(address(x))))[1] for _ in range(5)) / 1024e4
# At 6 points of each triangle and in 2 components: a cosine for F; a sine and a cosine for G.
passes = sum(n * item._outputs for item, n in work.items() if isinstance(item, Kernel))
trigonometry = each * passes * LANES * 2 * cells**2 * 6 * 2

traffic, algebra, rows = 0.0, Algebra(2, LANES), 2 * (cells + 1) ** 2
for item, calls in work.items():
    if isinstance(item, Cholesky):  # both triangles, and the batch read and written by each
        batch = zeros(4 * rows + item.bytes // (8 * LANES), LANES)
        reads = [timed(lambda b=batch: algebra.dots(b, b), time.perf_counter)[1] for _ in range(50)]
        traffic += calls * np.min(reads)
floor = trigonometry + traffic
print(
    f"floor {1e6 * floor / SAMPLES / STEPS:.1f} us ({trigonometry / floor:.0%} sines and cosines); "
    f"the run takes {1e6 * total / SAMPLES / STEPS:.1f} us, {total / floor:.1f}x that"
)
