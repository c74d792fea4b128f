"""The user's own functions of one sample's histories."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array
from sewave._base.parallel import together
from sewave._results.settings import Settings
from sewave._sampling.digest import Description
from sewave._sampling.fingerprint import fingerprint
from sewave._sampling.identity import Identity
from sewave._sampling.recorder import Histories
from sewave._sampling.statistics import Statistic
from sewave._sampling.tally import Tally


@dataclass(frozen=True, eq=False)
class Run:
    """One sample, as an output sees it. Its arrays are read-only.

    Attributes:
        times: The steps + 1 times.
        traces: The displacement at the receivers, of shape (steps + 1, points, d), or None.
        quantities: Each quantity at the receivers, of shape (steps + 1, points, *shape).
        observables: "energy", "J" and the user's observables, each of shape (steps + 1,).
    """

    times: Array
    traces: Array | None
    quantities: dict[str, Array]
    observables: dict[str, Array]


Output = Callable[[Run], ArrayLike]


class Outputs(Statistic):
    """The value of each of the user's functions on every sample.

    Args:
        outputs: The functions, by name.
        times: The run's.
        observables: The names of the rows of `Histories.observables`.
        comm: The ranks of the mesh.
        stored: Whether there is a checkpoint.
    """

    def __init__(
        self,
        outputs: Mapping[str, Output] | None,
        times: Array,
        observables: Sequence[str],
        comm: MPI.Comm,
        stored: bool,
    ) -> None:
        outputs = {} if outputs is None else outputs
        if not isinstance(outputs, Mapping) or not all(
            isinstance(name, str) and callable(output) for name, output in outputs.items()
        ):
            raise TypeError(
                "outputs must be a dict from names to functions of one sample, such as "
                '{"top": lambda run: run.traces.max()}'
            )
        self._outputs = dict(outputs)
        self._times = _read_only(times)
        self._observables = observables
        self._comm = comm
        self._stored = stored
        self._shapes: dict[str, tuple[int, ...]] = {}  # of the first values that this rank saw

    def identity(self, describe: Identity) -> Description:
        if not self._outputs:
            return {}
        if not self._stored:  # then a function may read anything, even what differs by rank
            return {"outputs": sorted(self._outputs)}
        return {"outputs": {n: fingerprint(each, _key(n)) for n, each in self._outputs.items()}}

    def add(self, tally: Tally, histories: Histories) -> None:
        if not self._outputs:
            return
        indices = tally.samples
        observables = _read_only(histories.observables)
        traces = {name: _read_only(history) for name, history in histories.traces.items()}
        runs = []
        for lane in range(len(indices)):
            quantities = {name: history[..., lane] for name, history in traces.items()}
            displacement = quantities.pop("u", None)
            named = dict(zip(self._observables, observables[..., lane], strict=True))
            runs.append(Run(self._times, displacement, quantities, named))
        with together(self._comm):
            for name in self._outputs:
                pairs = zip(runs, indices, strict=True)
                values = np.array([self._value(name, run, index) for run, index in pairs])
                undefined = np.isnan(values).reshape(len(values), -1).any(axis=1)
                if undefined.any():
                    raise ValueError(f"{_key(name)} is NaN on sample {indices[undefined][0]}")
                tally.keep(_key(name), values)

    def results(self, tally: Tally, settings: Settings) -> dict[str, object]:
        return {"outputs": {name: tally.table(_key(name))[1] for name in self._outputs}}

    def _value(self, name: str, run: Run, index: int) -> np.ndarray:
        """Return one output of one sample, checked."""
        try:
            returned = self._outputs[name](run)
            value = np.array(returned)  # a copy, since the function may use its array again
        except Exception as error:
            hint = " (with no receivers, run.traces is None and run.quantities is empty)"
            raise ValueError(
                f"{_key(name)} failed on sample {index}{hint if run.traces is None else ''}: "
                f"{type(error).__name__}: {error}"
            ) from error
        if value.dtype.kind not in "biufc":
            raise TypeError(
                f"{_key(name)} must return a number or an array of numbers, but returned "
                f"{returned!r:.80} on sample {index}"
            )
        if np.ma.is_masked(returned):
            raise ValueError(f"{_key(name)} has masked entries on sample {index}: fill them")
        shape = self._shapes.setdefault(name, value.shape)
        if value.shape != shape:
            raise ValueError(
                f"{_key(name)} must have one shape on all samples, but has {value.shape} on sample "
                f"{index} and {shape} on an earlier one"
            )
        return value


def _key(name: str) -> str:
    """Return what tallies and messages call an output."""
    return f"the output {name!r}"


def _read_only(array: Array) -> Array:
    """Return a view that one output cannot change for the next."""
    view = array.view()
    view.flags.writeable = False
    return view
