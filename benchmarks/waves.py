"""A point force in an unbounded solid to 1 %: sewave, a DOLFINx leapfrog and Devito, on one core.

    python benchmarks/waves.py [--devito PYTHON]

Each figure is the least CPU time of three runs, with compiled code in the cache.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.integrate
import ufl
from common import least, vectors
from dolfinx import fem

import sewave
from sewave._mesh.points import point_matrix

DENSITY, VP, VS, T, RECEIVER = 2000.0, 3297.849, 2222.536, 0.5, [500.0, 500.0]
WAVELET = sewave.Ricker(18.0)
# 24 cells happen to meet 1 % too, but 25 do not. The steps are the fewest that are stable.
CELLS, STEPS = 26, 150
Run = tuple[float, float, np.ndarray]  # seconds of set-up, seconds for each sample, the trace


def error(trace: np.ndarray) -> float:
    """Return the relative L2 distance from the exact trace."""
    (x, z), times, s = RECEIVER, np.linspace(0, T, len(trace)), np.linspace(0, 2, 2001)
    r = np.hypot(x, z)

    def integral(c: float, weight: np.ndarray | float) -> np.ndarray:
        a = (np.pi * 18.0 * (times[:, None] - r / c * np.cosh(s)) - 1.5 * np.pi) ** 2
        return scipy.integrate.trapezoid((1 - 2 * a) * np.exp(-a) * weight, s) / c**2

    D = integral(VP, np.sinh(s) ** 2) - integral(VS, np.sinh(s) ** 2)
    g1, g2 = integral(VP, 1) + D, D - integral(VS, 1)
    exact = np.column_stack([x * z * (g1 + g2), z**2 * g1 - x**2 * g2]) / (
        2 * np.pi * DENSITY * r**2
    )
    return float(np.linalg.norm(trace - exact) / np.linalg.norm(exact))


def box(cells: int) -> dolfinx.mesh.Mesh:
    corners, kind = [[-467, -473], [973, 967]], dolfinx.mesh.CellType.quadrilateral
    return dolfinx.mesh.create_rectangle(MPI.COMM_SELF, corners, [cells, cells], kind)


def leapfrog(cells: int = 30, steps: int = 900) -> Run:
    """Central differences with a GLL mass and a CSR matrix. No echo arrives, so no side absorbs."""
    start, tau = time.process_time(), T / steps
    space = fem.functionspace(box(cells), ("Lagrange", 4, (2,)))
    w, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 6})
    strains = ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(psi)))
    elasticity = DENSITY * ((VP**2 - 2 * VS**2) * ufl.div(w) * ufl.div(psi) + 2 * VS**2 * strains)
    K = fem.assemble_matrix(fem.form(elasticity * dx)).to_scipy().tocsr()
    K.data[abs(K.data) < 1e-12 * abs(K.data).max()] = 0
    K.eliminate_zeros()
    mass = fem.assemble_vector(fem.form(DENSITY * (psi[0] + psi[1]) * dx)).array
    K.data *= np.repeat(tau**2 / mass, np.diff(K.indptr))
    source, receiver = (point_matrix(space, [p], "a point") for p in ([0, 0], RECEIVER))
    rows = 2 * source.indices + 1
    push = tau**2 * source.data / mass[rows]
    u, du, trace = np.zeros(len(mass)), np.zeros(len(mass)), np.zeros((steps + 1, 2))
    ready = time.process_time()
    for step in range(steps):
        du -= K @ u
        du[rows] += WAVELET(step * tau) * push
        u += du
        trace[step + 1] = receiver.data @ u.reshape(-1, 2)[receiver.indices]
    return ready - start, time.process_time() - ready, trace


def problem(cells: int = CELLS, extra: str = "") -> sewave.Problem:
    """Return the plain problem, or one with "a random medium", "noise" or "attenuation"."""
    mesh, factor, loss, noise = box(cells), 1.0, None, None
    if extra == "a random medium":
        factor = ufl.exp(0.03 * sewave.RandomField(mesh, sewave.Matern(100.0, nu=0.5)))
    if extra == "attenuation":
        loss = sewave.Attenuation(30, band=(1, 100), at=18.0)
    if extra == "noise":
        noise = lambda u, t: [0, 1e-6]  # noqa: E731
    return sewave.Problem(
        mesh,
        sewave.Material.from_speeds(VP * factor, VS * factor, DENSITY, attenuation=loss),
        degree=4,
        spectral=True,
        absorbing=True,
        forces=[sewave.PointForce([0, 0], [0, 1], WAVELET)],
        diffusion=noise,
    )


def solve(scheme: sewave.Scheme, cells: int, steps: int, precision: str = "double") -> Run:
    """The loop is timed as what a run takes more than a run of two such steps."""
    stated = problem(cells)

    def run(count: int) -> sewave.Solution:
        options = {"scheme": scheme, "receivers": [RECEIVER], "precision": precision}
        return sewave.solve(stated, T=T * count / steps, steps=count, **options)

    set_up = least(lambda: run(2))
    loop = (least(lambda: run(4 * steps)) - set_up) * steps / (4 * steps - 2)
    return set_up, loop, run(steps).traces[:, 0]


def monte_carlo(steps: int, precision: str = "double", extra: str = "", samples: int = 64) -> Run:
    """All that recurs with each batch counts, statistics included. The rest is set-up."""
    start, marks = time.process_time(), {}
    estimate = sewave.monte_carlo(
        problem(extra=extra),
        T,
        steps,
        samples,
        scheme=sewave.LaxWendroff(),
        receivers=[RECEIVER],
        precision=precision,
        progress=lambda done, _: marks.setdefault(done, time.process_time()),
    )
    first = min(done for done in marks if done)
    each = (marks[samples] - marks[first]) / (samples - first)
    return time.process_time() - start - samples * each, each, estimate.traces.mean[:, 0]


def sources(count: int) -> float:
    """Return the seconds that it takes to state and start a run with so many point forces."""
    mesh, material = box(CELLS), sewave.Material.from_speeds(VP, VS, DENSITY)
    points = np.random.default_rng(0).uniform(-400, 900, (count, 2))

    def run() -> None:
        wavelets = [sewave.Ricker(18.0, delay=0.1 + 1e-5 * k) for k in range(count)]
        forces = [sewave.PointForce(x, [0, 1], w) for x, w in zip(points, wavelets, strict=True)]
        stated = sewave.Problem(mesh, material, degree=4, spectral=True, forces=forces)
        sewave.solve(stated, T=2 * T / STEPS, steps=2, scheme=sewave.LaxWendroff())

    return least(run)


def devito(python: str) -> Run | None:
    script = Path(__file__).with_name("point_force_devito.py")
    done = subprocess.run([python, script], capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"Devito did not run: {done.stderr.strip().splitlines()[-1]}")
        return None
    result = json.loads(done.stdout.splitlines()[-1])
    return result["set_up"], result["loop"], np.array(result["trace"])


def best(run: Callable[[], Run]) -> Run:
    set_up, each, traces = zip(*(run() for _ in range(3)), strict=True)
    return min(set_up), min(each), traces[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--devito", default=sys.executable, metavar="PYTHON", help="one that has it"
    )
    python = parser.parse_args().devito
    warnings.filterwarnings(
        "ignore", ".*a source's wavelet"
    )  # of which two steps see only the start
    explicit = sewave.LaxWendroff()
    runs = {
        "leapfrog, 30 x 30, 900 steps": best(leapfrog),
        "Devito, float32, 101 x 101, 870 steps": devito(python),
        "solve, Verlet, 30 x 30, 900 steps": solve(sewave.Verlet(), 30, 900),
        f"solve, LaxWendroff, {CELLS} x {CELLS}, {STEPS} steps": solve(explicit, CELLS, STEPS),
        "solve, the same, single": solve(explicit, CELLS, STEPS, "single"),
        "monte_carlo, the same, double": best(lambda: monte_carlo(STEPS)),
        "monte_carlo, the same, single": best(lambda: monte_carlo(STEPS, "single")),
    }
    baseline = next(iter(runs.values()))[1]
    print(vectors())
    print(f"{'':40}{'error':>8}{'set-up, s':>11}{'a sample, s':>13}{'speed-up':>10}")
    for name, run in runs.items():
        if run:
            set_up, each, trace = run
            print(f"{name:40}{error(trace):8.2%}{set_up:11.3f}{each:13.4f}{baseline / each:10.1f}")
    extras = ["", "a random medium", "noise", "attenuation"]
    for precision in ("double", "single"):
        turns = [[monte_carlo(200, precision, extra)[1] for extra in extras] for _ in range(6)]
        plain, *others = np.min(turns, axis=0)
        for extra, each in zip(extras[1:], others, strict=True):
            print(f"{precision}: with {extra} a sample takes {each / plain:.2f} times as long")
    for count in (800, 3200):
        print(f"{count} point sources are set up in {sources(count):.2f} s")


if __name__ == "__main__":
    main()
