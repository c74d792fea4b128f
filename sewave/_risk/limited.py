"""The limited values of a sample, as a function of its standard normals."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, positive
from sewave._base.errors import SolverError
from sewave._model.expressions import is_zero
from sewave._noise.batch import Batch, GivenPath
from sewave._noise.given import GivenNormals, NormalLayout, Survey
from sewave._noise.path import INCREMENTS
from sewave._sampling.cubature import warn_of_cubature, with_cubature
from sewave._sampling.digest import GIVEN, Description, summary
from sewave._sampling.identity import Identity
from sewave._sampling.quantities import Quantities
from sewave._sampling.recorder import Recorder
from sewave._schemes.feng_li_vo import changes_paths
from sewave._stepping.state import State
from sewave._stepping.stepper import Stepper
from sewave._systems.inputs import Draw


class Limited:
    """Runs samples from given normals. Collective on the mesh's communicator.

    Attributes:
        limits: By name, in the order of the columns of `ratios`.
        layout: Which of a sample's normals each random input reads.
    """

    def __init__(
        self,
        stepper: Stepper,
        seed: int,
        limits: Mapping[str, float],
        receivers: ArrayLike | None,
        quantities: Quantities | None,
    ) -> None:
        self.stepper, self.seed, self._receivers = stepper, seed, receivers
        engine, self.lanes = stepper.engine, stepper.engine.lanes
        if not isinstance(quantities, Mapping | None):
            raise TypeError("quantities must be a dict from names to functions of (u, v, a)")
        self.limits = _checked(limits, ["u", *(quantities or {})])
        wanted = {name: each for name, each in (quantities or {}).items() if name in self.limits}
        self.recorder = Recorder(engine, receivers, wanted)
        if receivers is None and set(self.limits) != set(self.recorder.reactions):
            raise ValueError("limits apply at the receivers: pass receivers=points")
        if changes_paths(engine.scheme):
            raise ValueError(
                f"{engine.scheme!r} draws numbers of its own, which cannot be written in the "
                "sample's standard normals: take a scheme that uses the path as it is"
            )
        self.layout = self._survey()
        if self.layout.size == 0:
            raise ValueError("nothing in the problem is random: one sewave.solve gives the answer")
        self._cubature, self._warned = with_cubature(stepper), False

    def _survey(self) -> NormalLayout:
        """Draw all that is random once, with stand-ins that note what is read."""
        engine, survey = self.stepper.engine, Survey(self.lanes)
        batch = self._batch(survey, range(self.lanes))
        draw = self.stepper.draw(batch)
        if not is_zero(engine.equation.diffusion):
            draw.history(engine.symbols.dW)
        for use in engine.equation.clock.signals:
            draw.history(use.symbols[0])
        for field in engine.equation.fields:
            draw.field(field.symbol)
        next(self.stepper.run(batch))  # for the initial data
        return survey.layout(engine.layout.comm)

    def _batch(self, normals: Survey | GivenNormals, indices: range | list[int]) -> Batch:
        stepper = self.stepper
        T, modes = float(stepper.times[-1]), stepper.engine.equation.modes
        return Batch(T, stepper.steps, modes, self.seed, indices, normals=normals)

    def batch(self, z: Array, indices: ArrayLike | None = None) -> Batch:
        """Return that of some rows of normals, with the last repeated to fill the lanes."""
        lanes = np.minimum(np.arange(self.lanes), len(z) - 1)
        numbers = lanes if indices is None else np.asarray(indices)[lanes]
        filled = z if len(z) == self.lanes else z[lanes]
        return self._batch(GivenNormals(self.layout, filled), numbers.tolist())

    def ratios(
        self,
        z: Array,
        indices: ArrayLike | None = None,
        tick: Callable[[], object] = lambda: None,
        draw: Draw | None = None,
    ) -> Array:
        """Return each value over its limit, as (times, values, rows of z), for at most one batch.

        Raises:
            SolverError: If a sample diverges. Its `path` replays that sample.
        """

        def visit(step: int, state: State) -> None:
            if self._cubature:
                self._cubature.see(state)
            tick()

        batch = draw.batch if draw else self.batch(z, indices)
        try:
            traces = self.recorder.run(self.stepper, batch, visit, draw=draw).traces
        except SolverError as error:
            message = f"{error} To replay it alone: sewave.solve(problem, error.path)"
            named = SolverError(message, error.seed, error.sample, error.step)
            row = z[list(batch.indices).index(error.sample)]
            named.path = path_of(self.layout, row, batch.T, batch.steps, batch.modes)
            raise named from None
        doubt = self._cubature.doubt() if self._cubature else 0.0
        if doubt and not self._warned:
            self._warned = True
            warn_of_cubature(doubt)
        ratios = [
            traces[name].reshape(batch.steps + 1, -1, self.lanes)[..., : len(z)] / limit
            for name, limit in self.limits.items()
        ]
        return np.concatenate(ratios, axis=1)

    def all_ratios(self, z: Array) -> Array:
        """Return the same for any number of rows."""
        parts = np.array_split(z, math.ceil(len(z) / self.lanes))
        return np.concatenate([self.ratios(part) for part in parts], axis=2)

    def identity(self, kind: type[Identity]) -> Description:
        """Describe the run."""
        describe, recorder = kind(self.stepper), self.recorder
        return describe.of_run("failure_probability", self.seed) | {
            "limits": {name: summary(limit, GIVEN) for name, limit in self.limits.items()},
            "receivers": None if self._receivers is None else summary(self._receivers, GIVEN),
            "quantities": {n: describe.of(q.expression) for n, q in recorder.quantities.items()},
            "reactions": describe.of_reactions(recorder.reactions),
        }


def path_of(layout: NormalLayout, z: Array, T: float, steps: int, modes: int) -> GivenPath:
    """Return what makes `solve` run the sample of these normals."""
    normals = GivenNormals(layout, z[None])
    dW = dZ = np.zeros((steps, modes))
    if (INCREMENTS,) in layout.blocks:
        drawn = Batch(T, steps, modes, None, [0], normals=normals).increments
        dW, dZ = drawn.dW[..., 0], drawn.dZ[..., 0]
    return GivenPath(T, dW, dZ, normals=normals)


def _checked(limits: Mapping[str, float], names: list[str]) -> dict[str, float]:
    if not isinstance(limits, Mapping) or not limits:
        raise TypeError(f'limits must be a dict such as {{"stress": 300.0}}, got {limits!r}')
    for name in limits:
        if name not in names:
            raise ValueError(f"limits has the name {name!r}, which is none of {names}")
    return {name: positive(f"the limit of {name!r}", limits[name]) for name in sorted(limits)}
