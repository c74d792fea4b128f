"""A checkpoint tells a small change beside a large value, and lets round-off pass."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from conftest import TESTS
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st
from problems import steel_and_gel

import sewave
from sewave._sampling.digest import CELLWISE, COMPUTED, GIVEN, differences, summary

FAR = 5e6  # as in a map's coordinates


def rod(origin=0.0, gel=1000.0, kind="regions", bump=1.0, offset=0.0, **changes):
    """Half steel and half gel. Returns the problem and its receivers."""
    mesh = dmesh.create_interval(MPI.COMM_SELF, 8, [origin, origin + 1])
    mesh.geometry.x[:, 0] += changes.get("shift", 0.0)
    mesh.geometry.x[2, 0] += changes.get("node", 0.0)
    halves = {"steel": lambda x: x[0] < origin + 0.501, "gel": lambda x: x[0] > origin + 0.499}
    material = {"steel": sewave.Material(0.0, 2e11), "gel": sewave.Material(0.0, gel)}
    if kind != "regions":
        shear = fem.Function(fem.functionspace(mesh, kind))
        shear.interpolate(lambda x: np.where(x[0] < origin + 0.5, 2e11, gel))
        material = sewave.Material(0.0, shear)
    record = sewave.Signal(np.arange(4.0), [1e12, 0, changes.get("tail", 1.0), 0])
    problem = sewave.Problem(
        sewave.Domain(mesh, regions=halves),
        material,
        drift=lambda u, t: record(t),
        u0=lambda x: offset + np.where(x[0] < origin + 0.5, 1.0, 1e-11 * bump),
        v0=lambda x: 1e9 + changes.get("slope", 0.0) * (x[0] - origin),
        projection="interpolate",
        scalar=True,
        forces=[sewave.PointForce([origin + changes.get("force", 0.3)], 1.0, lambda t: 1.0)],
    )
    return problem, [[origin + changes.get("receiver", 0.7)]]


@pytest.mark.filterwarnings("ignore::sewave.SewaveWarning")
@pytest.mark.parametrize(
    ("common", "change", "named"),
    [
        ({}, {"gel": 1100.0}, "material"),
        ({"gel": 1e-6}, {"gel": 1.000001e-6}, "material"),
        ({"origin": FAR}, {"gel": 1000.01}, "material"),
        ({"kind": ("Lagrange", 1)}, {"gel": 1001.0}, "material"),
        ({}, {"bump": 1.1}, "initial data"),
        ({}, {"slope": 0.1}, "initial data"),
        ({}, {"tail": 1.001}, "signals"),
        ({}, {"node": 1e-10}, "mesh"),
        ({"origin": FAR}, {"shift": 1e-5}, "mesh"),
        ({"origin": FAR}, {"force": 0.3001}, "forces"),
        ({"origin": FAR}, {"receiver": 0.7001}, "receivers"),
    ],
)
def test_a_small_change_beside_a_large_value_is_another_run(common, change, named, tmp_path):
    def run(**stated):
        problem, points = rod(**stated)
        sewave.monte_carlo(problem, 1e-6, 1, 1, receivers=points, checkpoint=tmp_path)

    run(**common)
    run(**common)
    with pytest.raises(ValueError, match=named):
        run(**common | change)


def stored(version, name, tmp_path):
    return shutil.copytree(TESTS / "data" / f"runs-format-{version}" / name, tmp_path / name)


@pytest.mark.filterwarnings("error::sewave.SewaveWarning")
@pytest.mark.parametrize("version", [1, 2, "today's"])
def test_a_stiffer_gel_beside_steel_never_gets_the_old_variance(version, tmp_path):
    run = steel_and_gel.run
    if version == "today's":
        run(1000.0, checkpoint=(folder := tmp_path))
    else:
        folder = stored(version, "gel", tmp_path)
    soft, stiff = run(1000.0), run(1100.0)
    assert abs(soft / stiff - 1) > 0.05
    for changed in (1100.0, 1001.0):
        with pytest.raises(ValueError, match=r"differs in: material\."):
            run(changed, checkpoint=folder)
    counts = []
    resumed = run(1000.0, checkpoint=folder, progress=lambda done, _: counts.append(done))
    assert counts[0] == 4
    assert resumed == pytest.approx(soft, rel=1e-6)


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_format_resumes_and_says_what_it_cannot_see(version, tmp_path):
    with pytest.warns(sewave.SewaveWarning, match="cannot show a change in the material's small"):
        resumed = steel_and_gel.run(1.0, checkpoint=stored(version, "foam", tmp_path))
    assert resumed == pytest.approx(steel_and_gel.run(1.0), rel=1e-6)


@given(st.integers(0, 2**32), st.integers(1, 3000), st.sampled_from([GIVEN, COMPUTED, CELLWISE]))
def test_round_off_passes_and_one_changed_value_does_not(seed, count, accuracy):
    rng = np.random.default_rng(seed)
    values = 10 ** rng.uniform(-8, 0, count) * rng.choice([-1, 1], count) * 10.0 ** (seed % 60 - 30)
    rounded = values * (1 + 4e-16 * rng.normal(size=count))
    changed = values.copy()
    changed[abs(values).argmin()] *= 1.1
    kept = {"it": summary(values, accuracy)}
    assert not differences(kept, {"it": summary(rounded, accuracy)})
    assert differences(kept, {"it": summary(changed, accuracy)})


def computed(comm, origin):
    """A problem whose data come from eigensolvers, or are zero but for round-off at some nodes."""
    mesh = dmesh.create_rectangle(comm, [[origin, origin], [origin + 3, origin + 2]], [9, 7])
    noise = sewave.KarhunenLoeve(mesh, sewave.SquaredExponential(1.5), modes=10)
    material = sewave.Material(0.0, 1.0)
    wavy = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
    wavy.interpolate(lambda x: np.sin(np.pi * (x[0] - origin)) ** 2)
    field = sewave.RandomField(mesh, sewave.SquaredExponential(1.0), modes=6)
    return sewave.Problem(
        mesh,
        material,
        scalar=True,
        drift=lambda u, t: wavy + field,
        diffusion=lambda u, t: noise.times(ufl.as_ufl(1.0)),
        u0=lambda x: np.maximum(0, 1 - abs(x[0] - origin - 1)),
        v0=lambda x: np.sin(np.pi * (x[1] - origin)),
        projection="l2",
    )


@pytest.mark.slow
def test_equal_problems_match_on_other_ranks(mpirun, tmp_path):
    source = f"""
        import sewave
        from test_identity import computed
        for origin in (0.0, {FAR}):
            for size, samples in [(1, 1), (3, 2)]:
                counts = []
                sewave.monte_carlo(
                    computed(sewave.split_ranks(size), origin), 0.1, 1, samples,
                    checkpoint=str(origin), ranks_per_sample=size,
                    progress=lambda done, _: counts.append(done),
                )
                assert MPI.COMM_WORLD.rank or counts[0] == samples - 1
    """
    mpirun(3, source, cwd=tmp_path)
