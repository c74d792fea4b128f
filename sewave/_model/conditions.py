"""The user's supports, tractions and point sources, as parts of an `Equation`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from sewave._base.errors import warn_of_input
from sewave._base.parallel import comm_of
from sewave._mesh.points import point_matrix
from sewave._model.boundary import Boundary, Key
from sewave._model.equation import PointSource, Support, Traction, Wavelet
from sewave._model.expressions import as_vector
from sewave._model.sources import MomentTensor, PointForce
from sewave._model.terms import Terms
from sewave._noise.signals import NeedsSample, RandomSignal, Signal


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
    for force in [forces] if isinstance(forces, PointForce | MomentTensor) else forces:
        strength, name = _strength(force, _size(terms)), type(force).__name__
        points = np.atleast_2d(force.point)
        point_matrix(space, points, name)
        if layer is not None:
            warn_if_in_layer(layer, points, f"the {name}")
        point = points[0, : space.mesh.topology.dim]
        found.append(PointSource(point, strength, _amplitude(terms, force.wavelet)))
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
    """Return a wavelet as UFL if it is a signal, or needs a sample of one."""
    if not isinstance(wavelet, Signal | RandomSignal):
        try:
            wavelet(0.0)
        except NeedsSample:
            pass
        except Exception:  # a run will say so, if it is one of its times that fails
            return Wavelet(wavelet)
        else:
            return Wavelet(wavelet)
    name = "the wavelet"
    return as_vector(name, terms.read(name, terms.at_time(name, wavelet)), 1)[0]
