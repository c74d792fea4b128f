"""Time and memory of explicit steps on Q4 hexahedra, against a CSR product with the same K.

    python benchmarks/waves_3d.py [CELLS ...]

Each size runs in its own process, so that the peak memory is its own.
"""

import resource
import subprocess
import sys
import time

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from threadpoolctl import threadpool_limits

import sewave
from sewave._base.native import toolchain

SCHEMES, STEPS = (sewave.Verlet(), sewave.LaxWendroff()), 12


def problem(cells: int, skew: float) -> sewave.Problem:
    kind = dolfinx.mesh.CellType.hexahedron
    mesh = dolfinx.mesh.create_box(MPI.COMM_SELF, [[0] * 3, [cells] * 3], [cells] * 3, kind)
    mesh.geometry.x[:] += skew * np.roll(mesh.geometry.x, 1, axis=1)
    source = sewave.MomentTensor([cells / 2 + 0.3] * 3, np.eye(3), lambda t: 1.0)
    material = sewave.Material(lam=2.0, shear=1.0)
    return sewave.Problem(mesh, material, degree=4, spectral=True, absorbing=True, forces=[source])


def unknowns(cells: int) -> int:
    return 3 * (4 * cells + 1) ** 3


def one_sample(cells: int, scheme: sewave.Scheme, skew: float = 0.0) -> float:
    """Return the median nanoseconds of a step for each unknown, with its energy."""
    marks, path = [], sewave.BrownianPath.draw(0.02 * STEPS, STEPS, 0)
    sewave.solve(
        problem(cells, skew), path, scheme, callback=lambda *_: marks.append(time.process_time())
    )
    return 1e9 * np.median(np.diff(marks)) / unknowns(cells)


def batches(
    cells: int, scheme: sewave.Scheme, skew: float, steps: int = 60, samples: int = 16
) -> float:
    """Return the same for each sample of `monte_carlo`, with all that recurs in a batch."""
    marks: dict[int, float] = {}
    sewave.monte_carlo(
        problem(cells, skew),
        0.02 * steps,
        steps,
        samples,
        scheme=scheme,
        progress=lambda done, _: marks.setdefault(done, time.process_time()),
    )
    first = min(done for done in marks if done)
    return 1e9 * (marks[samples] - marks[first]) / (samples - first) / steps / unknowns(cells)


def stiffness(cells: int, skew: float) -> scipy.sparse.csr_matrix:
    """Return K with its zeros dropped. All cells have one matrix."""
    space = problem(1, skew).space
    w, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 6})
    strains = ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(psi)))
    K = fem.assemble_matrix(fem.form(2 * (ufl.div(w) * ufl.div(psi) + strains) * dx))
    own, rows = (
        (3 * each.dofmap.list[..., None] + np.arange(3, dtype=np.int32)).reshape(-1, 375)
        for each in (space, problem(cells, skew).space)
    )
    entries = np.tile(K.to_dense()[np.ix_(own[0], own[0])].ravel(), len(rows))
    K = scipy.sparse.csr_matrix((entries, (rows.repeat(375), np.tile(rows, 375).ravel())))
    K.data[abs(K.data) < 1e-12 * abs(K.data).max()] = 0
    K.eliminate_zeros()
    return K


def csr_product(K: scipy.sparse.csr_matrix) -> float:
    """Return the median nanoseconds of SciPy's product for each unknown."""
    x, marks = np.ones(K.shape[0]), [time.process_time()]
    for _ in range(20):
        K @ x
        marks.append(time.process_time())
    return 1e9 * np.median(np.diff(marks)) / len(x)


def compare(skew: float, cells: int = 7, rounds: int = 7) -> None:
    """Print medians over rounds in which all take turns."""
    K = stiffness(cells, skew)
    runs = [(run, scheme) for run in (batches, one_sample) for scheme in SCHEMES]
    turns = np.array(
        [[csr_product(K), *(run(cells, s, skew) for run, s in runs)] for _ in range(rounds)]
    )
    costs, gains = np.median(turns, axis=0), np.median(turns[:, :1] / turns, axis=0)
    print(f"{unknowns(cells):,} unknowns, {'skewed' if skew else 'box-shaped'} cells")
    print(f"  CSR product, {K.nnz / K.shape[0]:.0f} entries a row: {costs[0]:.1f}")
    for (run, scheme), cost, gain in zip(runs, costs[1:], gains[1:], strict=True):
        name = "monte_carlo" if run is batches else "solve"
        print(f"  {name}, {scheme}: {cost:.1f}, or 1/{gain:.1f} of the product", flush=True)


def grow(cells: int) -> None:
    costs = ", ".join(f"{scheme} {one_sample(cells, scheme):.1f}" for scheme in SCHEMES)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{unknowns(cells):,} unknowns: {costs}; peak memory {peak:.2f} GB")


if __name__ == "__main__":
    threadpool_limits(1)
    if len(sys.argv) == 2:
        grow(int(sys.argv[1]))
    else:
        print(f"{toolchain().width} doubles to a vector; ns for each unknown, sample and step")
        for size in sys.argv[1:] or ["14", "30"]:
            subprocess.run([sys.executable, __file__, size], check=True)
        if not sys.argv[1:]:
            compare(0.0)
            compare(0.2)
