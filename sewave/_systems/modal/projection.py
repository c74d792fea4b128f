"""An equation's matrices on its modal basis, worked out once for a Problem and for all ranks."""

import hashlib
import math
import weakref
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from sewave._base.checks import Array
from sewave._base.parallel import comm_of, large, together
from sewave._model.equation import Equation
from sewave._model.expressions import is_affine
from sewave._model.modal import Modal, damping_ratios
from sewave._model.snapshot import Snapshot
from sewave._systems.assembly import Assembly
from sewave._systems.loads import Loads, noise_patterns
from sewave._systems.modal.basis import Basis
from sewave._systems.modal.eigen import Eigensolver
from sewave._systems.modal.linear import LinearSystem
from sewave._systems.operators import Operators

_MOST_MODES = 2000
_WITHOUT = "state the Problem without basis="


@dataclass(frozen=True, eq=False)
class Projection:
    """The shapes that a modal system's rows stand for, and its matrices.

    Attributes:
        shapes: The basis, then how the body follows each pattern of the supports' motion, and then
            the translations of a base that accelerates. Only the first rows are unknowns.
        values: The squared angular frequencies of the basis.
        modes: How many of them are true modes.
        cut_off: The frequency in Hz up to which the basis has every mode.
        damping: The matrix of the modal damping, which `matrices` holds too.
        matrices: Dense, by name. "stiffness" holds a linear drift, and "elastic" does not.
    """

    shapes: Array
    values: Array
    modes: int
    cut_off: float
    damping: Array
    matrices: dict[str, Array]


_KNOWN: weakref.WeakKeyDictionary[Equation, tuple[bytes, Projection]] = weakref.WeakKeyDictionary()


def projection_of(equation: Equation, comm: MPI.Comm | None = None) -> Projection:
    """Return that of a Problem's own equation, with the data that it has now.

    Collective on the mesh's ranks, or else on all of `comm`. If those each hold the same mesh, the
    first does the work for all.
    """
    group = comm_of(equation.mesh)
    comm = group if comm is None else comm
    with together(comm):
        snapshot = Snapshot(equation)
    nodes = equation.space.tabulate_dof_coordinates()
    key = hashlib.sha256(snapshot.data() + nodes.tobytes()).digest()
    stored, found = _KNOWN.get(equation, (None, None))
    if all(comm.allgather(stored == key)) and found is not None:
        return found
    shared = len(set(comm.allgather((group.size == 1, key)))) == 1 and group.size == 1
    with together(comm):
        found = None if shared and comm.rank else _project(Operators(snapshot.equation))
    if shared and comm.size > 1:
        found = large(comm).bcast(found)
    assert found is not None
    _KNOWN[equation] = key, found
    return found


def _project(operators: Operators) -> Projection:
    equation, layout = operators.equation, operators.layout
    assert equation.basis is not None
    _check_fit(operators)
    motions = operators.motion.separated()
    if motions is None:
        raise ValueError(
            "on a modal basis, each support's value must be a sum of functions of t times "
            f"functions of x: {_WITHOUT}"
        )
    system = LinearSystem(operators)
    held = np.array(list(motions.values())).reshape(len(motions), len(operators.motion.rows)).T
    with Eigensolver(system) as solver:
        count, cut_off = _find(equation.basis, solver, system.size)
        basis = Basis(system, solver.vectors[:, :count], solver.values[:count])
        followers = basis.followers(solver, held)
        # Relative to its followers, the body feels a moving support as their inertia and damping.
        felt_as = ["mass", "damping", *equation.relaxations]
        felt = [system.apply(name, followers) for name in felt_as if name in equation.matrices]
        if "dashpots" in equation.matrices:  # whose forces act on the body as loads do
            felt.append(system.apply("dashpots", basis.vectors))
        patterns = [system.constraint.restrict(each) for each in _patterns(operators)]
        basis.add_static(solver, np.hstack([*patterns, *felt]))

    base = layout.translations()[:, : None if equation.base_acceleration is not None else 0]
    shapes, size = np.hstack([basis.vectors, followers, base]), len(basis.values)
    matrices = {n: system.inner(shapes, system.multiply(n, shapes)) for n in equation.matrices}
    matrices["mass"][:size, :size] = np.eye(size)
    matrices["stiffness"][:size, :size] = np.diag(basis.values)
    matrices["elastic"] = matrices["stiffness"]
    if system.springs is not None:
        springs = system.inner(shapes, system.multiply("jacobian", shapes))
        matrices["elastic"] = matrices["stiffness"] + springs
    damping = _modal_damping(equation.basis, system, basis)
    if damping.any():
        matrices["damping"][:size, :size] += damping
    if size == system.size:
        cut_off = math.inf
    return Projection(shapes, basis.values, count, cut_off, damping, matrices)


def _modal_damping(modal: Modal, system: LinearSystem, basis: Basis) -> Array:
    """Return the matrix that gives each mode of small motions its ratio."""
    operators, values, turn = system.operators, basis.values, np.eye(len(basis.values))
    # The basis leaves out a nonlinear drift, whose slope at rest may be much of the stiffness.
    if modal.damping and operators.nonlinearity and operators.has_fixed_slope:
        slope = basis.inner(system.apply("jacobian", basis.vectors))
        if slope.any() and np.isfinite(slope).all():
            values, turn = np.linalg.eigh(np.diag(values) - (slope + slope.T) / 2)
    omega, rates = np.sqrt(abs(values)), np.zeros(len(values))
    elastic = omega[omega > 0]
    rates[omega > 0] = 2 * elastic * damping_ratios(modal, elastic / (2 * np.pi))
    return turn * rates @ turn.T


def _check_fit(operators: Operators) -> None:
    equation = operators.equation
    if equation.random_medium:
        raise ValueError(f"a random material gives each sample its own modes: {_WITHOUT}")
    stress = equation.extra_stress
    if stress is not None and not is_affine(stress, [equation.u, equation.v]):
        raise ValueError(
            "a nonlinear extra_stress locks on a modal basis, which lacks the stretching that goes "
            f"with a large deflection: {_WITHOUT}"
        )
    if equation.layer is not None:
        raise ValueError(f"an absorbing layer has no natural modes: {_WITHOUT}")


def _find(basis: Modal, solver: Eigensolver, size: int) -> tuple[int, float]:
    """Find the modes that are asked for, and return their number and the cut-off."""
    up_to = math.inf if basis.up_to is None else basis.up_to
    if basis.count is None and up_to < math.inf:
        count = max(solver.below(up_to, _MOST_MODES), 1)
    else:
        count = min(basis.count or size, size)
    if count > _MOST_MODES:
        raise ValueError(
            f"the basis would hold more than {_MOST_MODES:,} modes, and be slower than the mesh: "
            "give Modal a lower up_to or count"
        )
    solver.find(count)
    # Half of a pair of equal modes would break the part's symmetry in an arbitrary direction.
    count = solver.with_equal_ones(count)
    if count == size:
        return count, math.inf
    return count, math.sqrt(solver.values[count]) / (2 * math.pi) if basis.count else up_to


def _patterns(operators: Operators) -> list[Array]:
    """Return the patterns of all loads that have any, and those of the noise at rest."""
    assembly = Assembly(operators, 1, operators.equation.kinds, compiled=False)
    found = filter(None, [*Loads(assembly, split=True).patterns, noise_patterns(operators)])
    columns = [each.columns for each in found]
    dense = [each if isinstance(each, np.ndarray) else each.toarray() for each in columns]
    return [np.zeros((operators.layout.rows, 0)), *(np.nan_to_num(each) for each in dense)]
