"""Materials, boundaries, sources and receivers: on both backends, in any units, and misused."""

import itertools
import math
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import SCHEMES, distance, each

import sewave
from sewave._backends.engine import Engine
from sewave._backends.ensemble.separable import SeparableLoads
from sewave._backends.resources import Resources
from sewave._base.compat import create_mesh
from sewave._base.jit import compile_form
from sewave._mesh.points import point_matrix
from sewave._model.problem import equation_of


def block(size, cells, cell="triangle", comm=MPI.COMM_SELF):
    """A mesh of the box from the origin to `size`."""
    create = dmesh.create_rectangle if len(size) == 2 else dmesh.create_box
    return create(comm, [np.zeros(len(size)), np.array(size, float)], cells, dmesh.CellType[cell])


def tagged(mesh):
    """Name a block's sides, and its halves "near" and "far", with MeshTags as a user would."""
    dim = mesh.topology.dim
    size = np.max(mesh.comm.allgather(mesh.geometry.x.max(axis=0, initial=0)), axis=0)
    names = ["left", "right", "bottom", "top", "back", "front"][: 2 * dim]
    sides = [
        dmesh.locate_entities(
            mesh, dim - 1, lambda x, k=k: abs(x[k // 2] / size[k // 2] - k % 2) < 1e-9
        )
        for k in range(2 * dim)
    ]
    facets, numbers = np.concatenate(sides), np.repeat(range(1, 2 * dim + 1), list(map(len, sides)))
    order = np.argsort(facets)
    cell_map = mesh.topology.index_map(dim)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    far = dmesh.compute_midpoints(mesh, dim, cells)[:, 0] > size[0] / 2
    return sewave.Domain(
        mesh,
        dmesh.meshtags(mesh, dim, cells, (1 + far).astype(np.int32)),
        dmesh.meshtags(mesh, dim - 1, facets[order], numbers[order].astype(np.int32)),
        regions={"near": 1, "far": 2},
        boundaries={name: k + 1 for k, name in enumerate(names)},
    )


def quiet(T, steps):
    """A path for a problem without noise."""
    return sewave.BrownianPath.draw(T, steps, seed=0)


POINTS = np.array([[0.3, 0.4, 0.2], [2.0, 1.0, 1.0], [1.0, 0.5, 0.5]])
UNITS = {  # of length, modulus, density and displacement
    "steel part": (1.0, 2e11, 8e3, 1e-12),
    "microchip": (1e-6, 2e11, 2e3, 1e-12),
    "ground": (1e4, 1e10, 2e3, 1e-12),
}


def structure(units=(1.0, 1.0, 1.0, 1.0), dim=2, additive=False, modes=3, comm=MPI.COMM_SELF):
    """One problem with every feature, in the given units, and its unit of time."""
    L, E, rho, U = units
    T = L * (rho / E) ** 0.5
    cells, cell = ([4, 2], "triangle") if dim == 2 else ([2, 2, 2], "hexahedron")
    domain = tagged(block(L * np.array([2, 1, 1][:dim]), cells, cell, comm))
    graded = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    graded.interpolate(lambda x: E * (1 + x[1] / L))
    materials = {
        "near": sewave.Material(graded, graded / 2, rho, rayleigh=(0.2 / T, 0.0)),
        2: sewave.Material.from_speeds(2 * L / T, L / T, 2 * rho, rayleigh=(0.1 / T, 0.01 * T)),
    }
    noise = sewave.KarhunenLoeve(domain, sewave.Matern(0.8 * L), modes=modes)
    # As Constants, the units need no compile of their own.
    body, kick, stress, size, time = (
        fem.Constant(domain.mesh, value)
        for value in (E * U / L**2, E * U / L**2 * T**0.5, E * U / L, U, T)
    )
    pulse, ones = sewave.Ricker(1.0, delay=0.5), ufl.as_vector([1.0] * dim)
    wavelet = sewave.Ricker(1 / T, 0.4 * T, E * U * L ** (dim - 2))
    terms = dict(
        drift=lambda u, t: body * each(ufl.cos, u / size),
        diffusion=lambda u, t: noise.times(
            kick * (1 + t / time) * (ones if additive else each(ufl.sin, u / size))
        ),
        u0=lambda x: U * np.sin(x[0] / L) * np.cos(x[:dim] / L),
        v0=lambda x: U / T * x[0] * x[:dim] / L**2,
        clamped="left",
        absorbing=True,
        free=[3],
        tractions={"top": lambda t: stress * pulse(t / time) * ones},
        forces=[sewave.PointForce(L * np.array([1.3, 0.6, 0.7][:dim]), [1, -2, 1][:dim], wavelet)],
    )
    return sewave.Problem(domain, materials, **terms), T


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
    assert all(isinstance(loads, SeparableLoads) for loads in engine.loads)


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


def curved(cell, scale, shift):
    """Two curved cells a side, and the map from the unit box that they follow exactly."""
    flat = block([1] * (dim := 2 + cell.endswith("hedron")), [2] * dim, cell)
    element = basix.ufl.element("Lagrange", cell, 2, shape=(dim,))
    space = fem.functionspace(flat, element)

    def bend(X):
        return scale * (
            shift + X + 0.6 * np.roll(X * (1.3 - X), 1, axis=1) * ([1] + [0] * (dim - 1))
        )

    X = space.tabulate_dof_coordinates()[:, :dim]
    return create_mesh(
        MPI.COMM_SELF, space.dofmap.list.astype(np.int64), bend(X), ufl.Mesh(element)
    ), bend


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


def test_mesh_files_good_and_bad_on_ranks(mpirun, tmp_path):
    text = (Path(__file__).parents[1] / "docs/dam.msh").read_text()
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
