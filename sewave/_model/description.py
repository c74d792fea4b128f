"""A problem as its user would read it back."""

import math
from collections import Counter
from collections.abc import Mapping
from numbers import Real

import ufl
from dolfinx import fem

from sewave._base.display import MOST_ROWS, Summary, Table, counted
from sewave._mesh.domain import Domain
from sewave._model.attenuation import achieved, common_band
from sewave._model.boundary import Boundary, Key
from sewave._model.equation import Equation, Support
from sewave._model.expressions import depends_on, is_zero, terminals
from sewave._model.material import Material, PlaneStress
from sewave._model.voigt import number
from sewave._noise.random_field import RandomField
from sewave._noise.variable import Law, RandomVariable


def describe(
    equation: Equation,
    domain: Domain,
    material: Material | Mapping[Key, Material],
    boundary: Boundary,
) -> Summary:
    """Return the unknowns, the materials, each boundary's condition and the loads. Collective."""
    mesh, size = equation.mesh, equation.components
    cells = mesh.topology.index_map(equation.dim).size_global
    title = (
        f"Problem: {counted(equation.unknowns, 'unknown')}, "
        f"{'scalar' if size == 1 else 'elastic'} in {equation.dim}D, "
        f"{'spectral ' * equation.spectral}degree {equation.degree} on "
        f"{counted(cells, mesh.topology.cell_type.name + ' cell')}"
    )
    by_region = material if isinstance(material, Mapping) else {"(all)": material}
    materials = [[key, _material(each, size)] for key, each in by_region.items()]
    lossy = {key: each.attenuation for key, each in by_region.items() if each.attenuation}
    losses = [
        f"attenuation in {key}: {achieved(each, common_band(list(lossy.values())))}"
        for key, each in lossy.items()
    ]

    conditions = []
    for key in [*domain.boundaries, *domain.points]:
        aliases = key, domain.boundaries.get(key)
        names = [f"the support {each!r}" for each in boundary.keys["supports"] if each in aliases]
        held = [_support(support) for support in equation.supports if support.name in names]
        found = [*held[:1], *(c for c in boundary.conditions(key) if not held or c != "supported")]
        conditions.append([key, ", ".join(found) or "none"])
    if len(conditions) > MOST_ROWS:  # the table will be cut, so the rarest conditions go first
        times = Counter(condition for _, condition in conditions)
        conditions.sort(key=lambda row: times[row[1]])
    if unnamed := boundary.conditions(None):
        conditions.append(["(unnamed)", ", ".join(unnamed)])
    tables = [
        Table(["region", "material"], materials),
        Table(["boundary", "condition"], conditions),
    ]
    return Summary(title, [*tables, *losses, f"with: {', '.join(_terms(equation)) or 'no load'}"])


def _material(material: Material, components: int) -> str:
    values = {"lam": material.lam, "shear": material.shear, "density": material.density}
    if components == 1:
        del values["lam"]
    parts = [f"{name} {_value(value)}" for name, value in values.items() if value is not None]
    if any(not isinstance(value, Real) or value for value in material.rayleigh):
        parts.append(f"rayleigh ({', '.join(map(_value, material.rayleigh))})")
    sheet = isinstance(material, PlaneStress) or getattr(material, "plane_stress", False)
    return ", ".join(
        ["anisotropic"] * (material.shear is None) + ["plane stress"] * bool(sheet) + parts
    )


def _value(value: object) -> str:
    if not math.isnan(known := number(value)):
        return f"{known:.4g}"
    leaves = list(terminals(value))
    if any(isinstance(leaf, RandomField | RandomVariable) for leaf in leaves):
        return "random"
    spatial = fem.Function | ufl.classes.GeometricQuantity
    return "varying" if any(isinstance(leaf, spatial) for leaf in leaves) else "from Constants"


def _support(support: Support) -> str:
    if support.normal is not None:
        return f"roller with the normal ({', '.join(f'{n:.3g}' for n in support.normal)})"
    values = ["free" if v is None else "0" if is_zero(v) else "given" for v in support.values]
    return f"u = ({', '.join(values)})"


def _terms(equation: Equation) -> list[str]:
    shaken = equation.base_acceleration is not None and not is_zero(equation.base_acceleration)
    # The frame's inertia is part of the drift, and makes a sum with any other part.
    drift = isinstance(equation.drift, ufl.classes.Sum) if shaken else not is_zero(equation.drift)
    held = [value for support in equation.supports for value in support.values if value is not None]
    state = [equation.u, equation.v]
    kind = "multiplicative" if depends_on(equation.diffusion, state) else "additive"
    signals = {id(use.signal) for use in equation.clock.signals if not isinstance(use.signal, Law)}
    variables = sum(each.law is not None for each in equation.fields)
    fields = len(equation.fields) - variables
    attached = {each.matrix for each in equation.attachments}
    present = {
        "base acceleration": shaken,
        "drift": drift or equation.viscosity is not None,
        "an extra stress": equation.extra_stress is not None,
        "attached masses": "mass" in attached,
        "attached springs": attached - {"mass"},
        "displaced supports": not all(map(is_zero, held)),
        f"{kind} noise in {counted(equation.modes, 'mode')}": not is_zero(equation.diffusion),
        counted(len(equation.forces), "point source"): equation.forces,
        counted(len(equation.tractions), "traction"): equation.tractions,
        counted(len(signals), "signal"): signals,
        counted(fields, "random field"): fields,
        counted(variables, "random variable"): variables,
        "an absorbing layer": equation.layer is not None,
        "u0": equation.initial.u0 is not None,
        "v0": equation.initial.v0 is not None,
        "a modal basis": equation.basis is not None,
    }
    return [name for name, there in present.items() if there]
