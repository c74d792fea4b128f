"""Fields and deformed shapes: along a 1D mesh, over a 2D one or on the surface of a 3D one."""

from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from sewave._base.checks import Array, finite_array, integer
from sewave._base.jit import Tabulator
from sewave._base.parallel import comm_of
from sewave._mesh.parts import owned_cells
from sewave._mesh.points import cell_geometry
from sewave._model.expressions import terminals
from sewave._spectra.modes import Modes
from sewave.plot._axes import Component, axes, index_of, plain

_TRIANGLES = 5000  # few cells are cut into about this many, to show what varies inside them
_THINNEST = 0.2  # a part is stretched until each side is this share of its longest
_SHOWN_MOTION = 0.1  # of the part's longest side
_SHADOW: dict[str, Any] = {"cmap": "gray", "clim": (-6, 1), "rasterized": True}


def field(
    function: Expr,
    ax: Axes | None = None,
    *,
    component: Component | None = None,
    label: str | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Colour a 2D mesh, or a 3D mesh's surface, by a field of any degree; in 1D, draw its curve.

    All ranks that hold the mesh call it, and each draws the whole mesh. A slender part is drawn
    thicker than it is, as its ticks show.

    Args:
        function: A Function, or UFL that contains one, such as `problem.stress(u)`.
        ax: The Axes, with `projection="3d"` for a 3D mesh; by default a new figure's.
        component: The one to show, such as 1 or (0, 0); by default the magnitude.
        label: Plain text for the colour bar; by default from the Function's name.
        colorbar: Whether to add a colour bar.
        **style: For Matplotlib's collection, such as `cmap`, `norm` or `clim`.

    Returns:
        The Axes.
    """
    mesh = _mesh_of(function)
    if style.get("norm") == "log" and isinstance(function, fem.Function):
        # Between nodal values that differ by decades, as a life's do, a polynomial would swing.
        logarithm = function.copy()
        logarithm.x.array[:] = np.log(abs(function.x.array).clip(min=np.finfo(float).tiny))
        x, values, pieces = _sample(mesh, logarithm)
        values = np.exp(values.clip(max=np.log(np.finfo(float).max) / 4))
    else:
        x, values, pieces = _sample(mesh, function)
    colours, name = _colours(function, values, component)
    ax = _axes_for(mesh, ax)
    _draw(ax, x, colours, pieces, name if label is None else label, colorbar, style)
    return ax


def deformed(
    u: Expr,
    ax: Axes | None = None,
    *,
    scale: float | None = None,
    color: Expr | None = None,
    label: str | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw a body moved by a displacement, over its shadow at rest. All its ranks call it.

    A scalar problem's displacement has no direction in the picture, and is drawn as by `field`.

    Args:
        u: The displacement: a Function, or UFL that contains one.
        ax: The Axes, as for `field`.
        scale: The factor on `u`, which the title states. By default the largest motion is a tenth
            of the body's length.
        color: What to colour the body by, such as `problem.von_mises(u)`; by default |u|.
        label: Plain text for the colour bar.
        colorbar: Whether to add a colour bar.
        **style: For Matplotlib's collection.

    Returns:
        The Axes.
    """
    mesh, shown = _mesh_of(u), u if color is None else color
    if u.ufl_shape == ():
        return field(shown, ax, label=label, colorbar=colorbar, **style)
    dim = mesh.topology.dim
    if u.ufl_shape != (dim,):
        raise ValueError(f"a displacement must have shape ({dim},), got shape {u.ufl_shape}")
    if _mesh_of(shown).ufl_domain() != mesh.ufl_domain():
        raise ValueError("color is on another mesh than the displacement")
    both = ufl.as_vector([part[i] for part in (u, shown) for i in np.ndindex(part.ufl_shape)])
    x, values, triangles = _sample(mesh, both)
    if scale is None:
        largest = np.linalg.norm(values[:, :dim], axis=1).max()
        scale = _SHOWN_MOTION * np.ptp(x, axis=0).max() / largest if largest else 1.0
        scale = float(f"{scale:.2g}")
    moved = x + float(finite_array("scale", scale)) * values[:, :dim]
    colours, name = _colours(shown, values[:, dim:], None)
    ax = _axes_for(mesh, ax)
    if dim == 2:
        at_rest = Triangulation(x[:, 0], x[:, 1], triangles)
        ax.tripcolor(at_rest, facecolors=np.zeros(len(triangles)), **_SHADOW)
    _draw(ax, moved, colours, triangles, name if label is None else label, colorbar, style)
    _frame(ax, np.vstack([x, moved]))
    ax.set_title(f"displacement \N{MULTIPLICATION SIGN} {scale:g}")
    return ax


def mode(modes: Modes, index: int = 0, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw a mode's shape, with its frequency as the title. All ranks of the mesh call it.

    Args:
        modes: A result of `natural_modes`.
        index: The mode's position in it, from 0.
        ax: The Axes, as for `field`.
        **options: For `deformed`.

    Returns:
        The Axes.
    """
    if not isinstance(modes, Modes):
        raise TypeError(f"expected a result of natural_modes, got {type(modes).__name__}")
    (index,) = index_of("index", integer("index", index, 0), modes.frequencies.shape)
    ax = deformed(modes.shapes[index], ax, **{"colorbar": False, **options})
    ax.set_title(f"mode {index + 1}: {modes.frequencies[index]:.5g} Hz")
    return ax


def _mesh_of(function: object) -> Mesh:
    leaves = terminals(function) if isinstance(function, Expr) else ()
    meshes = [f.function_space.mesh for f in leaves if isinstance(f, dolfinx.fem.Function)]
    if not meshes:
        raise TypeError(f"expected a Function, or UFL with one, got {type(function).__name__}")
    return meshes[0]


def _axes_for(mesh: Mesh, given: Axes | None) -> Axes:
    solid = mesh.topology.dim == 3
    ax = axes(given, "3d" if solid else None)
    if solid != (ax.name == "3d"):
        raise ValueError('a 3D mesh needs Axes with projection="3d", and a 2D mesh plain ones')
    return ax


def _colours(function: Expr, values: Array, component: Component | None) -> tuple[Array, str]:
    """Return one number for each point, and a name for it."""
    name, shape = getattr(function, "name", ""), function.ufl_shape
    if component is None and values.shape[1] > 1:
        return np.linalg.norm(values, axis=1), name and f"|{name}|"
    index = index_of("component", 0 if component is None else component, shape)
    if name and values.shape[1] > 1:
        name += str(list(index))
    return values.T.reshape(*shape, -1)[index], name


def _draw(
    ax: Any,
    x: Array,
    colours: Array,
    pieces: np.ndarray,
    label: str,
    colorbar: bool,
    style: dict[str, Any],
) -> None:
    dim = x.shape[1]
    if dim == 1:
        ax.add_collection(LineCollection(list(np.c_[x, colours][pieces]), **style))
        ax.autoscale_view()
        ax.set_xlabel("x")
        ax.set_ylabel(plain(label), usetex=False)
        return
    style = {"rasterized": True, **style}
    if dim == 3:
        drawn = Poly3DCollection(x[pieces], **{"linewidth": 0, "antialiased": False, **style})
        drawn.set_array(colours[pieces].mean(axis=1))
        ax.add_collection3d(drawn)
    else:
        grid = Triangulation(x[:, 0], x[:, 1], pieces)
        drawn = ax.tripcolor(grid, colours, **{"shading": "gouraud", **style})
    _frame(ax, x)
    if colorbar:
        where = ax.inset_axes((1.25, 0.2, 0.03, 0.6) if dim == 3 else (1.03, 0, 0.03, 1))
        ax.figure.colorbar(drawn, cax=where).set_label(plain(label), usetex=False)


def _frame(ax: Any, x: Array) -> None:
    """Fit the Axes to the points, to scale unless they are slender."""
    low, high = x.min(axis=0), x.max(axis=0)
    sides = np.maximum(high - low, _THINNEST * max(high - low))
    names = "xyz"[: len(sides)]
    ax.set(**{f"{axis}label": axis for axis in names})
    if len(sides) == 2:
        stretch = sides / (high - low)
        ax.set_aspect(stretch[1] / stretch[0])
        ax.margins(0)
        return
    ax.set(**{f"{axis}lim": (low[i], high[i]) for i, axis in enumerate(names)})
    ax.set_box_aspect(sides)
    for i in np.flatnonzero(sides < 0.3 * max(sides)):  # too short for more ticks
        ax.set(**{f"{names[i]}ticks": [float(f"{high[i]:.3g}")]})
        ax.set(**{f"{names[i]}lim": (low[i], high[i])})


def _sample(mesh: Mesh, function: Expr) -> tuple[Array, Array, np.ndarray]:
    """Return points, the values there, and triangles or segments of them. Cells share none."""
    comm, (cells, sides) = comm_of(mesh), _faces(mesh)
    element, nodes = cell_geometry(mesh, cells)
    function = expand_derivatives(function)  # UFL cannot tell the degree of sym, tr or dev
    degree = min(max(estimate_total_polynomial_degree(function), element.degree), 8)
    cuts = max(degree, min(8, int((_TRIANGLES / comm.allreduce(len(cells))) ** 0.5)))

    corners = basix.geometry(mesh.basix_cell())
    if mesh.topology.dim == 1:
        points = lattice = np.linspace(0, 1, cuts + 1)[:, None]
        pattern = np.c_[:cuts, 1 : cuts + 1]
    else:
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
    firsts = np.arange(0, len(x), len(lattice))[:, None, None]
    return x, values, (firsts + pattern).reshape(-1, pattern.shape[1])


def _faces(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell, and the number within it, of each visible face that this rank owns."""
    topology = mesh.topology
    if topology.dim < 3:
        cells = np.arange(owned_cells(mesh))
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
