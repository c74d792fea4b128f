"""Fields in colour, over a 2D mesh or the surface of a 3D one."""

from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from ufl.algorithms import estimate_total_polynomial_degree

from sewave._base.checks import Array, integer
from sewave._base.jit import Tabulator
from sewave._base.parallel import comm_of
from sewave._mesh.points import cell_geometry
from sewave._model.expressions import terminals
from sewave.plot._axes import axes, plain

_TRIANGLES = 5000  # few cells are cut into about this many, to show what varies inside them


def field(
    function: Any,
    ax: Any = None,
    *,
    component: int | None = None,
    label: str | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Any:
    """Colour a 2D mesh, or a 3D mesh's surface, by a field of any degree.

    All ranks that hold the mesh call it, and each draws the whole mesh.

    Args:
        function: A Function, or UFL that contains one, such as `ufl.div(u)`.
        ax: The Axes, with `projection="3d"` for a 3D mesh; by default a new figure's.
        component: The component of a vector to show; by default its magnitude.
        label: Plain text for the colour bar; by default from the Function's name.
        colorbar: Whether to add a colour bar.
        **style: For Matplotlib's collection, such as `cmap`, `norm` or `clim`.

    Returns:
        The Axes.
    """
    leaves = terminals(function) if isinstance(function, ufl.core.expr.Expr) else ()
    meshes = [f.function_space.mesh for f in leaves if isinstance(f, dolfinx.fem.Function)]
    if not meshes:
        raise TypeError(f"expected a Function, or UFL with one, got {type(function).__name__}")
    mesh, size = meshes[0], int(np.prod(function.ufl_shape))
    if component is not None and integer("component", component, 0) >= size:
        raise ValueError(f"component must be below {size}, got {component}")
    solid = mesh.topology.dim == 3
    ax = axes(ax, "3d" if solid else None)
    if solid != (ax.name == "3d"):
        raise ValueError('a 3D mesh needs Axes with projection="3d", and a 2D mesh plain ones')

    x, values, triangles = _sample(mesh, function)
    name = getattr(function, "name", "")
    if component is None and size > 1:
        colours, name = np.linalg.norm(values, axis=1), name and f"|{name}|"
    else:
        colours = values[:, component or 0]
        name = name and f"{name}[{component}]" if size > 1 else name
    style = {"rasterized": True, **style}
    if solid:
        drawn = Poly3DCollection(x[triangles], **{"linewidth": 0, "antialiased": False, **style})
        drawn.set_array(colours[triangles].mean(axis=1))
        ax.add_collection3d(drawn)
        low, high = x.min(axis=0), x.max(axis=0)
        ax.set(**{f"{axis}lim": (low[i], high[i]) for i, axis in enumerate("xyz")}, zlabel="z")
        ax.set_box_aspect(high - low)
        for i in np.flatnonzero(high - low < 0.3 * max(high - low)):  # too short for more ticks
            ax.set(**{f"{'xyz'[i]}ticks": [high[i]]})
    else:
        grid = Triangulation(x[:, 0], x[:, 1], triangles)
        drawn = ax.tripcolor(grid, colours, **{"shading": "gouraud", **style})
        ax.set_aspect("equal")
        ax.margins(0)
    ax.set(xlabel="x", ylabel="y")
    if colorbar:
        where = ax.inset_axes((1.15, 0.2, 0.03, 0.6) if solid else (1.03, 0, 0.03, 1))
        bar = ax.figure.colorbar(drawn, cax=where)
        bar.set_label(plain(name if label is None else label), usetex=False)
    return ax


def _sample(mesh: dolfinx.mesh.Mesh, function: Any) -> tuple[Array, Array, np.ndarray]:
    """Return points, the values there, and triangles of them. Cells share no point."""
    comm, (cells, sides) = comm_of(mesh), _faces(mesh)
    element, nodes = cell_geometry(mesh, cells)
    degree = min(max(estimate_total_polynomial_degree(function), element.degree), 8)
    cuts = max(degree, min(8, int((_TRIANGLES / comm.allreduce(len(cells))) ** 0.5)))

    corners = basix.geometry(mesh.basix_cell())
    faces = basix.topology(mesh.basix_cell())[2]
    lattice, pattern = _lattice(cuts, square=len(faces[0]) == 4)
    points = np.vstack(
        [corners[a] + lattice @ (corners[[b, c]] - corners[a]) for a, b, c, *_ in faces]
    )
    rows = sides[:, None] * len(lattice) + np.arange(len(lattice))
    x = (element.tabulate(0, points)[0, :, :, 0][rows] @ nodes).reshape(-1, nodes.shape[2])
    values = Tabulator(mesh, function, points)(cells)[np.arange(len(cells))[:, None], rows]
    values = values.reshape(len(x), int(np.prod(function.ufl_shape)))

    x, values = np.vstack(comm.allgather(x)), np.vstack(comm.allgather(values))
    return x, values, (np.arange(0, len(x), len(lattice))[:, None, None] + pattern).reshape(-1, 3)


def _faces(mesh: dolfinx.mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell, and the number within it, of each visible face that this rank owns."""
    topology = mesh.topology
    if topology.dim == 2:
        cells = np.arange(topology.index_map(2).size_local)
        return cells, np.zeros_like(cells)
    topology.create_connectivity(2, 3)
    topology.create_connectivity(3, 2)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    to_cells, to_facets = topology.connectivity(2, 3), topology.connectivity(3, 2)
    cells = to_cells.array[to_cells.offsets[facets]]
    own = to_facets.array.reshape(-1, len(basix.topology(mesh.basix_cell())[2]))[cells]
    return cells, (own == facets[:, None]).argmax(axis=1)


def _lattice(cuts: int, square: bool) -> tuple[Array, np.ndarray]:
    """Return evenly spaced points of the unit triangle or square, and triangles that tile it."""
    inside = [(i, j) for i, j in np.ndindex(cuts + 1, cuts + 1) if square or i + j <= cuts]
    number = {point: k for k, point in enumerate(inside)}
    triangles = [
        [number[i + 1, j], number[i, j + 1], number[third]]
        for i, j in np.ndindex(cuts, cuts)
        for third in ((i, j), (i + 1, j + 1))
        if (i + 1, j) in number and third in number
    ]
    return np.array(inside) / cuts, np.array(triangles)
