import resource
from contextlib import contextmanager, nullcontext
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.mesh import CellType

from sewave._base.compat import create_mesh
from sewave._io.time_series import TimeSeries


def box(cell="triangle", comm=MPI.COMM_SELF):
    if cell in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(comm, 3, 2, CellType[cell])
    return dolfinx.mesh.create_unit_cube(comm, 2, 1, 1, CellType[cell])


def field(mesh, values, *element):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    function.interpolate(values)
    return function


def read(path):
    """Return {time: [the arrays of each piece, by name]}, with the points under None."""
    series = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        whole = path.parent / entry.get("file")
        tree = ElementTree.parse(whole)
        pieces = series[float(entry.get("timestep"))] = []
        for piece in tree.iter("Piece"):
            arrays = {
                a.get("Name"): np.array(a.text.split(), dtype=float)
                .reshape(-1, int(a.get("NumberOfComponents", 1)))
                .T
                for a in ElementTree.parse(whole.parent / piece.get("Source")).iter("DataArray")
            }
            assert {a.get("Name") for a in tree.iter("PDataArray")} <= set(arrays)
            pieces.append(arrays)
    return series


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_values_on_evenly_spaced_nodes(tmp_path, cell, degree):
    mesh = box(cell)
    d = mesh.geometry.dim
    u = field(mesh, lambda x: (x[:d] + 0.3 * x[0]) ** degree, "Lagrange", degree, (d,))
    p = field(mesh, lambda x: x[0] - x[1], "Lagrange", 1)
    with TimeSeries(tmp_path / "a.pvd") as series:
        series.write(0.5, p=p, u=u)
    [piece] = read(tmp_path / "a.pvd")[0.5]
    x = piece[None]
    assert len(x.T) == u.function_space.dofmap.index_map.size_global
    assert np.abs(piece["u"][:d] - (x[:d] + 0.3 * x[0]) ** degree).max() < 1e-12
    assert np.abs(piece["p"] - (x[0] - x[1])).max() < 1e-12
    assert np.abs(6 * degree * x - np.round(6 * degree * x)).max() < 1e-12


def test_curved_cell_stays_curved_under_a_linear_field(tmp_path):
    x = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    mesh = create_mesh(MPI.COMM_SELF, np.arange(6)[None], x, element)
    with TimeSeries(tmp_path / "a.pvd") as series:
        series.write(0, p=field(mesh, lambda x: x[0], "Lagrange", 1))
    [piece] = read(tmp_path / "a.pvd")[0]
    bulge = piece[None].sum(axis=0).argmax()
    assert [*piece[None][:2, bulge], piece["p"][0, bulge]] == pytest.approx([0.7, 0.7, 0.5])


def test_discontinuous_fields_keep_their_jumps(tmp_path):
    mesh = box()
    broken, constant = field(mesh, lambda x: x[0], "DG", 1), field(mesh, lambda x: x[0], "DG", 0)
    broken.x.array[:], constant.x.array[:] = np.arange(36), np.arange(12)
    with TimeSeries(tmp_path / "a.pvd") as series:
        series.write(0, a=broken, b=constant, c=field(mesh, lambda x: x[1], "Lagrange", 1))
    [piece] = read(tmp_path / "a.pvd")[0]
    assert np.sort(piece["a"][0]) == pytest.approx(np.arange(36))
    assert np.sort(piece["b"][0]) == pytest.approx(np.arange(12))
    assert piece["c"][0] == pytest.approx(piece[None][1])


def test_ufl_is_written_cell_by_cell(tmp_path):
    u = field(box(), lambda x: [x[0] * x[1], abs(x[1] - 0.5)], "Lagrange", 2, (2,))
    with TimeSeries(tmp_path / "a.pvd") as series:
        series.write(0, u=u, strain=ufl.sym(ufl.grad(u)), jump=u[1].dx(1))
    [piece] = read(tmp_path / "a.pvd")[0]
    x, y, _ = piece[None]
    assert piece["strain"][[0, 1, 3]] == pytest.approx(np.array([y, x / 2, x / 2]))
    assert set(piece["jump"][0, y == 0.5].round(9)) == {-1, 1}
    assert piece["u"][0] == pytest.approx(x * y)


@pytest.mark.parametrize(
    ("cell", "shape", "written"),
    [
        ("tetrahedron", (2,), [1, 2, 0]),
        ("tetrahedron", (2, 3), [1, 2, 3, 4, 5, 6, 0, 0, 0]),
        ("triangle", (3, 2), [1, 2, 0, 3, 4, 0, 5, 6, 0]),
        ("triangle", (2, 4), range(1, 9)),
        ("triangle", (2, 2, 2), range(1, 9)),
    ],
)
def test_each_component_keeps_its_place(tmp_path, cell, shape, written):
    p = field(box(cell), lambda x: 1 + x[0], "Lagrange", 1)
    tensor = ufl.as_tensor(np.arange(1, np.prod(shape) + 1).reshape(shape).tolist())
    with TimeSeries(tmp_path / "a.pvd") as series:
        series.write(0, f=p * tensor)
    [piece] = read(tmp_path / "a.pvd")[0]
    assert piece["f"] == pytest.approx(np.outer(written, 1 + piece[None][0]))


def test_callback_survives_an_exception_and_reuses_its_functions(tmp_path, monkeypatch):
    mesh = box()
    u, v = (field(mesh, lambda x: x[:2], "Lagrange", 1, (2,)) for _ in range(2))
    u.name = "mine"
    with pytest.raises(KeyError), TimeSeries(tmp_path / "new/er/run.1", every=2) as series:
        for step in range(6):
            u.x.array[:] = step
            series(step, step * 1e-9, u, v)
            monkeypatch.setattr(dolfinx.fem.Function, "__init__", None)
        assert len(read(series.path)) == 3
        raise KeyError
    written = read(tmp_path / "new/er/run.1.pvd")
    assert list(written) == [0, 2e-9, 4e-9]
    for step, [piece] in zip([0, 2, 4], written.values(), strict=True):
        assert piece["u"][:2] == pytest.approx(step)
        assert piece["v"] == pytest.approx(piece[None])
    assert u.name == "mine" and np.all(u.x.array == 5)


def test_names_stay_text(tmp_path):
    name, path = 'dé <a> & "b"', tmp_path / "é & ü.pvd"
    p = field(box(), lambda x: x[0], "Lagrange", 1)
    with TimeSeries(path) as series:
        series.write(0, {name: p}, t=p)
    [piece] = read(path)[0]
    assert piece[name][0] == pytest.approx(piece[None][0]) and "t" in piece
    # VTK, unlike other XML readers, ends a tag at any ">".
    assert [b"&lt;a&gt;" in f.read_bytes() for f in tmp_path.glob("*/*vtu")] == [True, True]


def test_bad_input(tmp_path):
    p, other = (field(box(), lambda x: x[0], "Lagrange", 1) for _ in range(2))
    with pytest.raises(ValueError, match="every must be at least 1"):
        TimeSeries(tmp_path / "a", every=0)
    with pytest.raises(ValueError, match=r"not \.XDMF: name it .*t\.pvd"):
        TimeSeries(tmp_path / "t.XDMF")
    with TimeSeries(tmp_path / "a") as series:
        for named, message in [
            ({}, "no field"),
            (p, "need names"),
            ({"a\n": p}, "printable"),
            ({"a": 2.0}, "must be a Function"),
            ({"a": p * other}, "another mesh"),
            ({"a": p, "b": other}, "another mesh"),
        ]:
            with pytest.raises((TypeError, ValueError), match=message):
                series.write(0, named)
    with pytest.raises(ValueError, match="closed"):
        series.write(0, p=p)


def test_distributed_mesh(tmp_path, mpirun):
    (tmp_path / "file").touch()
    (tmp_path / "folder.pvd").mkdir()
    mpirun(
        2,
        """
        from test_time_series import *
        p = field(box(comm=MPI.COMM_WORLD), lambda x: x[0] ** 3, "Lagrange", 3)
        for path in "file/a.pvd", "folder.pvd":
            with pytest.raises(OSError, match="cannot write"), TimeSeries(path) as series:
                series.write(0, p=p)
        with TimeSeries("out/a.b.pvd") as series:
            series.write(0, p=p)
            series.write(1, {"p > 0": p})
        check_a_full_disk(MPI.COMM_WORLD, "full/a.pvd")
        """,
        cwd=tmp_path,
    )
    pieces = read(tmp_path / "out/a.b.pvd")[1]
    assert len(pieces) == 2
    assert len(np.unique(np.hstack([p[None] for p in pieces]).round(9) + 0, axis=1).T) == 70
    for piece in pieces:
        assert np.abs(piece["p > 0"] - piece[None][0] ** 3).max() < 1e-12


@contextmanager
def room_for(size):
    """Make a write beyond this many bytes of any file fail, as it does on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def check_a_full_disk(comm, path):
    p = field(box(comm=comm), lambda x: x[0], "Lagrange", 1)
    with TimeSeries(path) as series:
        series.write(0, p=p)
        for size in 0, 500:
            room = room_for(size) if comm.rank == comm.size - 1 else nullcontext()
            with pytest.raises(OSError, match="cut short, so the disk"), room:
                series.write(1, p=p)
        series.write(2, p=p)
    assert list(read(series.path)) == [0, 2]
    assert len(list(series.path.parent.glob("*/*vtu"))) == 2 * (comm.size + 1)


def test_a_full_disk_is_an_error_and_spoils_no_earlier_time(tmp_path):
    check_a_full_disk(MPI.COMM_SELF, tmp_path / "a.pvd")


def test_an_index_that_cannot_grow_stays_readable(tmp_path):
    p = field(box(), lambda x: x[0], "Lagrange", 1)
    with TimeSeries(tmp_path / "a.pvd") as series:
        for t in range(60):
            series.write(t, p=p)
        room = room_for(series.path.stat().st_size + 10)
        with pytest.raises(OSError, match="File too large"), room:
            series.write(60, p=p)
    assert list(read(series.path)) == list(range(60))
