"""Isotropic elastic materials, and their layout over the regions of a mesh."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from sewave._base.compat import interpolation_points
from sewave._base.jit import Tabulator
from sewave._base.parallel import comm_of
from sewave._mesh.domain import Domain

Value = Any  # a number, or a scalar UFL expression such as a Function or Constant


@dataclass(frozen=True)
class Material:
    """An isotropic material with stress lam div(u) I + 2 shear eps(u).

    Each value is a number or a scalar field (Function, Constant or other UFL).

    Attributes:
        lam: Lamé's first constant.
        shear: The shear modulus, which is half the paper's mu.
        density: Mass per volume.
        rayleigh: (alpha, beta) of the damping matrix alpha M + beta K.
    """

    lam: Value
    shear: Value
    density: Value = 1.0
    _: KW_ONLY
    rayleigh: tuple[Value, Value] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if not isinstance(self.rayleigh, tuple | list) or len(self.rayleigh) != 2:
            raise TypeError(f"rayleigh must be a pair (alpha, beta), got {self.rayleigh!r}")
        values = self._values()
        _check_scalars(**values)
        _check_ranges({name: _number(value) for name, value in values.items()}, 2)

    def _values(self) -> dict[str, Value]:
        alpha, beta = self.rayleigh
        return dict(lam=self.lam, shear=self.shear, density=self.density, alpha=alpha, beta=beta)

    @classmethod
    def from_young(
        cls,
        E: Value,
        nu: Value,
        density: Value = 1.0,
        *,
        plane_stress: bool = False,
        rayleigh: tuple[Value, Value] = (0.0, 0.0),
    ) -> "Material":
        """Make a material from Young's modulus and Poisson's ratio; in 2D, plane strain."""
        _check_scalars(E=E, nu=nu)
        if _number(E) <= 0 or _number(nu) <= -1 or _number(nu) > 0.5:
            raise ValueError(
                f"material is not positive definite: it needs E > 0 and -1 < nu < 0.5, "
                f"got E = {E}, nu = {nu}"
            )
        if _number(nu) == 0.5 and not plane_stress:
            raise ValueError("nu = 0.5 is incompressible, so lam is infinite: use nu < 0.5")
        lam = E * nu / ((1 + nu) * (1 - nu if plane_stress else 1 - 2 * nu))
        kind = _PlaneStress if plane_stress else cls
        return kind(lam, E / (2 * (1 + nu)), density, rayleigh=rayleigh)

    @classmethod
    def from_speeds(
        cls,
        vp: Value,
        vs: Value,
        density: Value = 1.0,
        *,
        rayleigh: tuple[Value, Value] = (0.0, 0.0),
    ) -> "Material":
        """Make a material from the speeds of its pressure and shear waves."""
        _check_scalars(vp=vp, vs=vs, density=density)
        if _number(vs) <= 0 or _number(vp) <= _number(vs):
            raise ValueError(
                f"material is not positive definite: it needs vp > vs > 0, got vp = {vp}, vs = {vs}"
            )
        return cls(density * (vp**2 - 2 * vs**2), density * vs**2, density, rayleigh=rayleigh)


class _PlaneStress(Material):
    """A material whose lam holds only for a thin plate."""


def _number(value: Value) -> float:
    """Return NaN, which fails no comparison, for a field: `check_fields` tests those."""
    return float(value) if isinstance(value, Real) else math.nan


def _check_scalars(**values: Value) -> None:
    for name, value in values.items():
        if isinstance(value, Real):
            if not math.isfinite(value):
                raise ValueError(f"{name} must be finite, got {value}")
        elif getattr(value, "ufl_shape", None) != ():
            raise TypeError(f"{name} must be a real number or scalar UFL, got {value!r}")


def _check_ranges(values: Mapping[str, Any], dim: int, where: str = "") -> None:
    bulk = values["lam"] + 2 * values["shear"] / dim
    for name, value in {"shear": values["shear"], f"lam + 2 shear / {dim}": bulk}.items():
        if np.any(value <= 0):
            raise ValueError(
                f"material{where} is not positive definite: {name} is {np.min(value):g}, "
                "and must be above 0"
            )
    if np.any(values["density"] <= 0):
        raise ValueError(f"density{where} must be positive, got {np.min(values['density']):g}")
    if np.any(values["alpha"] < 0) or np.any(values["beta"] < 0):
        raise ValueError(f"rayleigh damping{where} must not be negative")


def material_fields(domain: Domain, material: Material | Mapping[Any, Material]) -> dict[str, Any]:
    """Return lam, shear, density and any damping (alpha, beta) as UFL over the whole mesh."""
    mesh = domain.mesh
    by_region = dict(material) if isinstance(material, Mapping) else {None: material}
    for key, each in by_region.items():
        where = "" if key is None else f" of region {key!r}"
        if not isinstance(each, Material):
            raise TypeError(f"material{where} must be a sewave.Material, got {each!r}")
        if isinstance(each, _PlaneStress) and mesh.topology.dim == 3:
            raise ValueError(f"material{where} is for plane stress, but the mesh is 3D")
        _check_ranges({n: _number(v) for n, v in each._values().items()}, mesh.topology.dim, where)

    rows = [each._values() for each in by_region.values()]
    names = ["lam", "shear", "density"]
    names += [name for name in ("alpha", "beta") if any(_number(row[name]) != 0 for row in rows)]
    # Numbers are data rather than literals, so that new values need no new compile.
    if not isinstance(material, Mapping):
        given = {name: rows[0][name] for name in names}
        return {
            name: fem.Constant(mesh, float(value)) if isinstance(value, Real) else value
            for name, value in given.items()
        }

    # Each cell holds its region's numbers and then the region's position, so the forms grow only
    # with the regions that have fields.
    region = _region_numbers(domain, by_region)
    numbers = [[*(_number(row[name]) for name in names), k] for k, row in enumerate(rows)]
    table = fem.Function(fem.functionspace(mesh, ("DG", 0, (len(names) + 1,))))
    cells = table.function_space.dofmap.list[:, 0]
    table.x.array.reshape(-1, len(names) + 1)[cells] = np.nan_to_num(numbers)[region]
    fields = {name: table[column] for column, name in enumerate(names)}
    for k, row in enumerate(rows):
        for name in names:
            if not isinstance(row[name], Real):
                inside = abs(table[len(names)] - k) < 0.5
                fields[name] = ufl.conditional(inside, row[name], fields[name])
    return fields


def _region_numbers(domain: Domain, by_region: Mapping[Any, Material]) -> np.ndarray:
    """Return each cell's position in `by_region`."""
    mesh, keys = domain.mesh, list(by_region)
    index_map = mesh.topology.index_map(mesh.topology.dim)
    owned = index_map.size_local
    number = np.full(owned + index_map.num_ghosts, -1)
    for position, key in enumerate(keys):
        cells = domain.cells(key)
        taken = comm_of(mesh).allreduce(int(number[cells].max(initial=-1)), op=MPI.MAX)
        if taken >= 0:
            raise ValueError(f"regions {keys[taken]!r} and {key!r} overlap: give one material")
        number[cells] = position
    bare = np.flatnonzero(number[:owned] < 0)
    if count := comm_of(mesh).allreduce(len(bare)):
        names = [
            key
            for key in domain.regions
            if comm_of(mesh).allreduce(int(np.isin(domain.cells(key), bare).sum()))
        ]
        place = f"regions {names}" if names else "no region"
        raise ValueError(f"{count} cells have no material; they are in {place}")
    return number


def check_fields(space: fem.FunctionSpace, fields: Mapping[str, Any]) -> None:
    """Refuse material fields that are out of range inside this rank's cells."""
    mesh = space.mesh
    values: dict[str, Any] = {"alpha": 0.0, "beta": 0.0}
    if all(isinstance(field, fem.Constant) for field in fields.values()):
        values |= {name: field.value for name, field in fields.items()}
    else:
        # Just inside the nodes, since a modulus may vanish on a surface.
        nodes = interpolation_points(space)
        points = 0.9 * nodes + 0.1 * nodes.mean(axis=0)
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        table = Tabulator(mesh, ufl.as_vector(list(fields.values())), points)(cells)
        values |= dict(zip(fields, table.T, strict=True))
    for name, value in values.items():
        if not np.isfinite(value).all():
            raise ValueError(f"material's {name} must be finite, but holds NaN or infinity")
    _check_ranges(values, mesh.topology.dim)
