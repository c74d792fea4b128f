"""What Monte Carlo keeps of each batch, and what it makes of the total."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sewave._results.settings import settings_of
from sewave._sampling.cubature import warn_of_cubature, with_cubature
from sewave._sampling.digest import Description
from sewave._sampling.estimate import Estimate
from sewave._sampling.identity import Identity
from sewave._sampling.recorder import Recorder
from sewave._sampling.sampler import Paths
from sewave._sampling.statistics import Statistic
from sewave._sampling.tally import Moments, Tally
from sewave._stepping.state import State
from sewave._stepping.stepper import Stepper


class Collector:
    """Runs batches for some statistics. Collective on the mesh's communicator."""

    def __init__(
        self, stepper: Stepper, paths: Paths, recorder: Recorder, statistics: Sequence[Statistic]
    ) -> None:
        self._stepper = stepper
        self._paths = paths
        self._recorder = recorder
        self._statistics = statistics
        self._cubature = with_cubature(stepper)

    def check_memory(self, samples: int, memory: float) -> None:
        """Refuse statistics that would not fit. Every rank gets them whole, in about 4 copies."""
        lanes = self._stepper.engine.lanes
        need = 4 * 8 * sum(statistic.size(samples, lanes) for statistic in self._statistics)
        if need > memory:
            raise MemoryError(
                f"the traces and fields need about {need / 1e9:.2g} GB on each rank, which has "
                f"{memory / 1e9:.2g} GB. Lower kept_traces, or take fewer receivers, quantities or "
                "field_times"
            )

    def identity(self, kind: type[Identity]) -> Description:
        """Describe the run."""
        describe = kind(self._stepper)
        identity = describe.of_run("monte_carlo", self._paths.seed)
        for statistic in self._statistics:
            identity |= statistic.identity(describe)
        return identity

    def batch(self, indices: np.ndarray, tick: Callable[[], object]) -> Tally:
        """Run these samples."""
        tally = Tally([indices])

        def visit(step: int, state: State) -> None:
            for statistic in self._statistics:
                statistic.add_state(tally, step, state)
            if self._cubature:
                self._cubature.see(state)
            tick()

        batch = self._paths.draw(indices, self._stepper.engine.lanes)
        histories = self._recorder.run(self._stepper, batch, visit)
        for statistic in self._statistics:
            statistic.add(tally, histories)
        watch = self._stepper.watch
        if watch and watch.steps_needed:
            tally.moments["steps needed"] = Moments.of(np.array([[float(watch.steps_needed)]]))
        doubt = self._cubature.doubt() if self._cubature else 0.0
        if doubt:
            tally.moments["cubature's error"] = Moments.of(np.array([[doubt]]))
        return tally

    def carried(self, tally: Tally) -> list[str]:
        """Name the estimates that a few samples carry."""
        return [name for statistic in self._statistics for name in statistic.carried(tally)]

    def estimate(self, tally: Tally, carried: Sequence[str]) -> Estimate:
        """Return the result, which remembers the names that `carried` gave."""
        engine = self._stepper.engine
        settings = settings_of(engine.equation, self._stepper)
        if self._cubature:
            settings["cubature"] = f"{self._cubature.points} of {self._cubature.full} points"
        if "cubature's error" in tally.moments:  # on any rank, or stored
            warn_of_cubature(tally.moments["cubature's error"].mean[0])
        if carried:
            settings["heavy_tails"] = ", ".join(carried)
        results: dict[str, Any] = {}
        for statistic in self._statistics:
            results |= statistic.results(tally, settings)
        return Estimate(
            times=self._stepper.times,
            samples=len(tally.samples),
            seed=self._paths.seed,
            backend=engine.system.name,
            fallback=engine.fallback,
            solver=engine.solver,
            settings=settings,
            **results,
        )
