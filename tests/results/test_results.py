"""Results print, and survive saving, loading and pickling."""

import copy
import dataclasses
import functools
import os
import pickle
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import ufl
from conftest import TESTS
from dolfinx import fem
from problems import box, distance
from problems.parts import one_mass, shaken_rod

import sewave

STORED = TESTS / "data" / "result-format-1"
ODD = "<b>$a/b$ & é</b>"
POINTS = [[0.3, 0.4]]


def structure(comm=MPI.COMM_SELF):
    sides = {ODD: lambda x: x[0] < -0.99, "top": lambda x: x[1] > 0.99}
    material = sewave.Material(1.0, 0.5, rayleigh=(0.2, 0.01))
    domain = sewave.Domain(box(n=2, comm=comm), boundaries=sides)
    return sewave.Problem(domain, material, degree=2, clamped=ODD, diffusion=lambda u, t: [1, 2])


def size(u, v):
    return ufl.inner(u, u) * ufl.dx


@functools.cache
def results():
    return made(MPI.COMM_SELF)


def made(comm):
    problem, ranks = structure(comm), dict(comm=comm, ranks_per_sample=comm.size)
    recorded = dict(receivers=POINTS, quantities={ODD: lambda u, v, a: problem.stress(u)})
    estimate = sewave.monte_carlo(
        problem, 1.0, 16, 4, 7, observables={ODD: size}, **recorded, **ranks
    )
    return {
        "solution": sewave.solve(problem, sewave.BrownianPath.draw(1.0, 4, 7), **recorded),
        "estimate": estimate,
        "traces": estimate.traces,
        "spectrum": estimate.traces.spectrum(),
        "study": sewave.time_convergence(problem, 1.0, [2, 4], 8, 3, **ranks),
        "multilevel": sewave.multilevel(
            lambda _: problem, size, 1.0, 2, 1e3, max_samples=3, **ranks
        ),
        "modes": sewave.natural_modes(problem, 2),
        "response": sewave.stationary_response(problem, **recorded),
    }


def contents(value, path=""):
    """Yield each number, text and array of a result; a Function by moments of its values."""
    if isinstance(value, fem.Function):
        space = value.function_space
        x = ufl.SpatialCoordinate(space.mesh)
        form = fem.form(ufl.inner(value, value) * (3 + x[0] + x[1] / 2) * ufl.dx)
        yield path, value.name
        yield path, space.mesh.comm.allreduce(fem.assemble_scalar(form))
    elif isinstance(value, functools.partial):
        yield from contents(value(), path)
    elif dataclasses.is_dataclass(value):
        yield from contents(
            {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}, path
        )
    elif isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from contents(item, f"{path}/{key}")
    else:
        yield path, value


def assert_same(found, expected, tolerance=1e-12):
    assert type(found) is type(expected)
    for (path, a), (other, b) in zip(contents(found), contents(expected), strict=True):
        assert path == other
        if isinstance(b, str | None):
            assert a == b, path
        else:
            limit = tolerance * np.abs(np.nan_to_num(b, posinf=0)).max(initial=0)
            np.testing.assert_allclose(a, b, rtol=0, atol=limit, err_msg=path)


KINDS = ["solution", "estimate", "traces", "spectrum", "study", "multilevel", "modes", "response"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_prints_saves_and_pickles_whole(kind, tmp_path):
    result, file = results()[kind], tmp_path / "new" / "résultat.h5"
    assert len(repr(result)) < 1500
    assert " at 0x" not in repr(result)
    assert "<b>$" not in result._repr_html_()
    result.save(file)
    for again in (sewave.load(file), pickle.loads(pickle.dumps(result)), copy.copy(result)):
        assert_same(again, result)
        assert repr(again) == repr(result)


@pytest.mark.parametrize("kind", KINDS)
def test_format_1_opens_whole(kind):
    stored, fresh = sewave.load(STORED / f"{kind}.h5"), results()[kind]
    added = ("/crossing_rate/", "/_moments/", "/_moment_fields/", "/_transfers/")  # in format 2
    paths = [path for path, _ in contents(fresh) if not path.startswith(added)]
    assert sorted(path for path, _ in contents(stored)) == sorted(paths)
    assert repr(stored)
    if kind == "estimate":
        assert stored.seed == 7
        assert_same(stored.field(ODD), fresh.field(ODD), 1e-7)
        assert_same(stored.traces.kept, fresh.traces.kept, 1e-7)


def additions():
    """The results that hold what format 2 added."""
    problem = structure()
    outputs = {ODD: lambda run: run.traces[-1], "up": lambda run: run.traces[-1, 0, 1] > 0}
    weak = dict(at="end", observables={ODD: size})
    return {
        "outputs": sewave.monte_carlo(problem, 1.0, 4, 3, receivers=POINTS, outputs=outputs),
        "weak": sewave.time_convergence(problem, 1.0, [2, 4], 8, 3, **weak),
    }


def decisions():
    """The kinds of result that format 2 added, and a response with its moments."""
    problem, table = shaken_rod(cells=4, basis=sewave.Modal(count=2, damping=0.02))
    run = dict(receivers=[[5.0]], quantities={"strain": lambda u, v, a: u.dx(0)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the cut-off
        response = sewave.stationary_response(problem, **run)
    kicked = one_mass(diffusion=lambda u, t: 1.0)
    return table, {
        "moments": response,
        "life": response.life("strain", sewave.SN(6, 1e-3, 1e6)),
        "risk": sewave.failure_probability(kicked, 1.0, 4, {"u": 3.0}, receivers=[[0.5]]),
    }


def test_lives_and_risks_of_format_2_open_whole():
    (table, fresh), folder = decisions(), TESTS / "data" / "result-format-2"
    response, life, risk = (sewave.load(folder / f"{kind}.h5") for kind in fresh)
    assert_same(response.crossing_rate, fresh["moments"].crossing_rate, 1e-6)
    assert response.transfer(table)["u"].shape == response.psd["u"].shape
    assert response.life("strain", life.curve).shortest == pytest.approx(life.shortest)
    assert life.shortest == pytest.approx(fresh["life"].shortest, rel=1e-5)
    assert (risk.runs, risk.method) == (fresh["risk"].runs, "importance sampling")
    assert_same(risk.curve, fresh["risk"].curve, 1e-7)
    replayed = sewave.solve(one_mass(diffusion=lambda u, t: 1.0), risk.example, receivers=[[0.5]])
    assert abs(replayed.traces).max() > 3


def test_format_2_opens_whole():
    fresh, folder = additions(), TESTS / "data" / "result-format-2"
    estimate, study = (sewave.load(folder / f"{kind}.h5") for kind in fresh)
    assert_same(estimate.outputs[ODD], fresh["outputs"].outputs[ODD], 1e-7)
    assert estimate.outputs["up"].tolist() == fresh["outputs"].outputs["up"].tolist()
    assert study.at == "end"
    for name in ("weak", "weak_stderr", "weak_orders", "weak_fitted"):
        assert_same(getattr(study, name), getattr(fresh["weak"], name), 1e-7)
    assert study.weak_in_noise[ODD].tolist() == fresh["weak"].weak_in_noise[ODD].tolist()


@pytest.mark.slow
def test_results_load_on_another_number_of_ranks(mpirun, tmp_path):
    for kind, result in results().items():
        result.save(tmp_path / f"{kind}-1.h5")
    source = f"""
        import pickle, pytest, sewave
        from test_results import assert_same, made
        for kind, result in made(MPI.COMM_WORLD).items():
            result.save(file := f"{tmp_path}/{{kind}}-2.h5")
            MPI.COMM_WORLD.barrier()
            assert_same(sewave.load(file), result)
            one = f"{tmp_path}/{{kind}}-1.h5"
            assert_same(sewave.load(one, MPI.COMM_WORLD), sewave.load(one))
            if kind == "solution":
                with pytest.raises(TypeError, match="use .save"):
                    pickle.dumps(result)
            if kind == "estimate":
                with pytest.warns(UserWarning, match="no fields"):
                    assert pickle.loads(pickle.dumps(result)).samples == 4
        """
    mpirun(2, source)
    assert_same(
        sewave.load(tmp_path / "estimate-2.h5").field(ODD), results()["estimate"].field(ODD), 1e-7
    )


def test_results_of_one_mesh_load_onto_one_mesh():
    one, other = sewave.load(STORED / "solution.h5"), sewave.load(STORED / "estimate.h5")
    assert one.u.function_space is other.field("u").mean.function_space
    one.u.function_space.mesh.geometry.x[:] *= 2
    assert sewave.load(STORED / "solution.h5").u.function_space.mesh.geometry.x.max() == 1


def test_a_loaded_field_has_the_node_order_of_its_mesh_on_one_rank(mpirun, tmp_path):
    source = f"""
        import sewave
        from test_results import dam_modes
        dam_modes(MPI.COMM_WORLD).save("{tmp_path}/2.h5")
        """
    mpirun(2, source)
    modes = dam_modes(MPI.COMM_SELF)
    modes.save(tmp_path / "1.h5")
    one, two = (sewave.load(tmp_path / f"{ranks}.h5").shapes[0] for ranks in (1, 2))
    assert np.array_equal(one.x.array, modes.shapes[0].x.array)
    assert one.function_space is two.function_space
    assert distance(two, one) < 1e-6


def dam_modes(comm):
    domain = sewave.read_mesh(TESTS.parent / "docs" / "dam.msh", comm)
    return sewave.natural_modes(sewave.Problem(domain, sewave.Material(1.0, 0.5)), 1)


def test_changing_a_field_leaves_a_loaded_estimate_as_it_was():
    estimate = sewave.load(STORED / "estimate.h5")
    estimate.field().variance.x.array[:] = 0
    assert estimate.field().variance.x.array.any()


def test_a_damaged_file_is_refused_or_right(tmp_path):
    result, file, rng, refused = (
        results()["solution"],
        tmp_path / "a.h5",
        np.random.default_rng(0),
        0,
    )
    result.save(file)
    good = file.read_bytes()
    for trial in range(60):
        data, at = bytearray(good), rng.integers(len(good))
        data[at] ^= 1 << rng.integers(8)
        file.write_bytes(data[:at] if trial % 10 == 0 else data)
        try:
            again = sewave.load(file)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert_same(again, result)
    assert refused > 20


def test_newer_and_foreign_files_are_refused(tmp_path):
    results()["study"].save(file := tmp_path / "a.h5")
    with h5py.File(file, "r+") as opened:
        opened.attrs["format_version"] += 1
    with pytest.raises(ValueError, match="upgrade sewave"):
        sewave.load(file)
    h5py.File(file, "w").close()
    with pytest.raises(ValueError, match="no result that sewave saved"):
        sewave.load(file)
    with pytest.raises(FileNotFoundError):
        sewave.load(tmp_path / "none.h5")


def test_a_result_with_an_unknown_part_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("sewave._results.file._parts", lambda value: vars(value) | {"later": 1})
        results()["study"].save(file := tmp_path / "a.h5")
    with pytest.raises(ValueError, match=r"'later'.*upgrade sewave"):
        sewave.load(file)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    results()["study"].save(file := tmp_path / "a.h5")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        results()["modes"].save(file)
    assert list(tmp_path.iterdir()) == [file]
    assert_same(sewave.load(file), results()["study"])


def test_pickles_of_the_first_release_open():
    with open(TESTS / "data" / "pickles-0.1.0.pkl", "rb") as file:  # with NumPy 2
        path, kernel, estimate = pickle.load(file)
    assert (path.dW == sewave.BrownianPath.draw(1.0, 2).dW).all()
    assert kernel == sewave.Matern(0.5)
    assert "2 samples" in repr(estimate)


def rows_of(summary):
    lines = [line.split("  ") for line in repr(summary).splitlines()[1:]]
    return {line[1].strip(): line[-1].strip() for line in lines}


def test_a_problem_shows_what_it_was_given():
    mesh = box(n=2)
    domain = sewave.Domain(mesh, boundaries={"left": lambda x: x[0] < -0.99})
    density = ufl.exp(sewave.RandomField(mesh, sewave.Matern(0.5)))
    sheet = sewave.Material.from_young(fem.Constant(mesh, 1.0), 0.3, density, plane_stress=True)
    options = dict(supports={1: [0.5, None]}, base_acceleration=lambda t: [t, 0])
    rows = rows_of(sewave.Problem(domain, sheet, drift=lambda u, t: [0, -9.81], **options))
    assert rows["(all)"] == "plane stress, lam from Constants, shear from Constants, density random"
    assert rows["left"] == "u = (given, free)"
    assert "with: base acceleration, drift, displaced supports, 1 random field" in rows
    assert "drift" not in repr(sewave.Problem(domain, sheet, **options))


def test_long_tables_keep_what_matters():
    edges = np.linspace(-1, 1, 21)
    sides = {
        f"part {k}": lambda x, k=k: (x[1] < -0.99) & (abs(x[0] - edges[k] - 0.05) < 0.06)
        for k in range(20)
    }
    domain = sewave.Domain(box(n=20), boundaries=sides)
    rows = rows_of(sewave.Problem(domain, sewave.Material(1.0, 0.5), clamped="part 17"))
    assert (rows["part 17"], rows["(unnamed)"]) == ("clamped", "free")

    rms = {name: np.arange(20.0) % 7 for name in ("u", "stress", "v")}
    psd = dict.fromkeys(rms, np.ones((1, 20)))
    text = repr(
        dataclasses.replace(results()["response"], frequencies=np.ones(1), rms=rms, psd=psd)
    )
    assert ["stress", "6", "6", "1"] in [line.split() for line in text.splitlines()]


def test_a_mean_is_printed_to_its_standard_error():
    sharp = dataclasses.replace(results()["multilevel"], mean=1000.123456, stderr=2e-4)
    assert "1000.1235 +- 0.0002" in repr(sharp)
    assert "mean 1000.1235," in str(sharp)


def test_traces_and_spectra_carry_their_runs_seed_and_settings():
    estimate = results()["estimate"]
    spectrum = estimate.traces.spectrum()
    assert estimate.traces.seed == spectrum.seed == 7
    assert estimate.traces.settings == estimate.settings
    assert spectrum.settings == estimate.settings | {
        "start": 0.0,
        "samples": len(estimate.traces.kept),
    }


def test_materials_and_paths_print_in_a_line():
    x = ufl.SpatialCoordinate(structure().space.mesh)
    assert repr(sewave.Material(1.0, 2 + x[0])) == (
        "Material(lam=1.0, shear=<field>, density=1.0, rayleigh=(0.0, 0.0))"
    )
    assert "plane stress" in repr(sewave.Material.from_young(1.0, 0.3, plane_stress=True))
    assert "6 x 6 stiffness" in repr(sewave.Material.from_stiffness(np.eye(6)))
    assert "steps=5, modes=2" in repr(sewave.BrownianPath.draw(1.0, 5, modes=2))


def test_fields_and_empty_spectra_print():
    assert len(repr(results()["estimate"].field())) < 150
    none = np.empty((3, 0, 2))
    assert "(3, 0, 2)" in repr(dataclasses.replace(results()["spectrum"], psd=none, stderr=none))


def test_a_problem_shows_each_boundarys_condition_with_names_as_text():
    problem = structure()
    conditions = rows_of(problem)
    assert [conditions[name] for name in (ODD, "top", "(unnamed)")] == ["clamped", "free", "free"]
    assert "50 unknowns" in repr(problem).splitlines()[0]
    assert "&lt;b&gt;" in problem._repr_html_()


if __name__ == "__main__":  # write the fixtures of a new format
    for name, each in additions().items():
        each.save(Path(sys.argv[1], f"{name}.h5"))
