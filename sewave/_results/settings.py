"""What a result records of the run that gave it."""

from sewave._model.equation import Equation
from sewave._stepping.stepper import Stepper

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
    return settings


def run_line(settings: Settings, backend: str, solver: str) -> str:
    """Return one line on how a run was made, for its summary."""
    parts = [f"{backend} backend", f"solver {solver}"][: 1 + bool(solver)]
    if settings:
        parts.insert(0, f"{settings['unknowns']:,} unknowns of degree {settings['degree']}")
    return ", ".join([str(settings["scheme"]), *parts] if "scheme" in settings else parts)
