"""The chord method in one call of C, for a model so small that Python would be its whole cost."""

import math
import struct
import weakref
from collections.abc import Callable, Sequence

import numpy as np

from sewave._base.checks import Array
from sewave._kernels.kernel import Kernel
from sewave._kernels.library import c_library, defines, tables
from sewave._linalg.vectors import Solver, Terms
from sewave._mesh.layout import address, empty
from sewave._systems.chord import FASTEST, SLOWEST, Fallback, with_fallback
from sewave._systems.newton import ROUND_OFF, SNES_DEFAULTS
from sewave._systems.system import Stage, System

MOST_ROWS = 24  # up to which a dense inverse costs less than the drift
_BLOCK = 32  # lanes


class SmallChord:
    """The iteration and the test of `Chord`, at its default options, for a mesh on one rank."""

    def __init__(
        self, system: System, drift: Kernel, solver: Solver, newton: Callable[[], Fallback]
    ) -> None:
        self._system: System = weakref.proxy(system)  # which keeps this
        self._drift, self._newton, self.name = drift, newton, solver.name
        rows = system.constraint.rows
        self._inverse = np.ascontiguousarray(system.solutions(solver, np.eye(rows)))
        nodes = rows // system.equation.components
        sizes = [math.prod(s.ufl_shape) * (nodes if field else 1) for s, field in drift.inputs]
        firsts = np.cumsum([0, *sizes])
        block = math.gcd(system.lanes, _BLOCK)
        macros = {
            "ROWS": rows,
            "BLOCK": block,
            "INPUTS": len(sizes),
            "STACKED": firsts[-1],
            "READS": len(drift.reads),
            "ROUND_OFF": ROUND_OFF,
            "TOLERANCE": SNES_DEFAULTS["snes_rtol"],
            "MOST": SNES_DEFAULTS["snes_max_it"],
            "FASTEST": FASTEST,
            "SLOWEST": SLOWEST,
        }
        reads = np.array([firsts[k] + row for k, row in drift.reads])
        definitions = defines(macros) + tables({"FIRST": firsts, "READ": reads})
        self._iterate = c_library("chord.c", block, definitions).iterate
        self._fixed = system.lanes, drift.routine, address(self._inverse)
        self._stage = struct.Struct("dPP" + "Pd" * len(sizes))

    def __call__(
        self, known: Array, stages: Sequence[Stage], guess: Terms
    ) -> tuple[Array, list[Array]]:
        """Return du and each stage's f."""
        system, u = self._system, self._system.equation.u
        du, *forces = (empty(*known.shape) for _ in range(1 + len(stages)))
        given = [self._drift.arguments(stage.values) for stage in stages]
        packed = b""
        for stage, force, (constants, batches) in zip(stages, forces, given, strict=True):
            members = [stage.weight, address(constants), address(force)]
            for (symbol, _), batch in zip(self._drift.inputs, batches, strict=True):
                v_rate = stage.v_rate if symbol is system.equation.v else 0.0
                members += address(batch), stage.u_rate if symbol is u else v_rate
            packed += self._stage.pack(*members)
        start = system.combine([(1.0, known), *guess])
        failed = np.zeros(system.lanes, dtype=bool)
        arrays = known, start, stages[0].values[u], du, failed
        self._iterate(*self._fixed, len(stages), packed, *map(address, arrays))
        return with_fallback(self._newton, failed, known, stages, du, forces)
