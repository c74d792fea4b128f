"""The longest stable step of an explicit scheme."""

import dataclasses
import math

from sewave._base.cores import sharing_cores
from sewave._base.parallel import comm_of
from sewave._model.problem import Problem, equation_of
from sewave._schemes.scheme import Scheme
from sewave._stepping.engine import Engine
from sewave._stepping.stability import StepLimit
from sewave._systems.resources import Resources, memory_per_rank


@sharing_cores()
def stable_step(problem: Problem, scheme: Scheme) -> float:
    """Return the longest step that `scheme` accepts. All ranks that hold the mesh call it.

    It comes from the highest eigenvalue of M^-1 K, and lies about 0.25 % below the true limit. A
    drift that stiffens the solid shortens it, by its slope at u = 0 and t = 0. Attenuation counts
    with its unrelaxed speeds. Random fields count as zero and random variables as their medians, so
    leave a margin for the samples that are faster.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 20)
        >>> string = sewave.Problem(mesh, sewave.Material(0, 1), scalar=True, spectral=True)
        >>> round(sewave.stable_step(string, sewave.Verlet()), 3)  # a wave crosses one cell
        0.05

    Args:
        problem: The problem.
        scheme: Such as `Verlet()` or `LaxWendroff()`.

    Returns:
        The step, which is infinite for the implicit schemes.
    """
    equation = equation_of(problem)
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a scheme such as sewave.Verlet(), got {scheme!r}")
    if math.isinf(scheme.stability_limit):
        return math.inf
    at_rest = dataclasses.replace(equation.initial, u0=None, v0=None)
    if equation.basis is None:  # a basis depends on the loads
        equation = dataclasses.replace(equation, initial=at_rest, tractions=(), forces=()).typical()
    resources = Resources(memory_per_rank(comm_of(equation.mesh)), samples=1)
    engine = Engine(equation, scheme, "auto", None, resources, steps=1)
    return float(StepLimit(engine).longest()[0])
