"""The user's supports, tractions and point sources, as parts of an `Equation`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from sewave._base.checks import one_of
from sewave._base.errors import warn_of_input
from sewave._base.parallel import comm_of
from sewave._mesh.points import checked_points, point_matrix
from sewave._model.boundary import Boundary, Key
from sewave._model.equation import PointSource, Support, Traction, Wavelet
from sewave._model.expressions import as_vector
from sewave._model.sources import MomentTensor, PointForce
from sewave._model.terms import Terms, refuse_state_for_time, variables_in
from sewave._noise.signals import NeedsSample, RandomSignal, Signal

_FLAT = 1e-6  # how far a flat side may be from a plane, over its size


def read_supports(
    terms: Terms, boundary: Boundary, supports: Mapping[Key, object]
) -> tuple[Support, ...]:
    """Return what is clamped, and then the supports."""
    size, named = _size(terms), boundary.keys["clamped"]
    zeros, found = (ufl.zero(),) * size, []
    if facets := boundary.facets("clamped"):
        name = f"the clamped {' or '.join(map(repr, named))}" if named else "the clamped boundary"
        found.append(Support(name, facets, zeros))
    for key in filter(boundary.is_point, named):
        found += [Support(f"the clamped {key!r}", part, zeros) for part in boundary.parts(key)]
    for key, given in supports.items():
        name = f"the support {key!r}"
        if isinstance(given, str):
            one_of(name, given, ["roller"])
            found.append(_roller(name, terms.u.function_space, boundary, key))
            continue
        values = terms.at_time(name, given)
        if getattr(values, "ufl_shape", ()) or getattr(values, "shape", ()):
            values = list(values)
        if size == 1 and not isinstance(values, list | tuple):
            values = [values]
        if not isinstance(values, list | tuple) or len(values) != size:
            raise ValueError(
                f"{name} must give {size} values, one for each component and None for a free "
                f"one, got {values!r}"
            )
        if any(isinstance(value, bool | np.bool_) for value in values):
            raise TypeError(f"{name} takes values, not flags: 0 holds a component, None frees it")
        read = [None if v is None else as_vector(name, terms.read(name, v), 1)[0] for v in values]
        found += [Support(name, part, tuple(read)) for part in boundary.parts(key)]
    return tuple(found)


def _roller(name: str, space: fem.FunctionSpace, boundary: Boundary, key: Key) -> Support:
    """Return a support that holds only the motion along the normal of a flat side."""
    size = space.dofmap.index_map_bs
    if size == 1 or boundary.is_point(key):
        raise ValueError(f"{name}: a roller needs a side of an elastic body, which has a normal")
    where = boundary.side(key)
    own = space.tabulate_dof_coordinates()[where.nodes(space), :size]
    x = np.concatenate(comm_of(space.mesh).allgather(own))
    round_off = 1e-13 * abs(x).max()  # of coordinates far from the origin
    x -= x.mean(axis=0)
    normal = np.linalg.svd(x, full_matrices=False)[2][-1]
    tolerance = _FLAT + round_off / abs(x).max()
    if abs(x @ normal).max() > tolerance * abs(x).max():
        raise ValueError(f"{name} is a roller, but its side is not flat: name each flat part")
    axis = int(abs(normal).argmax())
    if np.count_nonzero(abs(normal) > tolerance) == 1:
        return Support(name, where, tuple(ufl.zero() if i == axis else None for i in range(size)))
    return Support(name, where, (None,) * size, normal * np.sign(normal[axis]))


def read_periodic(pairs: Sequence[Sequence[Key]] | None) -> list[tuple[Key, Key]]:
    """Return the user's pairs of sides."""
    given = list(pairs or ())
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given):
        raise TypeError(
            f'periodic must be a list of pairs such as [("left", "right")], got {pairs}'
        )
    return [(one, other) for one, other in given]


def read_tractions(
    terms: Terms, boundary: Boundary, tractions: Mapping[Key, object], held: Sequence[Support]
) -> tuple[Traction, ...]:
    """Return the tractions, and refuse one that a support would take up whole."""
    comm, found = comm_of(terms.u.function_space.mesh), []
    for key, given in tractions.items():
        name, where = f"traction on {key!r}", boundary.side(key)
        for support in held:
            whole = support.where.dim == where.dim and all(v is not None for v in support.values)
            if whole and comm.allreduce(len(np.intersect1d(support.where.indices, where.indices))):
                raise ValueError(f"the {name} acts where {support.name} holds all of u")
        value = terms.read(name, terms.at_time(name, given))
        found.append(Traction(as_vector(name, value, _size(terms)), where))
    return tuple(found)


def point_sources(
    terms: Terms, forces: Sequence[PointForce | MomentTensor], layer: fem.Function | None
) -> tuple[PointSource, ...]:
    """Return the sources, and refuse one outside the mesh."""
    space, found = terms.u.function_space, []
    points: dict[str, list[np.ndarray]] = {}
    amplitudes: dict[int, Wavelet | Expr] = {}  # sources often share one wavelet
    for force in [forces] if isinstance(forces, PointForce | MomentTensor) else list(forces):
        strength, name = _strength(force, _size(terms)), type(force).__name__
        (point,) = checked_points(space.mesh, np.atleast_2d(force.point), name)
        points.setdefault(name, []).append(point)
        if id(force.wavelet) not in amplitudes:
            amplitudes[id(force.wavelet)] = _amplitude(terms, force.wavelet)
        found.append(PointSource(point, strength, amplitudes[id(force.wavelet)]))
    for name, own in points.items():  # one search for all, since each builds a tree of the cells
        point_matrix(space, own, name)
        if layer is not None:
            warn_if_in_layer(layer, own, f"the {name}")
    return tuple(found)


def warn_if_in_layer(layer: fem.Function, points: ArrayLike, what: str) -> None:
    """Warn of points at which waves are damped on purpose. Collective."""
    space = layer.function_space
    comm = comm_of(space.mesh)
    depth = comm.allreduce(point_matrix(space, points, what) @ layer.x.array)
    if (inside := depth > 0.01 * max(comm.allgather(layer.x.array.max(initial=0)))).any():
        point = np.reshape(points, (len(inside), -1))[inside][0].tolist()
        warn_of_input(f"{what} at {point} lies in the absorbing layer, which damps it")


def _size(terms: Terms) -> int:
    return terms.u.function_space.dofmap.index_map_bs


def _strength(force: object, size: int) -> np.ndarray:
    if isinstance(force, MomentTensor):
        if size == 1:
            raise ValueError("a MomentTensor needs an elastic problem: use PointForce if scalar")
        if np.shape(force.tensor) != (size, size):
            raise ValueError(f"MomentTensor's tensor must be {size} x {size} on this mesh")
        return np.array(force.tensor)
    if not isinstance(force, PointForce):
        raise TypeError(f"forces must be sewave.PointForce or MomentTensor objects, got {force!r}")
    direction = np.array(force.direction)
    if len(direction) < size or direction[size:].any():
        raise ValueError(f"PointForce's direction must have {size} entries in this problem")
    return direction[:size]


def _amplitude(terms: Terms, wavelet: Any) -> Wavelet | Expr:
    """Return a wavelet as UFL if it is a signal, or needs a sample of one or of a variable."""
    if not isinstance(wavelet, Signal | RandomSignal):
        refuse_state_for_time("the wavelet", wavelet)
        # UFL drops a variable that is multiplied by t = 0, so try later times too.
        if not any(_is_random(wavelet, t) for t in (0.0, 1e-9, 1e-3, 0.9)):
            return Wavelet(wavelet)
    name = "the wavelet"
    return as_vector(name, terms.read(name, terms.at_time(name, wavelet)), 1)[0]


def _is_random(wavelet: Callable[[float], object], t: float) -> bool:
    try:
        value = wavelet(t)
    except NeedsSample:
        return True
    except Exception:  # a run will say so, if it is one of its times that fails
        return False
    return isinstance(value, Expr) and bool(variables_in([value]))
