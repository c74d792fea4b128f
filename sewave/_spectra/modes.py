"""Natural frequencies and mode shapes."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from sewave._base.checks import Array, integer
from sewave._base.display import Summary, Table, counted
from sewave._mesh.layout import Layout
from sewave._model.problem import Problem, equation_of
from sewave._model.snapshot import Snapshot
from sewave._results.result import Result
from sewave._results.settings import Settings, settings_of
from sewave._systems.modal.eigen import Eigensolver
from sewave._systems.modal.linear import LinearSystem, require_linear
from sewave._systems.operators import Operators


@dataclass(frozen=True, eq=False)
class Modes(Result):
    """The lowest modes of an undamped structure.

    Attributes:
        frequencies: In Hz, lowest first. Those of rigid motions are 0.
        shapes: A Function for each, scaled to a modal mass of 1.
        effective_masses: The mass that each mode moves when the base shakes along each axis, of
            shape (modes, components).
        mass: That of the whole structure, which the sum over all modes nears on a fine mesh.
        settings: The elements that were used.
    """

    frequencies: Array
    shapes: tuple[fem.Function, ...]
    effective_masses: Array
    mass: float
    settings: Settings = field(default_factory=dict)

    def _summary(self) -> Summary:
        shares = self.effective_masses / self.mass
        heading = ["mode", "Hz", *(f"mass along {axis}" for axis in "xyz"[: shares.shape[1]])]
        if shares.shape[1] == 1:
            heading[2] = "mass"
        rows = [
            [k + 1, f"{self.frequencies[k]:.6g}", *(f"{share:.1%}" for share in row)]
            for k, row in enumerate(shares)
        ]
        title = f"{counted(len(rows), 'natural mode')} of a mass of {self.mass:.6g}"
        return Summary(title, [Table(heading, rows)])


def natural_modes(problem: Problem, count: int = 6) -> Modes:
    """Return the lowest natural modes of a problem. All ranks that hold the mesh call it.

    Supports are held still, and loads and damping are left out, so an absorbing boundary is free.
    A drift that is linear in u, such as an elastic foundation, counts as stiffness.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 20)
        >>> string = sewave.Problem(mesh, sewave.Material(0, 1), scalar=True, degree=2)
        >>> sewave.natural_modes(string, 3).frequencies.round(3).tolist()
        [0.5, 1.0, 1.5]

    Args:
        problem: The structure, which may be free.
        count: The number of modes, rigid ones included.

    Raises:
        ValueError: If the stiffness is nonlinear, random, unstable or changes with time.
    """
    equation = equation_of(problem)
    count = integer("count", count)
    if equation.layer is not None:
        raise ValueError("an absorbing layer has no natural modes: state the Problem without it")
    advice = "natural_modes needs a Problem without that part, or with a fixed linear one"
    operators = Operators(Snapshot(equation).equation)
    require_linear(operators, advice)
    system = LinearSystem(operators)
    if count > system.size:
        raise ValueError(f"count is {count}, but the mesh has only {system.size} free unknowns")
    with Eigensolver(system) as solver:
        solver.find(count)
    layout, translations = system.layout, system.layout.translations()
    shapes = _upright(layout, solver.vectors[:, :count])
    participation = system.inner(shapes, system.apply("mass", translations))
    along_x = layout.ghosted(translations[:, :1])[:, 0]
    return Modes(
        frequencies=np.sqrt(solver.values[:count]) / (2 * np.pi),
        shapes=tuple(layout.function(shape, f"mode {k}") for k, shape in enumerate(shapes.T, 1)),
        effective_masses=participation**2,
        mass=layout.comm.allreduce(float(along_x @ (system.matrix("mass") @ along_x))),
        settings=settings_of(equation),
    )


def _upright(layout: Layout, shapes: Array) -> Array:
    """Return the shapes with the sign that makes the largest entry of each positive."""
    highest = np.max(layout.comm.allgather(shapes.max(axis=0, initial=0)), axis=0)
    lowest = np.min(layout.comm.allgather(shapes.min(axis=0, initial=0)), axis=0)
    return shapes * np.where(highest >= -lowest, 1, -1)
