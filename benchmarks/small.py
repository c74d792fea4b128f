"""A Duffing oscillator against a vectorised NumPy loop of the same scheme, on one core.

    python benchmarks/small.py [--samples 4096] [--steps 500]

The equation is x'' + 2 z w x' + w^2 (x + 0.1 x^3) = sqrt(4 z w^3) W', by `Trapezoid`. sewave's time
includes its set-up and statistics, and both draw their own random numbers.
"""

import argparse

from mpi4py import MPI

import numpy as np
from common import least, vectors
from dolfinx import mesh as dmesh

import sewave

W, ZETA, EPS, T = 2 * np.pi, 0.05, 0.1, 10.0
NOISE = np.sqrt(4 * ZETA * W**3)


def duffing(eps: float = EPS) -> sewave.Problem:
    """One free cell of unit mass, with constant data, is an oscillator."""
    return sewave.Problem(
        dmesh.create_unit_interval(MPI.COMM_SELF, 1),
        sewave.Material(0, 1, rayleigh=(2 * ZETA * W, 0)),
        scalar=True,
        clamped=False,
        drift=lambda u, t: -(W**2) * (u + eps * u**3),
        diffusion=lambda u, t: NOISE,
    )


def by_numpy(dW: np.ndarray, dZ: np.ndarray) -> np.ndarray:
    """Return x at each step, by Newton's method to sewave's own tolerance."""
    tau, c = T / len(dW), 2 * ZETA * W
    x, v, f = np.zeros((3, dW.shape[1]))
    history, inertia = np.zeros((len(dW) + 1, len(x))), 1 + c * tau / 2
    for n in range(len(dW)):
        known = tau * v + tau**2 / 4 * f + NOISE * (tau * dW[n] - dZ[n])
        change = (known + tau**2 / 4 * f) / inertia
        while True:
            y = x + change
            residual = inertia * change - known + (tau * W / 2) ** 2 * (y + EPS * y * y * y)
            update = residual / (inertia + (tau * W / 2) ** 2 * (1 + 3 * EPS * y * y))
            change -= update
            if (abs(update) <= 1e-10 * abs(change)).all():
                break
        x = x + change
        new = -(W**2) * (x + EPS * x * x * x)
        v, f = v + tau / 2 * (f + new) - c * change + NOISE * dW[n], new
        history[n + 1] = x
    return history


def sampled_by_numpy(steps: int, samples: int) -> np.ndarray:
    tau = T / steps
    first, second = np.random.default_rng(0).standard_normal((2, steps, samples))
    return by_numpy(tau**0.5 * first, tau**1.5 / 2 * (first + second / 3**0.5))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=4096)
    parser.add_argument("--steps", type=int, default=500)
    args = parser.parse_args()
    problem, run = duffing(), dict(scheme=sewave.Trapezoid(), receivers=[[0.5]])
    path = sewave.BrownianPath.draw(T, 10 * args.steps)
    ours = sewave.solve(problem, path, **run).traces[:, 0]
    gap = abs(ours - by_numpy(path.dW, path.dZ)).max()
    assert gap < 1e-6, f"the two differ by {gap}"

    print(f"{vectors()}; on one path the two differ by {gap:.0e}")
    jobs = {
        f"a sample among {args.samples}": (
            lambda: sewave.monte_carlo(problem, T, args.steps, args.samples, **run),
            lambda: sampled_by_numpy(args.steps, args.samples),
            args.samples,
        ),
        "a step of solve": (
            lambda: sewave.solve(problem, path, **run),
            lambda: by_numpy(path.dW, path.dZ),
            path.steps,
        ),
    }
    for name, (first, second, count) in jobs.items():
        a, b = 1e6 * least(first) / count, 1e6 * least(second) / count
        print(f"{name:22} sewave {a:7.1f} us, NumPy {b:7.1f} us: {a / b:.2f} times as long")


if __name__ == "__main__":
    main()
