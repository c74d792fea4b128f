"""What the Matplotlib helpers draw."""

import io
from xml.etree import ElementTree

from mpi4py import MPI

import matplotlib
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure
from problems import box, distance, oscillator
from problems.shaker import shaker
from problems.structures import curved

import sewave
import sewave.plot
from sewave.plot._field import _sample

NAME = r"_cost $\frac{ & $5 <b>"


def new_axes(dim=2):
    return Figure().add_subplot(projection="3d" if dim == 3 else None)


def texts(ax):
    """Draw the figure as SVG, with its text left as text."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.BytesIO(), format="svg")
    return "\n".join(ElementTree.fromstring(svg.getvalue()).itertext())


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] + x[1:].sum(axis=0)


def function(mesh, formula=cubic, element=("Lagrange", 3), name="f"):
    result = fem.Function(fem.functionspace(mesh, element), name=name)
    result.interpolate(formula)
    return result


def area(x, triangles):
    a, b, c = np.pad(x, [(0, 0), (0, 3 - x.shape[1])])[triangles.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_field_is_sampled_inside_the_cells_of_the_visible_surface(cell):
    f = function(mesh := box(cell, 2))
    dim = mesh.topology.dim
    x, values, triangles = _sample(mesh, f)
    assert distance(values[:, 0], cubic(x.T)) < 1e-12
    assert area(x, triangles) == pytest.approx(4 if dim == 2 else 24)
    assert dim == 2 or np.allclose(abs(x).max(axis=1), 1)

    ax = new_axes(dim)
    assert sewave.plot.field(f, ax) is ax
    expected = values[:, 0] if dim == 2 else values[triangles, 0].mean(axis=1)
    assert distance(ax.collections[0].get_array(), expected) < 1e-12
    ax.figure.savefig(io.BytesIO(), dpi=20)


def test_curved_cells_are_drawn_curved():
    mesh, bend = curved("triangle", 1, 0)
    x, values, _ = _sample(mesh, function(mesh, lambda x: x[0]))
    edge = bend(np.column_stack([np.zeros(len(x)), x[:, 1]]))[:, 0]
    assert (x[:, 0] - edge).min() == pytest.approx(0, abs=1e-12)
    assert distance(values[:, 0], x[:, 0]) < 1e-12


def test_components_magnitudes_jumps_and_expressions():
    mesh = box(n=2)
    u = function(mesh, lambda x: [3e-12 * x[0], 4e-12 * x[0]], ("Lagrange", 1, (2,)))

    def colours(f, **options):
        return sewave.plot.field(f, new_axes(), **options).collections[0].get_array()

    assert distance(colours(u), 5 / 4 * abs(colours(u, component=1))) < 1e-12
    assert colours(u).max() == pytest.approx(5e-12, abs=1e-24)
    assert distance(colours(ufl.div(u)), 3e-12) < 1e-12
    assert set(colours(function(mesh, lambda x: np.sign(x[0]), ("DG", 0)))) == {-1, 1}


@pytest.mark.slow
def test_a_spread_mesh_is_drawn_whole_on_every_rank(mpirun):
    mpirun(
        3,
        """
        from test_plot import _sample, area, box, cubic, distance, function
        for cell, n, exact in ("triangle", 1, 4), ("hexahedron", 2, 24):
            mesh = box(cell, n, MPI.COMM_WORLD)
            x, values, triangles = _sample(mesh, function(mesh))
            assert abs(area(x, triangles) - exact) < 1e-10
            assert distance(values[:, 0], cubic(x.T)) < 1e-12
        """,
    )


@pytest.fixture(scope="module")
def results():
    problem, points = oscillator(v0=[0.5, 2.0]), [[0, 0], [1, 1]]
    observables = {NAME: lambda u, v: u[0] * ufl.dx}
    return (
        sewave.solve(problem, sewave.BrownianPath.draw(1.0, 8, 0), receivers=points),
        sewave.monte_carlo(problem, 1.0, 8, 20, receivers=points, observables=observables),
    )


def assert_band(band, times, low, high):
    t, y = band.get_paths()[0].vertices.T
    assert distance([[y[t == s].min(), y[t == s].max()] for s in times], np.c_[low, high]) < 1e-12


def test_traces_and_energy_draw_the_numbers_of_the_result(results):
    one, many = results
    line = sewave.plot.traces(one, new_axes(), receiver=1, component=1).lines[0]
    assert np.array_equal(line.get_xydata(), np.c_[one.times, one.traces[:, 1, 1]])
    assert np.array_equal(sewave.plot.energy(one, new_axes()).lines[0].get_ydata(), one.energy)

    ax = sewave.plot.traces(many, new_axes(), receiver=1, component=1, band=0.8)
    mean, margin = many.traces.mean[:, 1, 1], 1.96 * many.traces.stderr[:, 1, 1]
    assert np.array_equal(ax.lines[0].get_ydata(), mean)
    assert_band(ax.collections[0], many.times, mean - margin, mean + margin)
    quantiles = np.quantile(many.traces.kept[..., 1, 1], [0.1, 0.9], axis=0)
    assert_band(ax.collections[1], many.times, *quantiles)

    mean, margin = many.mean["energy"], 1.96 * many.stderr["energy"]
    (band,) = sewave.plot.energy(many, new_axes()).collections
    assert_band(band, many.times, mean - margin, mean + margin)


def test_names_stay_plain_text(results):
    one, many = results
    assert NAME in texts(sewave.plot.traces(one, new_axes(), label=NAME))
    assert NAME in texts(sewave.plot.energy(many, new_axes(), name=NAME))
    assert NAME in texts(sewave.plot.field(function(box(n=1), name=NAME), new_axes()))


def test_without_axes_a_new_figure_is_made(results):
    from matplotlib import pyplot

    matplotlib.use("agg")
    for ax in sewave.plot.energy(results[0]), sewave.plot.field(function(box("hexahedron", 1))):
        assert ax.has_data() and pyplot.fignum_exists(ax.figure.number)
        pyplot.close(ax.figure)


def test_bad_arguments_are_refused(results):
    one, many = results
    bare = sewave.solve(oscillator(), sewave.BrownianPath.draw(1.0, 2, 0))
    for message, draw in [
        ("receivers=points", lambda: sewave.plot.traces(bare)),
        ("receiver must be below 2", lambda: sewave.plot.traces(many, receiver=2)),
        ("component must be below 2", lambda: sewave.plot.field(one.u, component=2)),
        ("band must be a share", lambda: sewave.plot.traces(many, band=90)),
        ("'energy'", lambda: sewave.plot.energy(many, name="power")),
        ("result of solve", lambda: sewave.plot.traces(many.traces)),
        ("expected a Function", lambda: sewave.plot.field(many.field())),
        ("projection", lambda: sewave.plot.field(one.u, new_axes(3))),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            draw()


@pytest.fixture(scope="module")
def strip():
    problem, outputs = shaker((12, 1))
    return problem, sewave.natural_modes(problem, 2), sewave.stationary_response(problem, **outputs)


def test_any_stress_is_drawn_and_a_slender_part_stays_legible(strip):
    problem = strip[0]
    u = fem.Function(problem.space)
    u.interpolate(lambda x: [2 * x[1], x[0]])
    ax = sewave.plot.field(ufl.dev(problem.stress(u)), new_axes(), component=(0, 1))
    assert distance(ax.collections[0].get_array(), 3 * 70e9 / 2.66) < 1e-9
    ax.figure.draw_without_rendering()
    assert ax.bbox.height / ax.bbox.width == pytest.approx(0.2)
    with pytest.raises(ValueError, match="index into the shape"):
        sewave.plot.field(ufl.dev(problem.stress(u)), new_axes(), component=(0, 2))


def test_a_mode_is_drawn_deformed(strip):
    modes = strip[1]
    ax = sewave.plot.mode(modes, 0, new_axes())
    assert ax.get_title() == f"mode 1: {modes.frequencies[0]:.5g} Hz"
    assert ax.get_ylim()[1] == pytest.approx(0.006 + 0.015, rel=0.05)
    tip = modes.shapes[0].x.array.max()
    ax = sewave.plot.deformed(modes.shapes[0], new_axes(), scale=-1 / tip)
    assert ax.get_ylim()[0] == pytest.approx(-1, rel=1e-3)
    with pytest.raises(ValueError, match="index must be below 2"):
        sewave.plot.mode(modes, 2)


def test_a_psd_is_drawn(strip):
    response = strip[2]
    (line,) = sewave.plot.psd(response, new_axes(), receiver=1, component=1).lines
    assert np.array_equal(line.get_xydata().T, [response.frequencies, response.psd["u"][:, 1, 1]])
    with pytest.raises(ValueError, match="name must be one of 'u', 'v', 'g'"):
        sewave.plot.psd(response, name="stress")


def test_a_field_on_a_line_is_a_curve():
    f = function(dmesh.create_unit_interval(MPI.COMM_SELF, 3), lambda x: x[0] ** 3)
    x, y = np.vstack(sewave.plot.deformed(f, new_axes()).collections[0].get_segments()).T
    assert len(x) > 20 and distance(y, x**3) < 1e-12
