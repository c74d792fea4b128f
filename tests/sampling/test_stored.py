"""Checkpoints of earlier formats resume, and no change of a run gets an old answer."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
import ufl
from conftest import TESTS
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import box, distance, wave
from problems.stored_runs import RUNS

import sewave
from sewave._model import problem as problem_module

DATA = TESTS / "data"


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("kind", RUNS)
def test_stored_runs_resume_whole_and_extend(kind, version, tmp_path, monkeypatch):
    stored = DATA / f"runs-format-{version}"
    folder = shutil.copytree(stored / kind, tmp_path / kind)
    with monkeypatch.context() as patch:
        patch.setattr("sewave._stepping.stepper.Stepper.run", None)  # no sample may run
        resumed = RUNS[kind](checkpoint=folder)
    expected = json.loads((DATA / "runs-format-1" / "results.json").read_text())[kind]
    extended, fresh = RUNS[kind](8, checkpoint=folder), RUNS[kind](8)
    for a, b in zip([*resumed, *extended], [*expected, *fresh], strict=True):
        assert distance(np.ravel(a), np.ravel(b)) < 1e-8


def test_format_1_still_tells_another_run(tmp_path):
    folder = shutil.copytree(DATA / "runs-format-1" / "time", tmp_path / "time")
    with pytest.raises(ValueError, match="seed"):
        RUNS["time"](checkpoint=folder, seed=1)


def refused(folder, first, second, match):
    """Each argument is a Problem and more keywords."""

    def run(problem, options):
        sewave.monte_carlo(problem, 1.0, 2, 2, checkpoint=folder, **options)

    run(*first)
    run(*first)
    with pytest.raises(ValueError, match=match):
        run(*second)


@pytest.mark.parametrize("form", ["tags", "list"])
def test_a_region_that_gains_a_cell_but_no_node_is_another_observable(form, tmp_path):
    problem = wave()
    centres = dmesh.compute_midpoints(problem.mesh, 2, np.arange(32, dtype=np.int32))
    inner = np.linalg.norm(centres, axis=1).argmin()

    def options(cells):
        cells = np.array(cells, dtype=np.int32)
        data = dmesh.meshtags(problem.mesh, 2, cells, 1) if form == "tags" else [(1, cells)]
        dx = ufl.Measure("dx", problem.mesh, subdomain_data=data)
        return {"observables": {"size": lambda u, v: ufl.inner(u, u) * dx(1)}}

    holed, whole = options(np.delete(np.arange(32), inner)), options(np.arange(32))
    refused(tmp_path, (problem, holed), (problem, whole), "observables")


def test_a_traction_that_gains_a_facet_but_no_node_is_another_problem(tmp_path):
    mesh = box()
    top = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[1] > 0.99)
    top = top[dmesh.compute_midpoints(mesh, 1, top)[:, 0].argsort()]

    def loaded(facets):
        domain = sewave.Domain(mesh, facet_tags=dmesh.meshtags(mesh, 1, np.sort(facets), 1))
        return wave(domain, clamped=False, tractions={1: [0, 1]}), {}

    refused(tmp_path, loaded(np.delete(top, 1)), loaded(top), "tractions")


@pytest.mark.parametrize("other", [None, 4.0])
def test_a_schemes_prepare_counts_even_if_it_touches_only_rare_increments(other, tmp_path):
    def clipped(limit):
        class Mine(sewave.Trapezoid):
            def prepare(self, path):
                dW = path.dW if limit is None else path.dW.clip(-limit, limit)
                return sewave.BrownianPath(path.T, dW, path.dZ)

        return wave(), {"scheme": Mine()}

    refused(tmp_path, clipped(3.5), clipped(other), "prepare")


def stated(beta=1e-6, grip=1.0, level=1.0, scale=1.0, length=0.5, shift=0.0):
    sides = {"left": lambda x: x[0] < -0.99, "right": lambda x: x[0] > 0.99}
    halves = {"a": lambda x: x[0] < 0, "b": lambda x: x[0] > 0}
    domain = sewave.Domain(box(n=2), boundaries=sides, regions=halves)
    record, noise = (
        sewave.Signal([0, 1], [0, scale]),
        sewave.RandomSignal([(0.01, level), (0.1, 1)]),
    )
    field = sewave.RandomField(domain, sewave.SquaredExponential(length), modes=2)
    steel = sewave.Material(1e11, 1e11, 1e11, rayleigh=(0, beta))
    problem = sewave.Problem(
        domain,
        {"a": steel, "b": steel},
        supports={"left": (0, 0), "right": lambda t: (grip * t, None)},
        base_acceleration=lambda t: [record(t - shift), noise(t)],
        drift=lambda u, t: [field, 0],
    )
    return problem, {}


@pytest.mark.filterwarnings("ignore:the step")
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"beta": 2e-6}, "material"),
        ({"grip": 2.0}, "supports"),
        ({"level": 2.0}, "signals"),
        ({"scale": 2.0}, "signals"),
        ({"shift": 0.1}, "signals"),
        ({"length": 0.6}, "random fields"),
    ],
)
def test_every_part_of_the_equation_counts(change, named, tmp_path):
    refused(tmp_path, stated(), stated(**change), named)


def test_a_part_that_the_walk_does_not_know_is_never_skipped(tmp_path, monkeypatch):
    added = [("extra", object, dataclasses.field(default=len))]
    grown = dataclasses.make_dataclass(
        "Grown", added, bases=(problem_module.Equation,), frozen=True, eq=False
    )
    monkeypatch.setattr(problem_module, "Equation", grown)
    with pytest.raises(TypeError, match="cannot describe 'extra'"):
        sewave.monte_carlo(wave(), 1.0, 2, 2, checkpoint=tmp_path)


def test_a_submesh_samples_and_resumes(tmp_path):
    def half():
        whole = box()
        cells = dmesh.locate_entities(whole, 2, lambda x: x[0] < 1e-9)
        return wave(dmesh.create_submesh(whole, 2, cells)[0])

    problem = half()
    alone = sewave.solve(problem, sewave.BrownianPath.draw(1.0, 2)).u
    for stated in (problem, half()):
        estimate = sewave.monte_carlo(stated, 1.0, 2, 1, checkpoint=tmp_path)
        assert distance(estimate.field("u").mean, alone) < 1e-8


def test_random_data_count_at_every_node(tmp_path):
    mesh = box(n=24)

    def pulse(size):
        def data(x, rng):
            return size * rng.normal(size=(2, 1)) * (np.hypot(x[0] - 0.5, x[1] - 0.25) < 0.01)

        return wave(mesh, v0=sewave.RandomData(data), projection="interpolate"), {}

    refused(tmp_path, pulse(1), pulse(5), "initial data")


def test_a_function_in_a_term_counts_by_its_values(tmp_path):
    def scaled(value):
        mesh = box()
        field = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        field.x.array[3] = value
        return wave(mesh, u0=[field, 0]), {}

    refused(tmp_path, scaled(1.0), scaled(1.001), "initial data")
