"""Materials, boundaries, sources and receivers: on both backends, in any units, and misused."""

import itertools
import math
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from conftest import TESTS
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import SCHEMES, distance
from problems.structures import POINTS, UNITS, block, curved, quiet, structure, tagged

import sewave
from sewave._base.jit import compile_form
from sewave._mesh.points import point_matrix
from sewave._model.problem import equation_of
from sewave._stepping.engine import Engine
from sewave._systems.resources import Resources


def response(scheme, backend, units=(1.0, 1.0, 1.0, 1.0), dim=2, **options):
    """The dimensionless traces and energy of `structure`."""
    modes = 1 if isinstance(scheme, sewave.SecondOrder) or dim == 3 else 3
    (L, E, _, U), (problem, T) = units, structure(units, dim, modes=modes, **options)
    path = sewave.BrownianPath.draw(T, 8, seed=1, modes=problem.modes)
    result = sewave.solve(problem, path, scheme, backend, receivers=L * POINTS[:, :dim])
    assert result.backend == backend
    return result.traces / U, result.energy / (E * U**2 * L ** (dim - 2))


def assert_same(results, others):
    for result, other in zip(results, others, strict=True):
        assert distance(result, other) < 1e-8


@pytest.mark.parametrize(
    ("scheme", "additive", "dim"),
    [
        pytest.param(scheme, *case, marks=[pytest.mark.slow] * (k + i > 0))
        for k, case in enumerate([(False, 2), (True, 2), (False, 3)])
        for i, scheme in enumerate(SCHEMES)
    ],
    ids=repr,
)
def test_every_feature_gives_the_same_on_both_backends(scheme, additive, dim):
    options = dict(additive=additive, dim=dim)
    assert_same(response(scheme, "ensemble", **options), response(scheme, "dolfinx", **options))


@pytest.mark.parametrize("backend", ["ensemble", "dolfinx"])
@pytest.mark.parametrize(
    "scheme",
    [SCHEMES[0], *(pytest.param(s, marks=pytest.mark.slow) for s in SCHEMES[1:])],
    ids=repr,
)
def test_si_units_give_the_scaled_dimensionless_answer(scheme, backend):
    expected = response(scheme, backend)
    for units in UNITS.values():
        assert_same(response(scheme, backend, units), expected)


@pytest.mark.slow
def test_si_units_in_3d():
    expected = response(None, "ensemble", dim=3)
    assert_same(response(None, "ensemble", UNITS["microchip"], dim=3), expected)


@pytest.mark.slow
def test_a_mesh_spread_over_ranks_gives_the_serial_answer(mpirun):
    mpirun(
        3,
        """
        from test_structures import UNITS, assert_same, response
        expected = response(None, "ensemble")
        for backend in ("ensemble", "dolfinx"):
            assert_same(response(None, backend, UNITS["microchip"], comm=MPI.COMM_WORLD), expected)
        """,
    )


@pytest.mark.slow
def test_a_rank_may_hold_no_cell(mpirun):
    mpirun(
        3,
        """
        import sewave
        from test_structures import assert_same, block, quiet, tagged

        def run(comm):
            problem = sewave.Problem(
                tagged(block([2, 1], [2, 1], "quadrilateral", comm)),
                {"near": sewave.Material(1, 1), "far": sewave.Material(2, 3)},
                clamped="left", absorbing=True, tractions={"top": lambda t: [t, 0]},
                forces=[sewave.PointForce([1, 0.5], [0, 1], float)],
            )
            return sewave.solve(problem, quiet(1, 4), receivers=[[2, 1], [0.5, 0]]).traces

        assert_same([run(MPI.COMM_WORLD)], [run(MPI.COMM_SELF)])
        """,
    )


def test_the_three_ways_to_give_a_material_agree():
    young = sewave.Material.from_young(2.6e11, 0.3, 8000)
    speeds = sewave.Material.from_speeds((3.5e11 / 8000) ** 0.5, (1e11 / 8000) ** 0.5, 8000)
    for material in (young, speeds):
        assert (material.lam, material.shear) == pytest.approx((1.5e11, 1e11), rel=1e-14)


def test_a_material_field_weighs_and_stiffens_where_it_is():
    mesh = block([2, 1], [4, 2])
    x = ufl.SpatialCoordinate(mesh)
    problem = sewave.Problem(
        mesh, sewave.Material(x[1] + 1, 3.0, density=1 + x[0]), clamped=False,
        u0=lambda x: [x[0], 0 * x[0]], v0=lambda x: [x[1], 0 * x[0]], projection="interpolate",
    )  # fmt: skip
    kinetic, elastic = 4 / 3 / 2, (3 + 12) / 2
    assert sewave.solve(problem, quiet(1, 1)).energy[0] == pytest.approx(kinetic + elastic, 1e-13)


def test_hundreds_of_regions_each_get_their_own_material():
    mesh = block([2, 1], [20, 10])
    cells = np.arange(400, dtype=np.int32)
    materials = {k: sewave.Material(1, 1, density=1 + k) for k in cells[::-1]}
    materials[7] = sewave.Material.from_young(fem.Constant(mesh, 1.0), 0.0, fem.Constant(mesh, 9.0))
    problem = sewave.Problem(sewave.Domain(mesh, dmesh.meshtags(mesh, 2, cells, cells)), materials)
    x = fem.Function(problem.space)
    x.interpolate(lambda x: x[:2])
    moment = ufl.replace(problem.mass, dict(zip(problem.mass.arguments(), [x, x], strict=True)))
    density = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    density.x.array[density.function_space.dofmap.list[:, 0]] = 1 + cells + (cells == 7)
    found, exact = (
        fem.assemble_scalar(compile_form(form)) for form in (moment, density * x**2 * ufl.dx)
    )
    assert found == pytest.approx(exact, rel=1e-13)


def test_noise_that_does_not_depend_on_u_is_assembled_once():
    problem = structure(additive=True)[0]
    engine = Engine(equation_of(problem), None, "ensemble", None, Resources(2**30, samples=1), 8)
    assert all(engine.system.assembly.separated(forms.loads) for forms in engine.forms)


def test_ricker_is_the_same_on_numbers_arrays_and_ufl():
    ricker, times = sewave.Ricker(18.0, amplitude=3.0), np.array([0, 0.07, 1.5 / 18, 0.1, 50])
    a = (np.pi * 18 * times - 1.5 * np.pi) ** 2
    exact = 3 * (1 - 2 * a) * np.exp(-a)
    assert distance(ricker(times), exact) < 1e-14
    assert distance([ricker(float(t)) for t in times], exact) < 1e-14
    assert distance([float(ricker(ufl.variable(ufl.as_ufl(t)))) for t in times], exact) < 1e-14


@pytest.mark.parametrize("backend", ["ensemble", "dolfinx"])
def test_ricker_on_ufl_time_modulates_noise_like_its_formula(backend):
    def by_formula(t):
        a = (ufl.pi * 2 * (t - 0.75)) ** 2
        return (1 - 2 * a) * ufl.exp(-a)

    def run(wavelet):
        problem = sewave.Problem(
            block([1, 1], [2, 2]), sewave.Material(1, 1), diffusion=lambda u, t: [wavelet(t), 0]
        )
        return sewave.solve(problem, sewave.BrownianPath.draw(8, 64, 0), backend=backend).u

    assert distance(run(sewave.Ricker(2.0)), run(by_formula)) < 1e-12


def test_the_callback_sees_every_step_and_cannot_change_the_run():
    problem, seen = structure()[0], []
    path = sewave.BrownianPath.draw(1, 4, 0, modes=problem.modes)

    def callback(step, t, u, v):
        seen.append((step, t, u.x.array.copy(), v.x.array.copy()))
        u.x.array[:] = v.x.array[:] = np.nan

    result = sewave.solve(problem, path, callback=callback)
    assert [row[:2] for row in seen] == [(step, step / 4) for step in range(5)]
    half = sewave.solve(problem, sewave.BrownianPath(0.5, path.dW[:2], path.dZ[:2]))
    assert_same([*seen[2][2:], *seen[4][2:]], [half.u, half.v, result.u, result.v])
    assert_same([result.u], [sewave.solve(problem, path).u])


def test_a_time_series_is_a_callback(tmp_path):
    problem = structure()[0]
    with sewave.TimeSeries(tmp_path / "wave.pvd", every=2) as series:
        sewave.solve(problem, sewave.BrownianPath.draw(1, 4, 0, modes=3), callback=series)
    steps = ElementTree.parse(tmp_path / "wave.pvd").iter("DataSet")
    assert [float(step.get("timestep")) for step in steps] == [0, 0.5, 1]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (10, 5e5)])
def test_points_on_nodes_edges_and_boundaries_of_curved_cells(cell, scale, shift):
    mesh, bend = curved(cell, scale, shift)
    dim = mesh.topology.dim
    space = fem.functionspace(mesh, ("Lagrange", 3, (dim,)))
    X = np.array(list(itertools.product([0, 0.13, 0.5, 0.65, 1], repeat=dim)))
    nodes = space.tabulate_dof_coordinates()[:, :dim]
    values = point_matrix(space, bend(X), "receivers") @ nodes
    assert abs(values - bend(X)).max() < 1e-8 * scale
    for outside in ([-1e-4, 0.65, 0.5], [1 + 1e-4, 0.65, 0.5]):  # the first is inside the hull
        with pytest.raises(ValueError, match="outside the mesh"):
            point_matrix(space, bend(np.array([outside[:dim]])), "receivers")


@pytest.mark.parametrize("point", [[0.5, 0.5], [0.75, 0.5], [2, 0.3], [0, 0], [1.23, 0.77]])
def test_a_point_force_gives_its_impulse_once_and_is_reciprocal(point):
    mesh, other = block([2, 1], [4, 2]), [1.6, 0.1]

    def run(source, direction, receiver):
        force = sewave.PointForce(source, direction, lambda t: 3 * t)
        problem = sewave.Problem(mesh, sewave.Material(1, 1, 5), clamped=False, forces=[force])
        return sewave.solve(problem, quiet(2, 8), sewave.Trapezoid(), receivers=[receiver])

    there, back = run(point, [0, 1], other), run(other, [1, 0], point)
    momentum = fem.assemble_scalar(compile_form(5 * there.v[1] * ufl.dx))
    assert momentum == pytest.approx(3 * 2**2 / 2, rel=1e-12)
    assert distance(there.traces[:, 0, 0], back.traces[:, 0, 1]) < 1e-11


def bad_inputs(comm):
    """Pairs of what the message must say and a call that must fail."""
    domain, solid = tagged(block([2, 1], [4, 2], comm=comm)), sewave.Material(1, 1)
    x = ufl.SpatialCoordinate(domain.mesh)
    corner = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    corner.interpolate(lambda x: np.where(x[0] + x[1] > 2.9, np.nan, 1))

    middle = dmesh.locate_entities(domain.mesh, 1, lambda x: np.isclose(x[0], 1))
    cut = sewave.Domain(domain.mesh, facet_tags=dmesh.meshtags(domain.mesh, 1, middle, 1))

    def problem(material=solid, **options):
        return lambda: sewave.Problem(domain, material, **options)

    def run(receivers=None, **options):
        return lambda: sewave.solve(problem(**options)(), quiet(1, 2), receivers=receivers)

    def force(point=(1, 1), direction=(0, 1), wavelet=float):
        return [sewave.PointForce(point, direction, wavelet)]

    return [
        ("no boundary 'lft'.*'left'.*'top'", problem(clamped=["lft"])),
        ("no boundary 9.*'left'", problem(absorbing=9)),
        ("no boundary 'roof'.*'top'", problem(tractions={"roof": [0, 1]})),
        ("no region 'rock'.*'near'.*'far'", problem({"rock": solid})),
        (r"8 cells have no material.*\['far'\]", problem({"near": solid})),
        ("16 cells have no material", problem({})),
        ("absorbing: 1 runs inside the mesh", lambda: sewave.Problem(cut, solid, absorbing=1)),
        ("overlap", problem({"near": solid, 1: solid, 2: solid})),
        ("region 'far' must be a sewave.Material", problem({"near": solid, "far": 2e11})),
        ("not positive definite", problem(sewave.Material(1, 1.7 - x[0]))),
        ("density must be real and finite", problem(sewave.Material(1, 1, corner))),
        ("both clamped and absorbing", problem(clamped="left", absorbing=[1])),
        ("both clamped and tractions", problem(clamped="top", tractions={"top": [0, 1]})),
        ("traction on 'top' must have shape", problem(tractions={"top": lambda t: t})),
        ("traction.*ufl.sin", problem(tractions={"top": lambda t: [0, math.sin(t)]})),
        (r"PointForce.*\[2.001, 0.5\] is outside", problem(forces=force([2.001, 0.5]))),
        ("direction must have 2", problem(forces=force(direction=[0, 0, 1]))),
        ("wavelet must be finite", run(forces=force(wavelet=lambda t: math.nan))),
        (r"receivers.*\[-1.0, 0.0\] is outside", run([[1, 1], [-1, 0]])),
        ("receivers must have shape", run([[1, 1, 1]])),
        ("receivers must be finite", run([[1, math.inf]])),
        ("incompressible", lambda: sewave.Material.from_young(1, 0.5)),
        ("vp > vs", lambda: sewave.Material.from_speeds(2200, 3300)),
        ("must not be negative", lambda: sewave.Material(1, 1, rayleigh=(-1, 0))),
    ]


def assert_refusals(comm):
    for message, call in bad_inputs(comm):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_bad_input_is_refused_with_its_cause():
    assert_refusals(MPI.COMM_SELF)
    plate = sewave.Material.from_young(1, 0.3, plane_stress=True)
    with pytest.raises(ValueError, match="plane stress, but the mesh is 3D"):
        sewave.Problem(block([1, 1, 1], [1, 1, 1], "hexahedron"), plate)


@pytest.mark.slow
def test_bad_input_is_refused_on_every_rank(mpirun):
    mpirun(3, "import test_structures; test_structures.assert_refusals(MPI.COMM_WORLD)")


def dam_response(file, comm):
    materials = {
        "dam": sewave.Material.from_young(30e9, 0.2, 2400),
        "rock": sewave.Material.from_speeds(3300, 1900, 2600),
    }
    domain = sewave.read_mesh(file, comm)
    pressure = {"upstream": lambda t: -t * ufl.FacetNormal(domain.mesh)}
    problem = sewave.Problem(
        domain, materials, free=True, absorbing="far field", tractions=pressure
    )
    return sewave.solve(problem, quiet(0.1, 5), receivers=[[0, 50], [40, 0]]).traces


@pytest.mark.slow
def test_mesh_files_good_and_bad_on_ranks(mpirun, tmp_path):
    text = (TESTS.parent / "docs/dam.msh").read_text()
    files = {
        "plain.msh": text,
        "barrage été.MSH": text.replace("\n", "\r\n"),
        "cut.msh": text[: len(text) // 2],
        "huge.msh": text.replace("$Nodes\n", "$Nodes\n999999999"),
        "mixed.msh": text.replace("\n37 2 2 1 1 ", "\n37 3 2 1 1 20 "),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content.encode())
    mpirun(
        3,
        """
        import pytest
        from test_structures import assert_same, dam_response
        expected = dam_response("plain.msh", MPI.COMM_SELF)
        assert expected[-1, 0, 0] > 0  # the crest moves downstream
        assert_same([dam_response("barrage été.MSH", MPI.COMM_WORLD)], [expected])
        for name, cause in ("cut", "truncated"), ("huge", "claims"), ("mixed", "mixed cell types"):
            with pytest.raises(ValueError, match=cause):
                dam_response(f"{name}.msh", MPI.COMM_WORLD)
        """,
        cwd=tmp_path,
    )
