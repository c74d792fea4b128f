import json
import pickle

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from problems import BACKENDS, oscillator, wave
from problems.sampling import exploding, size
from threadpoolctl import threadpool_info, threadpool_limits

import sewave
from sewave._sampling.tally import Moments


def random_bump(x, rng):
    return rng.normal(size=(2, 1)) * (1 - x[0] ** 2) * (1 - x[1] ** 2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_statistics_are_those_of_single_solves(backend):
    problem = wave(u0=sewave.RandomData(random_bump), v0=sewave.RandomData(random_bump))
    observables = {"size": size, "wall": lambda u, v: ufl.div(u) ** 2 * ufl.ds}
    estimate = sewave.monte_carlo(
        problem, 1.0, 4, 19, seed=2, backend=backend, observables=observables, moments=[2, 4]
    )
    values = []
    for index in range(19):
        end = sewave.solve(problem, sewave.BrownianPath.draw(1.0, 4, 2, index))
        u, v = end.u, end.v
        strain = ufl.sym(ufl.grad(u))
        J = (ufl.inner(v, v) + 0.1 / 2 * ufl.div(u) ** 2 + 0.1 / 2 * strain**2) * ufl.dx
        J, *own = (
            fem.assemble_scalar(fem.form(f)) for f in (J, *(o(u, v) for o in observables.values()))
        )
        values.append([end.energy[-1], J, J**2, J**4, *own])
    for name, column in zip(
        ["energy", "J", "J^2", "J^4", "size", "wall"], np.transpose(values), strict=True
    ):
        assert estimate.mean[name][-1] == pytest.approx(column.mean(), rel=1e-7)
        assert estimate.stderr[name][-1] == pytest.approx(column.std(ddof=1) / 19**0.5, rel=1e-7)
    assert estimate.stderr["size"][0] > 0
    assert estimate.times == pytest.approx([0, 0.25, 0.5, 0.75, 1])


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6), st.sampled_from([0.0, 1e9]))
def test_merged_moments_are_those_of_the_whole(counts, offset):
    values = np.random.default_rng(0).exponential(size=(2, sum(counts)))
    first, *rest = (
        Moments.of(p + offset, 4) for p in np.split(values, np.cumsum(counts)[:-1], axis=1)
    )
    merged, centred = sum(rest, first), values - values.mean(axis=1, keepdims=True)
    assert merged.mean - offset == pytest.approx(values.mean(axis=1), abs=1e-5)
    for p in (2, 3, 4):
        assert merged.sums[p - 1] == pytest.approx((centred**p).sum(axis=1), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_failed_sample_is_named_and_can_be_replayed(backend):
    problem = exploding()
    with pytest.raises(sewave.SolverError) as caught:
        sewave.monte_carlo(problem, 2.0, 8, 200, seed=4, backend=backend)
    error = pickle.loads(pickle.dumps(caught.value))
    assert f"seed 4, sample {error.sample}, step {error.step} of 8" in str(error)
    with pytest.raises(sewave.SolverError) as again:
        eval(str(error).split("alone: ")[1])
    assert (again.value.seed, again.value.sample, again.value.step) == (4, error.sample, error.step)


def test_overflow_and_nan_observables_never_enter_a_mean():
    with pytest.raises(sewave.SolverError, match="overflowed"):
        sewave.monte_carlo(oscillator(c=1e30), 1.0, 64, 3)
    with pytest.raises(sewave.SolverError, match="'root' is NaN"):
        observables = {"root": lambda u, v: ufl.sqrt(u[0]) * ufl.dx}
        sewave.monte_carlo(oscillator(), 4.0, 8, 3, observables=observables)


def results(comm):
    estimate = sewave.monte_carlo(wave(), 1.0, 8, 37, comm=comm, observables={"size": size})
    few = sewave.monte_carlo(wave(), 1.0, 8, 2, comm=comm)
    study = sewave.time_convergence(wave(), 1.0, [16, 32], 64, 21, comm=comm)
    return [
        *estimate.mean["size"], *estimate.stderr["size"][1:], *estimate.field().mean.x.array[20:24],
        few.stderr["energy"][-1], *study.errors["u_l2"], study.fitted_stderr["u_l2"],
    ]  # fmt: skip


@pytest.mark.slow
def test_eight_ranks_with_a_cold_cache_give_the_serial_result(mpirun, tmp_path):
    printed = mpirun(
        8,
        """
        import json
        from test_monte_carlo import results
        world = MPI.COMM_WORLD
        found = world.gather([results(world), results(world.Split(int(world.rank < 3)))])
        if found:
            print(json.dumps(found))
        """,
        XDG_CACHE_HOME=str(tmp_path / "cold"),
    )
    serial = results(wave().mesh.comm)
    for found in np.reshape(json.loads(printed), (16, -1)):
        assert found == pytest.approx(serial, rel=1e-8)


@pytest.mark.slow
def test_every_rank_gets_every_error(mpirun):
    mpirun(
        3,
        """
        import pytest, sewave
        from problems import box, wave
        from test_monte_carlo import exploding
        world = MPI.COMM_WORLD

        with pytest.raises(sewave.SolverError, match="seed 0, sample") as caught:
            sewave.monte_carlo(exploding(), 2.0, 8, 10**6)
        assert len(set(world.allgather(str(caught.value)))) == 1
        with pytest.raises(ValueError, match="spread over 3 of the sampling ranks"):
            sewave.monte_carlo(wave(box(comm=world)), 1.0, 2, 4)
        with pytest.raises(ValueError, match="same seed"):
            sewave.monte_carlo(wave(), 1.0, 2, 4, seed=world.rank)
        with pytest.raises(ValueError, match="steps must be at least 1"):
            sewave.monte_carlo(wave(), 1.0, 2 - world.rank, 4)
        with pytest.raises(ValueError, match="rank 1 differs from rank 0 in: material"):
            sewave.monte_carlo(wave(material=sewave.Material(1 + world.rank, 1)), 1.0, 2, 4)
        with pytest.raises(ValueError, match="groups of 2"):
            sewave.split_ranks(2)
        with pytest.raises(ZeroDivisionError):
            data = sewave.RandomData(lambda x, rng: x[:2] * (1 / (world.rank - 1)))
            sewave.monte_carlo(wave(u0=data), 1.0, 2, 2000)
        with pytest.raises(ZeroDivisionError):
            sewave.monte_carlo(wave(), 1.0, 2, 2000, progress=lambda done, n: 1 / (done == 0))
        assert sewave.monte_carlo(wave(), 1.0, 2, 4).samples == 4
        """,
    )


def test_a_slow_rank_gets_fewer_samples(mpirun):
    mpirun(
        2,
        """
        import numpy as np
        from problems import wave
        from sewave._sampling.sampler import Sampler
        from sewave._sampling.tally import Tally
        world, mine = MPI.COMM_WORLD, []
        sampler = Sampler(world, 1, None)
        sampler.admit(wave())

        def work(indices, tick):
            mine.extend(indices)
            if world.rank == 0 and len(mine) == 40:
                world.send("go on", 1)
            if world.rank == 1 and len(mine) == 2:
                world.recv(source=0)
            return Tally.of(indices, {}, {})

        assert sorted(sampler.run(work, 2, np.arange(50)).samples) == list(range(50))
        assert world.rank == 0 or len(mine) <= 10
        """,
    )


def test_blas_runs_on_one_thread_unless_the_user_chooses(monkeypatch):
    def threads():
        seen = set()
        sewave.monte_carlo(wave(), 1.0, 1, 1, progress=lambda *_: seen.update(
            i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"))  # fmt: skip
        return max(seen)

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(2, "blas"):
        outside = max(i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas")
        assert threads() == 1
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        assert threads() == outside


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_mesh_freed_during_an_exception_does_not_hang_the_process(ranks, mpirun):
    source = """
        from problems import box, wave
        try:
            [wave(box(comm=MPI.COMM_WORLD)), 1 / 0]
        except ZeroDivisionError:
            print(wave(box(comm=MPI.COMM_WORLD)).modes)
        """
    assert mpirun(ranks, source, timeout=60).count("1") == ranks


def test_traces_that_cannot_fit_are_refused_first(monkeypatch):
    monkeypatch.setenv("SEWAVE_MEMORY", "1GB")
    with pytest.raises(MemoryError, match="kept_traces"):
        sewave.monte_carlo(wave(), 1.0, 2000, 1000, receivers=np.zeros((200, 2)))


def test_an_estimate_can_be_pickled():
    estimate = sewave.monte_carlo(wave(), 1.0, 2, 3)
    assert (pickle.loads(pickle.dumps(estimate)).mean["J"] == estimate.mean["J"]).all()
