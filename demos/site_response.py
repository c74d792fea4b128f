"""How much a layer of random soil amplifies a shear wave that comes from the rock below.

    python demos/site_response.py [--quick] [--output DIR]
    mpirun -n 4 python demos/site_response.py

Units are SI. The sides are periodic, so the ground has no end. The base has dashpots, through which
waves leave, and a traction that sends the plane wave in.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure

import sewave
import sewave.plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a few samples of a narrow site")
parser.add_argument("--output", type=Path, default=Path("results/site_response"), metavar="DIR")
args = parser.parse_args()
width, samples = (20, 4) if args.quick else (200, 64)

mesh = dmesh.create_rectangle(
    MPI.COMM_SELF, [[0, -40], [width, 0]], [width // 10, 4], dmesh.CellType.quadrilateral
)
domain = sewave.Domain(
    mesh,
    regions={"soil": lambda x: x[1] > -30, "rock": lambda x: x[1] < -30},
    boundaries={
        "left": lambda x: x[0] < 1e-6,
        "right": lambda x: x[0] > width - 1e-6,
        "base": lambda x: x[1] < -40 + 1e-6,
    },
)
layers = sewave.RandomField(domain, sewave.Matern((60.0, 6.0), nu=0.3), shortest=8.0)
loss = sewave.Attenuation(25, band=(0.3, 15), at=2.0)
velocity = sewave.Ricker(4.0)  # of the upgoing wave. A rock outcrop would move twice as fast.
T, surface = 8.0, [width / 2, 0]


def amplification(run: sewave.Solution) -> np.ndarray:
    """Return the ratio of the surface's spectrum to an outcrop's, from 0.5 to 8 Hz."""
    ratio = np.fft.rfft(run.quantities["speed"][:-1, 0]) / np.fft.rfft(2 * velocity(run.times[:-1]))
    return abs(ratio[4:65])


def site(scatter: float, samples: int) -> sewave.Estimate:
    """Sample the site, where the logarithm of the soil's speed has this standard deviation."""
    vs = 200 * ufl.exp(scatter * layers) if scatter else 200
    problem = sewave.Problem(
        domain,
        {
            "soil": sewave.Material.from_speeds(2 * vs, vs, 1800, attenuation=loss),
            "rock": sewave.Material.from_speeds(1400, 800, 2200),
        },
        degree=4,
        spectral=True,
        clamped=False,
        periodic=[("left", "right")],
        absorbing="base",
        tractions={"base": lambda t: [2 * 2200 * 800 * velocity(t), 0]},
    )
    scheme = sewave.LaxWendroff()
    return sewave.monte_carlo(
        problem,
        T,
        math.ceil(1.1 * T / sewave.stable_step(problem, scheme)),
        samples,
        scheme=scheme,
        receivers=[surface],
        quantities={"speed": lambda u, v, a: v[0]},
        outputs={"gain": amplification},
    )


uniform = site(0.0, 1).outputs["gain"][0]
gains = site(0.2, samples).outputs["gain"]

if MPI.COMM_WORLD.rank == 0:
    frequencies = np.arange(4, 65) / T
    first = gains[:, frequencies < 3].max(axis=1)
    print(f"uniform soil: {uniform.max():.2f} times at {frequencies[uniform.argmax()]:.2f} Hz")
    print(
        f"random soil: the first peak is {first.mean():.2f} +- "
        f"{first.std(ddof=1) / samples**0.5:.2f} times, and scatters by {first.std(ddof=1):.2f}"
    )
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    low, median, high = np.quantile(gains, [0.16, 0.5, 0.84], axis=0)
    ax.fill_between(frequencies, low, high, alpha=0.3, label="random soil, 16 to 84 %")
    ax.plot(frequencies, median, label="its median")
    ax.plot(frequencies, uniform, "k--", label="uniform soil")
    ax.set(xlabel="frequency (Hz)", ylabel="surface over outcrop", ylim=(0, None))
    ax.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "site_response.png", dpi=90)
    print(f"wrote site_response.png to {args.output}")
