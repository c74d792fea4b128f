"""The layout of materials over the regions of a mesh."""

import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.parallel import comm_of
from sewave._mesh.domain import Domain
from sewave._mesh.spaces import function_space, new_function
from sewave._model import voigt
from sewave._model.attenuation import Solids, fit, qualities_of
from sewave._model.material import Anisotropic, Material, PlaneStress, common_values
from sewave._model.medium import TOLERANCE, Medium, check_ranges
from sewave._model.voigt import Value, number, numbers


def medium_of(domain: Domain, material: Material | Mapping[Any, Material], scalar: bool) -> Medium:
    """Return one material, or one for each region, as UFL over the whole mesh. Collective."""
    dim = domain.mesh.topology.dim
    by_region = dict(material) if isinstance(material, Mapping) else {None: material}
    general = any(isinstance(each, Anisotropic) for each in by_region.values())
    rows: list[dict[str, Value]] = []
    for key, each in by_region.items():
        where = "" if key is None else f" of region {key!r}"
        _check_fit(each, dim, scalar, where)
        if general:
            moduli = _general_moduli(each, dim, where)
        else:
            moduli = {"shear": each.shear} if scalar else {"lam": each.lam, "shear": each.shear}
        rows.append(moduli | common_values(each))
    sheets = [isinstance(each, PlaneStress) for each in by_region.values()]
    if not general and not scalar and any(sheets):
        for row, sheet in zip(rows, sheets, strict=True):
            row["lateral"] = 0.0 if sheet else row["lam"]
    solids = _add_losses(rows, list(by_region.values()), dim, general or scalar)

    # What is zero everywhere stays out of the forms.
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name, 0.0) for row in rows] for name in names}
    columns = {n: c for n, c in columns.items() if n == "lam" or any(map(number, c))}
    region = _region_numbers(domain, by_region) if isinstance(material, Mapping) else None
    fields = _as_fields(domain, columns, region)
    count = len(solids.instant) if solids else 0
    losses = tuple((fields.pop(f"P{j}", 0), fields.pop(f"S{j}", 0)) for j in range(count))
    if not general:
        if dim == 2 and not scalar and not any(sheets):
            fields["lateral"] = fields["lam"]
        return Medium(solids=solids, losses=losses, **fields)

    strains = range(len(voigt.PAIRS[dim]))
    upper = {(a, b): fields.pop(f"C{a}{b}", 0) for a in strains for b in strains[a:]}
    stiffness = ufl.as_matrix([[upper[min(a, b), max(a, b)] for b in strains] for a in strains])
    if any(name.startswith("zz") for name in fields):
        fields["lateral"] = ufl.as_vector([fields.pop(f"zz{a}", 0) for a in strains])
    unknown = any(
        isinstance(each, Anisotropic) and len(each.own) == 3 and not each.plane_stress
        for each in by_region.values()
    )
    return Medium(
        stiffness=stiffness, lateral_unknown=unknown, solids=solids, losses=losses, **fields
    )


def _add_losses(
    rows: list[dict[str, Value]], materials: list[Material], dim: int, one_modulus: bool
) -> Solids | None:
    """Give each region's row its shares of the solids' moduli, and return the solids."""
    attenuations = [material.attenuation for material in materials]
    if not any(attenuations):
        return None
    solids, shares = fit(attenuations)
    for row, attenuation, (pressure, shear) in zip(rows, attenuations, shares, strict=True):
        row |= {f"P{j}": share for j, share in enumerate(pressure.tolist())}
        row |= {f"S{j}": share for j, share in enumerate(shear.tolist())}
        Qp, Qs = qualities_of(attenuation) if attenuation else (1.0, 1.0)
        if Qp == Qs:
            continue
        if not one_modulus:
            along = row["lam"] + 2 * row["shear"]
            row["bulk_loss"] = along / Qp - (2 - 2 / dim) * row["shear"] / Qs * (1 - TOLERANCE)
        elif "shear" not in row:
            raise ValueError("where any material is anisotropic, each takes one Q, not (Qp, Qs)")
    return solids


def _check_fit(material: object, dim: int, scalar: bool, where: str) -> None:
    """Refuse a material that does not suit the problem."""
    if not isinstance(material, Material):
        raise TypeError(f"material{where} must be a sewave.Material, got {material!r}")
    if isinstance(material, Anisotropic):
        if scalar:
            raise ValueError(f"material{where} is anisotropic, but scalar=True has one modulus")
        if dim == 3 and len(material.stiffness) == 3:
            raise ValueError(f"material{where} is for a plane, but the mesh is 3D: give 6 x 6")
    elif not scalar:
        if isinstance(material, PlaneStress) and dim == 3:
            raise ValueError(f"material{where} is for plane stress, but the mesh is 3D")
        values = {"lam": material.lam, "shear": material.shear, "density": material.density}
        check_ranges({name: number(value) for name, value in values.items()}, dim, where)


def _general_moduli(material: Material, dim: int, where: str) -> dict[str, Value]:
    """Return the entries of any material's stiffness, and what else an anisotropic medium has."""
    moduli: dict[str, Value] = {}
    if isinstance(material, Anisotropic):
        C = material.stiffness
        moduli |= material.flaws
    else:
        C = voigt.isotropic(material.lam, material.shear, 2 if type(material) is PlaneStress else 3)
    if dim == 2 and len(C) == 6:
        coupling = numbers(C)[3:5, voigt.IN_PLANE]
        if not (abs(coupling) <= TOLERANCE * np.nanmax(abs(numbers(C)), initial=0)).all():
            raise ValueError(
                f"material{where} couples motion in the plane to motion along z, so plane strain "
                "does not hold: make z one of its axes, or use a 3D mesh"
            )
        moduli |= {f"zz{a}": C[2][b] for a, b in enumerate(voigt.IN_PLANE)}
        C = voigt.block(C, voigt.IN_PLANE)
    if not isinstance(material, Anisotropic):
        moduli["least"], moduli["most"] = material.shear, C[0][0]
    else:  # turning the axes changes no speed
        varies = np.isnan(numbers(C)).any()
        moduli["least"], moduli["most"] = voigt.wave_moduli(material.own if varies else C)
    return moduli | {f"C{a}{b}": C[a][b] for a in range(len(C)) for b in range(a, len(C))}


def _as_fields(
    domain: Domain, columns: Mapping[str, list[Value]], region: np.ndarray | None
) -> dict[str, Expr]:
    """Return UFL for each column of values, which has one for each region.

    Numbers become data rather than literals, so that new values need no new compile.
    """
    if region is None:
        return {
            name: value if math.isnan(number(value)) else fem.Constant(domain.mesh, number(value))
            for name, (value,) in columns.items()
        }
    # Each cell holds its region's numbers and then the region's position, so the forms grow only
    # with the regions that have fields.
    known = numbers(tuple(map(tuple, columns.values()))).T
    width = len(columns) + 1
    table = new_function(function_space(domain.mesh, ("DG", 0, (width,))))
    cells = table.function_space.dofmap.list[:, 0]
    table.x.array.reshape(-1, width)[cells] = np.c_[np.nan_to_num(known)[region], region]
    fields = {}
    for position, (name, column) in enumerate(columns.items()):
        fields[name] = table[position]
        for k in np.flatnonzero(np.isnan(known[:, position])).tolist():
            fields[name] = ufl.conditional(abs(table[width - 1] - k) < 0.5, column[k], fields[name])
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
