"""The runs whose checkpoints are in data/, written with the first release's public names alone.

`python tests/problems/stored_runs.py FOLDER` writes their checkpoints there, and their results.
"""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import sewave


def problem(n=2):
    """Regions, tractions, dashpots, a point force, correlated noise, and random and fixed data."""
    mesh = dmesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [n, n])
    cells = np.arange(2 * n * n, dtype=np.int32)
    upper = dmesh.compute_midpoints(mesh, 2, cells)[:, 1] > 0
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda x: abs(x[1]) > 0.999)
    facets.sort()
    top = dmesh.compute_midpoints(mesh, 1, facets)[:, 1] > 0
    domain = sewave.Domain(
        mesh,
        dmesh.meshtags(mesh, 2, cells, np.int32(1) + upper),
        dmesh.meshtags(mesh, 1, facets, np.int32(1) + top),
        regions={"rock": 1, "soil": 2},
        boundaries={"base": 1, "top": 2},
    )
    noise = sewave.KarhunenLoeve(domain, sewave.SquaredExponential(0.8), modes=2)
    x, size = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.5)
    return sewave.Problem(
        domain,
        {
            "rock": sewave.Material(0.4, 0.2, 2.0),
            "soil": sewave.Material(0.1, 0.05, rayleigh=(0.1, 0.01)),
        },
        drift=lambda u, t: size * ufl.as_vector([ufl.cos(u[0]), -u[1]]),
        diffusion=lambda u, t: noise.times([ufl.cos(u[1]), t]),
        u0=sewave.RandomData(lambda x, rng: rng.normal(size=(2, 1)) * (1 + x[1])),
        v0=ufl.as_vector([1 + x[1], 0]),
        clamped="base",
        absorbing=True,
        tractions={"top": lambda t: [ufl.sin(3 * t) * x[0], 0.1]},
        forces=[sewave.PointForce([0.3, 0.2], [0, 1], sewave.Ricker(2.0))],
    ), ufl.Measure("dx", mesh, subdomain_data=domain.cell_tags)


def size(u, v):
    return ufl.inner(u, u) * ufl.dx


class Mine(sewave.Trapezoid):
    pass


Mine.__module__ = "stored_runs"


def monte_carlo(samples=6, **options):
    stated, dx = problem()
    observables = {"soil": lambda u, v: ufl.inner(u, u) * dx(2)}
    options |= dict(observables=observables, moments=[2], receivers=[[0.1, 0.2]], seed=3)
    result = sewave.monte_carlo(stated, 1.0, 4, samples, **options)
    fields = np.sort(result.field("v").variance.x.array)
    return [*result.mean.values(), *result.stderr.values(), result.traces.peaks, fields]


def time(samples=3, **options):
    options |= dict(scheme=Mine(), reference_scheme=sewave.FengLiVo(substeps=True))
    result = sewave.time_convergence(problem()[0], 1.0, [2, 4], 8, samples, **options)
    return list(result.errors.values())


def space(samples=3, **options):
    result = sewave.space_convergence([problem(n)[0] for n in (2, 4)], 2.0, 4, samples, **options)
    return list(result.errors.values())


def multilevel(samples=4, **options):
    stated = problem()[0]
    result = sewave.multilevel(lambda _: stated, size, 1.0, 4, 1e3, max_samples=samples, **options)
    return [[level.mean for level in result.levels], [result.stderr]]


RUNS = {run.__name__: run for run in (monte_carlo, time, space, multilevel)}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    results = {name: run(checkpoint=folder / name) for name, run in RUNS.items()}
    plain = {name: [np.ravel(a).tolist() for a in arrays] for name, arrays in results.items()}
    (folder / "results.json").write_text(json.dumps(plain) + "\n")
    for level in {file.parent for file in folder.rglob("part-*.npz")}:
        min(level.glob("part-*.npz")).unlink()  # one of the two copies
