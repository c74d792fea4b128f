"""Mistakes in a mesh's geometry, for every cell type and both orders."""

from mpi4py import MPI  # noqa: F401  (before dolfinx)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems.cells import box, joined

from sewave._io.meshes.cells import Cells, find_rows, row_labels
from sewave._io.meshes.contents import Block, Contents, Label
from sewave._io.meshes.validity import check_geometry

SOLIDS = ["triangle", "quad", "tetra", "hexahedron"]
every_shape = pytest.mark.parametrize("shape", ["line", *SOLIDS])
both_orders = pytest.mark.parametrize("degree", [1, 2])


def check(shape, *bodies, move=lambda x: x):
    points, blocks = [], []
    for number, body in enumerate(bodies):
        own, nodes = joined(body)
        blocks.append(Block(shape, nodes + sum(map(len, points)), {}).group_all(Label(number)))
        points.append(own)
    return " ".join(check_geometry(Cells(Contents(move(np.concatenate(points)), blocks))))


def bend(x):
    return x + 0.1 * np.roll(x, 1, axis=1) ** 2


@every_shape
@both_orders
def test_sound_meshes_pass_in_any_units(shape, degree):
    x = box(shape, 3, degree)
    first = np.eye(x.shape[2])[0]
    hollow = x[abs(x.mean(axis=1) - 0.5).max(axis=1) > 1 / 6]
    for move in [bend, lambda x: 1e-9 * x, lambda x: 6e6 - x, lambda x: x * (1e-4 + first)]:
        assert check(shape, x, x + 1.01 * first, move=move) == ""
        assert check(shape, hollow, 0.4 + 0.2 * x, move=move) == ""


@every_shape
@both_orders
def test_bodies_that_touch_or_overlap_draw_a_warning(shape, degree):
    x, fine = box(shape, 2, degree), box(shape, 3, degree)
    first = np.eye(x.shape[2])[0]
    for other in (x, fine):
        assert "regions 0 and 1 touch at (1" in check(shape, x, other + first)
    assert "touch" in check(shape, x, x + first, move=bend)
    for other in (x, x + 0.7, 0.47 + 0.1 * x):  # twice the same, crossing, and deep inside
        assert "regions 0 and 1 overlap" in check(shape, box(shape, 5, degree), other, move=bend)


@pytest.mark.parametrize("shape", SOLIDS)
def test_hanging_nodes_and_a_body_that_meets_itself(shape):
    x = box(shape)
    first = np.eye(x.shape[2])[0]
    assert "touch" in check(shape, np.concatenate([x, box(shape, 4) + first]))

    def ring(turns):
        def move(x):
            angle = 2 * np.pi * turns * x[:, 0]
            return np.c_[(2 + x[:, 1]) * np.cos(angle), (2 + x[:, 1]) * np.sin(angle), x[:, 2:]]

        return check(shape, box(shape, 7), move=move)

    assert (ring(0.99), "touch" in ring(1), "overlap" in ring(1.1)) == ("", True, True)


@every_shape
@both_orders
def test_a_cell_folded_over_its_neighbour_is_refused(shape, degree):
    def fold(x):
        x[:, 0] = np.minimum(x[:, 0], 0.75 - x[:, 0] / 2)
        return x

    with pytest.raises(ValueError, match=r"folded over its neighbour.* at \(0\.5"):
        check(shape, box(shape, 2, degree), move=fold)


@pytest.mark.parametrize(
    ("shape", "degree", "swap"),
    [("quad", 1, [2, 3]), ("hexahedron", 1, [6, 7]), ("line", 2, [1, 2])]
    + [(shape, 2, [-3, -2]) for shape in SOLIDS],
)
def test_nodes_in_the_wrong_order_are_refused(shape, degree, swap):
    x = box(shape, 1, degree)[:1]
    x[:, swap] = x[:, swap[::-1]]
    with pytest.raises(ValueError, match="nodes cross"):
        check(shape, x)


def test_a_dent_draws_a_warning_but_a_quarter_point_does_not():
    assert "not convex" in check("quad", np.array([[(0, 0), (1, 0), (0.45, 0.45), (0, 1)]]))
    tip = [(0, 0), (1, 0), (0, 1), (0.25, 0), (0.5, 0.5), (0, 0.25)]
    assert check("triangle", np.array([tip])) == ""


@given(st.sampled_from(["line", *SOLIDS]), st.integers(0, 2**32))
def test_numbering_and_handedness_do_not_matter(shape, seed):
    random = np.random.default_rng(seed)
    points, nodes = joined(box(shape))
    mirror = {"quad": [0, 3, 2, 1], "hexahedron": [4, 5, 6, 7, 0, 1, 2, 3]}
    for cell in nodes[:]:
        if random.random() < 0.5:
            cell[:] = cell[mirror.get(shape, random.permutation(len(cell)))]
    order = random.permutation(len(points))
    block = Block(shape, np.argsort(order)[random.permutation(nodes)], {})
    assert check_geometry(Cells(Contents(bend(points)[order], [block]))) == []


@given(st.lists(st.tuples(*[st.sampled_from([0, 1, 2**31, 2**32])] * 4), min_size=2))
def test_rows_are_matched_however_large_their_numbers(rows):
    assert row_labels(np.array(rows)).tolist() == [rows.index(row) for row in rows]
    head = rows[: len(rows) // 2]
    expected = [head.index(row) if row in head else -1 for row in rows]
    assert find_rows(np.array(head), np.array(rows)).tolist() == expected
