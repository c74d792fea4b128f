"""What a small probability costs, and how far its standard error can be trusted.

python benchmarks/risk.py linear      a stress in a steel plate of 32,175 unknowns
python benchmarks/risk.py cubic       a plate on a hardening foundation, on modes and in full
mpirun -n 2 python benchmarks/risk.py coverage [--seeds 100]
"""

import argparse
import math

from mpi4py import MPI

import numpy as np
import ufl
from common import least, timed, vectors
from dolfinx import mesh as dmesh

import sewave

G = 9.80665


def plate(size: list[float], cells: list[int], cell: str) -> sewave.Domain:
    mesh = dmesh.create_box(MPI.COMM_SELF, [[0] * 3, size], cells, dmesh.CellType[cell])
    return sewave.Domain(mesh, boundaries={"root": lambda x: x[0] < 1e-9})


def linear(steps: int = 5000, limit: float = 150.0) -> None:
    """Time whole calls on a new Problem, so that the probability pays for its own modes too."""
    domain = plate([0.6, 0.3, 0.02], [32, 16, 2], "tetrahedron")
    table = sewave.RandomSignal([(20, 0.01), (80, 0.04), (350, 0.04), (2000, 0.007)])

    root = [[0.02, 0.15, 0.02]]

    def problem() -> sewave.Problem:
        return sewave.Problem(
            domain,
            sewave.Material.from_young(210e9, 0.3, 7850),
            degree=2,
            clamped="root",
            base_acceleration=lambda t: [0, 0, G * table(t)],
            basis=sewave.Modal(count=20, damping=0.02),
        )

    def probability() -> sewave.Risk:
        stated = problem()
        stress = {"MPa": lambda u, v, a: stated.stress(u)[0, 0] / 1e6}
        return sewave.failure_probability(
            stated, 1e-4 * steps, steps, {"MPa": limit}, receivers=root, quantities=stress
        )

    modes = least(lambda: sewave.natural_modes(problem(), 20))
    risk, seconds = min((timed(probability) for _ in range(2)), key=lambda pair: pair[1])
    print(risk)
    print(f"{seconds:.1f} s, which is {seconds / modes:.1f} times the {modes:.1f} s of 20 modes")


def cubic() -> None:
    """A sample's time is what more samples add, so it leaves out the set-up, which is printed."""
    domain, tip = plate([0.3, 0.15, 0.004], [16, 8, 2], "hexahedron"), [0.3, 0.075, 0.004]
    table = sewave.RandomSignal([(20, 2.0), (400, 2.0)])

    def run(samples: int, basis: sewave.Modal | None, hardening: float = 5e15) -> sewave.Traces:
        problem = sewave.Problem(
            domain,
            sewave.Material.from_young(210e9, 0.3, 7850, rayleigh=(10.0, 1e-5)),
            degree=2,
            clamped="root",
            drift=lambda u, t: -hardening * ufl.dot(u, u) * u,
            base_acceleration=lambda t: [0, 0, G * table(t)],
            basis=basis,
        )
        scheme = sewave.Trapezoid()
        return sewave.monte_carlo(
            problem, 0.05, 400, samples, scheme=scheme, receivers=[tip]
        ).traces

    def each(few: int, many: int, basis: sewave.Modal | None) -> tuple[np.ndarray, float]:
        run(few, basis)  # fills the compile cache
        first = timed(lambda: run(few, basis))[1]
        traces, second = timed(lambda: run(many, basis))
        seconds = (second - first) / (many - few)
        print(f"{basis}: {1e3 * seconds:.2f} ms a sample, after {first - few * seconds:.1f} s")
        return traces.kept[:32, :, 0, 2], seconds

    basis = sewave.Modal(up_to=3000.0)
    full, slow = each(32, 64, None)
    modal, quick = each(512, 2048, basis)
    soft = run(32, basis, 0.0).kept[:, :, 0, 2]
    for name, tips in ("on modes", modal), ("without the cubic term", soft):
        print(f"{name} the tip differs by {np.linalg.norm(tips - full) / np.linalg.norm(full):.2%}")
    print(f"a sample on modes is {slow / quick:.0f} times as fast")


def oscillator(hardening: float) -> sewave.Problem:
    """Return an oscillator of 1 Hz and 5 % damping, whose deviation is 1 if it is linear."""
    w, ratio = 2 * math.pi, 0.05
    return sewave.Problem(
        dmesh.create_unit_interval(MPI.COMM_SELF, 1),
        sewave.Material(0, 1),
        scalar=True,
        clamped=False,
        drift=lambda u, v, t: -2 * ratio * w * v - w**2 * (u + hardening * u**3),
        diffusion=lambda u, t: math.sqrt(4 * ratio * w**3),
    )


def coverage(seeds: int) -> None:
    """The references are from importance sampling to 0.5 %, and from 1e8 plain samples."""
    cases = [(0.0, 6.0, 0.1, 1.24e-7), (0.1, 3.8, 0.2, 3.27e-5)]
    world = MPI.COMM_WORLD
    for hardening, limit, tolerance, reference in cases:
        problem, options = oscillator(hardening), {"receivers": [[0.5]], "tolerance": tolerance}
        options |= {"scheme": sewave.Trapezoid(), "comm": MPI.COMM_SELF}
        own = [
            sewave.failure_probability(problem, 10.0, 500, {"u": limit}, seed=seed, **options)
            for seed in range(world.rank, seeds, world.size)
        ]
        risks = world.allreduce(own)
        if world.rank:
            continue
        found, stderrs, runs = np.array([(r.probability, r.stderr, r.runs) for r in risks]).T
        print(
            f"{risks[0].method}: two standard errors cover {reference:g} for "
            f"{(abs(found - reference) <= 2 * stderrs).sum()} of {seeds} seeds. The mean is "
            f"{found.mean():.3g}, the scatter {found.std(ddof=1) / reference:.0%}, and the runs "
            f"are {np.median(runs):.0f} in the median, {np.quantile(runs, 0.9):.0f} at the 90th "
            f"percentile and {runs.max():.0f} at most.",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=["linear", "cubic", "coverage"])
    parser.add_argument("--seeds", type=int, default=100)
    args = parser.parse_args()
    if args.job != "coverage":
        print(vectors())
    if args.job == "linear":
        linear()
    elif args.job == "cubic":
        cubic()
    else:
        coverage(args.seeds)
