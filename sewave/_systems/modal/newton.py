"""Newton's method on a few unknowns, for all lanes at once."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sewave._base.checks import Array
from sewave._base.errors import LaneFailure
from sewave._systems.newton import ROUND_OFF, SNES_DEFAULTS
from sewave._systems.system import Stage, System

_HALVINGS = 20  # of a step that does not lower the residual


class DenseNewton:
    """Solves A du = known + stages(du), where A acts on the first rows.

    The Jacobian is taken by differences: a column costs one drift for the whole batch, where the
    exact one would cost a matrix on the mesh for each lane.
    """

    def __init__(self, system: System, matrix: Array, options: Mapping[str, object]) -> None:
        self._system: System = weakref.proxy(system)  # which keeps this
        self._A, self._size = matrix, len(matrix)
        self._weights = 1 / abs(np.diag(matrix))[:, None]  # which make a residual a displacement
        given: dict[str, Any] = {**SNES_DEFAULTS, **options}
        self._rtol, self._limit = float(given["snes_rtol"]), int(given["snes_max_it"])

    def of_lanes(
        self, known: Array, stages: Sequence[Stage], lanes: Sequence[int]
    ) -> tuple[Array, list[Array]]:
        """Return du and each stage's f in these lanes."""
        system, free = self._system, slice(self._size)
        reach = np.linalg.norm(stages[0].values[system.equation.u], axis=0)
        active = np.isin(np.arange(system.lanes), lanes)

        def residual(du: Array) -> tuple[Array, list[Array]]:
            forces = [system.drift(system.moved(stage, du)) for stage in stages]
            pull = sum(stage.weight * f for stage, f in zip(stages, forces, strict=True))
            return self._weights * (self._A @ du[free] - (known + pull)[free]), forces

        du = system.zeros()
        r, forces = residual(du)
        for _ in range(self._limit):
            size, change = np.linalg.norm(r, axis=0), np.linalg.norm(du, axis=0)
            if not np.isfinite(size[active]).all():
                break
            active &= size > self._rtol * change + ROUND_OFF * reach
            if not active.any():
                return du, forces
            nudge = 1e-7 * np.where(
                change > 0, change, np.minimum(size, reach + size * (reach == 0))
            )
            nudge = np.maximum(nudge, 1e-9 * reach) + ~active
            columns = []
            for k in range(self._size):
                nudged = du.copy()
                nudged[k] += nudge * active
                columns.append((residual(nudged)[0] - r) / nudge)
            jacobians = np.transpose(columns)[active]
            step = system.zeros()
            step[free, active] = -(np.linalg.pinv(jacobians) @ r.T[active, :, None])[..., 0].T
            for _ in range(_HALVINGS):
                r, forces = residual(du + step)
                worse = active & ~(np.linalg.norm(r, axis=0) < size)
                if not worse.any():
                    break
                step[:, worse] /= 2
            else:
                r, forces = residual(du + step)
            du += step
            # A stiff drift's round-off can keep the residual above its bound when du has settled.
            active &= worse | (np.linalg.norm(step, axis=0) > self._rtol * change)
        failed = active & ~np.isfinite(r).all(axis=0)
        lane = int((failed if failed.any() else active).argmax())
        raise LaneFailure(lane, "Newton's method did not converge")
