"""What a result records of the run that gave it."""

from sewave._base.display import counted
from sewave._model.equation import Equation
from sewave._stepping.stepper import Stepper
from sewave._systems.modal.projection import Projection
from sewave._systems.modal.system import ModalSystem

Settings = dict[str, str | int | float]


def settings_of(equation: Equation, stepper: Stepper | None = None) -> Settings:
    """Return the elements and any scheme and time grid, in plain types."""
    settings: Settings = {
        "unknowns": equation.unknowns,
        "cell": equation.mesh.topology.cell_type.name,
        "degree": equation.degree,
        "quadrature_degree": equation.quadrature_degree,
        "spectral": equation.spectral,
        "modes": equation.modes,
        "projection": equation.initial.projection,
    }
    if stepper is not None:
        grid: Settings = {"T": float(stepper.times[-1]), "steps": stepper.steps}
        settings |= {"scheme": repr(stepper.engine.scheme), **grid}
        if stepper.engine.single:
            settings["precision"] = "single"
        if isinstance(stepper.engine.system, ModalSystem):
            settings["basis"] = describe_basis(stepper.engine.system.projection)
    return settings


def describe_basis(projection: Projection) -> str:
    """Return what a modal basis holds."""
    static = len(projection.values) - projection.modes
    modes = counted(projection.modes, "mode")
    return f"{modes} and {counted(static, 'static shape')}" if static else modes


def run_line(settings: Settings, backend: str, solver: str) -> str:
    """Return one line on how a run was made, for its summary."""
    parts = [f"{backend} backend", f"solver {solver}"][: 1 + bool(solver)]
    if settings:
        parts.insert(0, f"{settings['unknowns']:,} unknowns of degree {settings['degree']}")
    if "basis" in settings:
        parts[0] += f" on {settings['basis']}"
    return ", ".join([str(settings["scheme"]), *parts] if "scheme" in settings else parts)
