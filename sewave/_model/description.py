"""A problem as its user would read it back."""

from collections.abc import Mapping
from numbers import Real

from sewave._base.display import Summary, Table, counted
from sewave._mesh.domain import Domain
from sewave._model.boundary import Boundary, Key
from sewave._model.equation import Equation, Support
from sewave._model.expressions import depends_on, is_zero
from sewave._model.material import Material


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
        f"Problem: {counted(equation.space.dofmap.index_map.size_global * size, 'unknown')}, "
        f"{'scalar' if size == 1 else 'elastic'} in {equation.dim}D, "
        f"{'spectral ' * equation.spectral}degree {equation.degree} on "
        f"{counted(cells, mesh.topology.cell_type.name + ' cell')}"
    )
    by_region = material if isinstance(material, Mapping) else {"(all)": material}
    materials = [[key, _material(each, size)] for key, each in by_region.items()]

    conditions = []
    for key in [*domain.boundaries, *domain.points]:
        held = [_support(s) for s in equation.supports if s.name == f"the support {key!r}"]
        found = [*held[:1], *(c for c in boundary.conditions(key) if not held or c != "supported")]
        conditions.append([key, ", ".join(found) or "none"])
    if unnamed := boundary.conditions(None):
        conditions.append(["(unnamed)", ", ".join(unnamed)])
    tables = [
        Table(["region", "material"], materials),
        Table(["boundary", "condition"], conditions),
    ]
    return Summary(title, [*tables, f"with: {', '.join(_terms(equation)) or 'no load'}"])


def _material(material: Material, components: int) -> str:
    values = {"lam": material.lam, "shear": material.shear, "density": material.density}
    if components == 1:
        del values["lam"]
    parts = [f"{name} {_value(value)}" for name, value in values.items() if value is not None]
    if any(not isinstance(value, Real) or value for value in material.rayleigh):
        parts.append(f"rayleigh ({', '.join(map(_value, material.rayleigh))})")
    return ", ".join(["anisotropic"] * (material.shear is None) + parts)


def _value(value: object) -> str:
    return f"{float(value):.4g}" if isinstance(value, Real) else "varying"


def _support(support: Support) -> str:
    values = ["free" if v is None else "0" if is_zero(v) else "given" for v in support.values]
    return f"u = ({', '.join(values)})"


def _terms(equation: Equation) -> list[str]:
    shaken = equation.base_acceleration is not None
    kind = "multiplicative" if depends_on(equation.diffusion, [equation.u]) else "additive"
    signals = {id(use.signal) for use in equation.clock.signals}
    present = {
        "base acceleration": shaken,
        "drift": depends_on(equation.drift, [equation.u])
        if shaken
        else not is_zero(equation.drift),
        f"{kind} noise in {counted(equation.modes, 'mode')}": not is_zero(equation.diffusion),
        counted(len(equation.forces), "point source"): equation.forces,
        counted(len(equation.tractions), "traction"): equation.tractions,
        counted(len(signals), "signal"): signals,
        counted(len(equation.fields), "random field"): equation.fields,
        "an absorbing layer": equation.layer is not None,
        "u0": equation.initial.u0 is not None,
        "v0": equation.initial.v0 is not None,
    }
    return [name for name, there in present.items() if there]
