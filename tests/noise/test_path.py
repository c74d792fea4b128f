import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sewave import BrownianPath
from sewave._noise.path import random_stream
from sewave._noise.seeding import streams

N = 200_000


def test_increments_have_the_exact_joint_law():
    tau = 0.25
    path = BrownianPath.draw(N * tau, N, modes=2)
    scaled = np.hstack([path.dW / tau**0.5, path.dZ / tau**1.5])
    expected = np.kron([[1, 1 / 2], [1 / 2, 1 / 3]], np.eye(2))
    assert abs(scaled.T @ scaled / N - expected).max() < 4 * (2 / N) ** 0.5


def test_paths_depend_on_seed_and_index_alone():
    path = BrownianPath.draw(1.0, 4, seed=5, index=7)
    assert (BrownianPath.draw(1.0, 4, 5, 7, modes=3).dZ[:, :1] == path.dZ).all()
    for other in [(5, 8), (6, 7), (7, 5)]:
        assert not np.isin(BrownianPath.draw(1.0, 4, *other).dW, path.dW).any()


def test_paths_are_immutable():
    dW = np.ones((2, 1))
    path = BrownianPath(1.0, dW, dW)
    dW[:] = 0
    assert path.dW.sum() == 2
    for array in (path.dW, path.dZ, path.dY):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        path.T = 2.0
    assert (pickle.loads(pickle.dumps(path)).dY == path.dY).all()


@given(st.integers(1, 5), st.integers(1, 5), st.integers(0, 2**64))
def test_coarsening_twice_is_coarsening_once(a, b, seed):
    path = BrownianPath.draw(2.0, 2 * a * b, seed, modes=2)
    twice, once = path.coarsen(a).coarsen(b), path.coarsen(a * b)
    for name in ("dW", "dZ", "dY"):
        assert getattr(twice, name) == pytest.approx(getattr(once, name), abs=1e-13)


def test_coarse_increments_are_the_integrals_of_the_fine_path():
    fine = BrownianPath.draw(1.0, N)
    dW, time = fine.dW[:, 0], np.arange(N) / N
    area = np.cumsum(np.cumsum(dW) - dW) / N
    coarse = fine.coarsen(N)
    assert coarse.dZ[0, 0] == pytest.approx(time @ dW, abs=1e-4)
    assert coarse.dY[0, 0] == pytest.approx(area @ dW, abs=1e-4)


def test_default_dY_is_the_conditional_mean():
    exact = BrownianPath.draw(40_000.0, 40_000 * 32).coarsen(32)
    rest = (exact.dY - BrownianPath(exact.T, exact.dW, exact.dZ).dY)[:, 0]
    dW, dZ = exact.dW[:, 0], exact.dZ[:, 0]
    assert np.mean(exact.dY**2) == pytest.approx(1 / 12, rel=0.1)
    for factor in (1, dW * dW, dW * dZ, dZ * dZ):
        assert abs(np.mean(rest * factor)) < 4 * np.std(rest * factor) / 200


def test_substep_sum_has_the_law_of_the_papers_sum():
    tau, m = 0.6, 3
    path = BrownianPath.draw(N * tau, N)
    fine = BrownianPath.draw(N * tau, N * m, seed=1)
    W, joined = np.cumsum(fine.dW.reshape(N, m), axis=1), fine.coarsen(m)
    literal = np.column_stack([joined.dW, joined.dZ, tau * W[:, -1] - tau / m * W.sum(axis=1)])
    hat = path.substep_sum()
    assert (hat.dW == path.dW).all()
    assert np.cov(np.hstack([path.dW, path.dZ, hat.dZ]).T) == pytest.approx(
        np.cov(literal.T), rel=0.025
    )
    assert np.mean((hat.dZ - path.dZ) ** 2) == pytest.approx(tau**3 / (3 * m * m), rel=0.015)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BrownianPath.draw(1.0, 6).coarsen(4), "do not nest"),
        (lambda: BrownianPath.draw(0.0, 6), "T must be positive"),
        (lambda: BrownianPath.draw(1.0, 2.5), "steps must be an integer"),
        (lambda: BrownianPath.draw(1.0, 2, seed=-1), "seed must be at least 0"),
        (lambda: BrownianPath(1.0, [1.0], [1.0]), r"shape \(steps, modes\)"),
        (lambda: BrownianPath(1.0, [[1.0]], [[1.0], [2.0]]), "dZ has shape"),
        (lambda: BrownianPath(1.0, [[np.nan]], [[1.0]]), "dW must be finite"),
        (lambda: BrownianPath(1.0, [[1.0]], [[1.0]]).substep_sum(), "seed"),
    ],
)
def test_bad_paths_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@given(
    st.integers(0, 2**33),
    st.lists(st.integers(0, 2**32 - 1), min_size=8, max_size=12),
    st.lists(st.integers(0, 9), min_size=1, max_size=2),
)
def test_generators_that_are_seeded_together_are_numpys_own(seed, indices, stream):
    for index, generator in zip(indices, streams(seed // 3, indices, *stream), strict=True):
        assert generator.random() == random_stream(seed // 3, index, *stream).random()
