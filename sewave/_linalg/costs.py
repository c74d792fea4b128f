"""Which linear solver finishes a whole run soonest, going by a model of its cost and memory.

The rates are seconds on one AMD EPYC core. Only their ratios matter, and only roughly.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from sewave._base.parallel import comm_of
from sewave._mesh.parts import owned_cells
from sewave._mesh.points import cell_geometry, is_simplex
from sewave._model.equation import Equation

_MOST_SWEPT = 6e7  # entries of a factor that SuperLU's 32-bit workspace is sure to hold


@dataclass(frozen=True)
class Sparsity:
    """The sizes of a matrix with one number for each pair of nodes, and of its factor, a rank."""

    nodes: float
    entries: float
    fill: float
    flops: float

    @classmethod
    def of(cls, equation: Equation) -> "Sparsity":
        """Estimate them for a box with as many nodes and the mesh's proportions. Collective."""
        mesh, dim, p, comm = equation.mesh, equation.dim, equation.degree, comm_of(equation.mesh)
        nodes = equation.space.dofmap.index_map.size_global
        cells = mesh.topology.index_map(dim).size_global
        # The share of the cells' pairs of nodes that are distinct.
        distinct = 1.4 * (p / (p + 1)) ** dim if is_simplex(mesh) else (1 - (p + 1) ** -2) ** dim
        entries = cells * equation.space.dofmap.list.shape[1] ** 2 * min(distinct, 1.0)

        some = cell_geometry(mesh, slice(0, owned_cells(mesh), 1 + cells // 5000))[1]
        some = np.concatenate(comm.allgather(some))
        centres = some.mean(axis=1) - some.mean(axis=(0, 1))
        along = some @ np.linalg.eigh(centres.T @ centres)[1]
        sides = 1 + p * np.ptp(along, axis=(0, 1)) / np.ptp(along, axis=1).mean(axis=0)
        sides *= (nodes / sides.prod()) ** (1 / dim)
        fill, flops = _dissection(tuple(sides.tolist()), ((False, False),) * dim)
        return cls(*(size / comm.size for size in (nodes, entries, fill + entries / 2, flops)))


@functools.lru_cache(maxsize=4096)
def _dissection(
    sides: tuple[float, ...], walls: tuple[tuple[bool, bool], ...]
) -> tuple[float, float]:
    """Return the fill and the flops of nested dissection of a box, with separators at `walls`."""
    nodes, longest = math.prod(sides), int(np.argmax(sides))
    if sides[longest] < 3:
        return 0.0, 0.0
    cut = nodes / sides[longest]
    rim = sum(nodes / side * sum(wall) for side, wall in zip(sides, walls, strict=True))
    fill, flops = cut**2 / 2 + cut * rim, cut**3 / 3 + cut * rim * (cut + rim)
    half = (*sides[:longest], (sides[longest] - 1) / 2, *sides[longest + 1 :])
    for wall in ((walls[longest][0], True), (True, walls[longest][1])):
        inner = _dissection(half, (*walls[:longest], wall, *walls[longest + 1 :]))
        fill, flops = fill + inner[0], flops + inner[1]
    return fill, flops


@dataclass(frozen=True)
class Costs:
    """What a run knows before it meets a matrix.

    Attributes:
        spare: The bytes that factors may take on each rank.
        solves: How often each matrix of a step is solved with, for a batch.
        tolerance: Where iterations stop: far below the scheme's own error in a step.
    """

    sparsity: Sparsity
    components: int
    serial: bool
    spare: float
    solves: float
    tolerance: float

    def cheapest(self, stiffness: float, coupled: bool, lanes: int, kept: bool = True) -> str:
        """Return "cholesky", "mumps", "cg" or "gamg".

        Args:
            stiffness: The matrix's diagonal over that of its part in M.
            coupled: Whether it couples the components, as all but M do.
            lanes: The right sides of a solve.
            kept: Whether it serves the whole run, or one solve.
        """
        size, width = (self.components, lanes) if coupled else (1, lanes * self.components)
        pattern, solves = self.sparsity, self.solves if kept else 1
        entries, fill, flops = (
            size**2 * pattern.entries,
            size**2 * pattern.fill,
            size**3 * pattern.flops,
        )
        iteration = 1e-9 * (entries * (1 + 0.07 * width) + 4 * size * pattern.nodes * width) + 1e-4
        iterations = 2 * math.sqrt(stiffness) * math.log(1 / self.tolerance)
        seconds = {
            "cg": solves * iterations * iteration,
            "gamg": 0.05 + 1e-6 * entries + solves * lanes * (1.5e-7 * entries + 2e-3),
        }
        spare = self.spare * (0.85 if coupled or self.components == 1 else 0.15)
        if self.serial and fill < _MOST_SWEPT and 60 * fill < spare:
            sweeps = 1e-9 * fill * (1.5 + 0.07 * width)
            seconds["cholesky"] = flops / 2.5e9 + 1e-7 * fill + solves * sweeps
        if PETSc.Sys.hasExternalPackage("mumps") and 13 * fill < spare:
            sweeps = 1e-9 * fill * (2 + 0.22 * width) + 5e-7 * pattern.nodes + 3e-4
            seconds["mumps"] = flops / 1.2e10 + 3e-8 * fill + solves * sweeps
        return min(seconds, key=seconds.__getitem__)
