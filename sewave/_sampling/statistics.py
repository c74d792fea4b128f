"""The statistics of a Monte Carlo run: each is one object, from a batch to its part of the result.

The keys under which they fill a tally are part of the checkpoint format.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from sewave._base.checks import Array, finite_array, integer
from sewave._mesh.layout import Layout
from sewave._results.settings import Settings
from sewave._sampling.digest import GIVEN, Description, summary
from sewave._sampling.estimate import FieldStatistics, step_at
from sewave._sampling.identity import Identity
from sewave._sampling.numbering import Numbering
from sewave._sampling.quantities import OverMesh
from sewave._sampling.recorder import Histories, Recorder, arguments
from sewave._sampling.tails import mean_is_carried, variance_is_carried
from sewave._sampling.tally import Moments, Tally
from sewave._sampling.traces import Traces
from sewave._stepping.state import State


class Statistic(ABC):
    """Something that `monte_carlo` estimates. Collective on the mesh's communicator.

    It adds each batch to that batch's `Tally`, as moments or as a row for each sample. Tallies
    merge over batches and ranks and are stored in checkpoints, so it needs no code for either. A
    batch may have more lanes than its tally has samples; the last lanes are then padding.
    """

    @abstractmethod
    def identity(self, describe: Identity) -> Description:
        """Return all that its values depend on besides the run, which a checkpoint must match."""

    def add_state(self, tally: Tally, step: int, state: State) -> None:  # noqa: B027
        """Add what it takes from a batch at one step."""

    def add(self, tally: Tally, histories: Histories) -> None:  # noqa: B027
        """Add what it takes from a finished batch."""

    @abstractmethod
    def results(self, tally: Tally, settings: Settings) -> dict[str, object]:
        """Return its attributes of the `Estimate`, given the tally of all samples."""

    def carried(self, tally: Tally) -> list[str]:
        """Name its estimates that a few samples carry."""
        return []

    def size(self, samples: int, lanes: int) -> int:
        """Return about how many numbers it keeps, if they can be many."""
        return 0


class ObservableMeans(Statistic):
    """The means of the energies and of the user's observables, at every step."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def identity(self, describe: Identity) -> Description:
        forms = {name: describe.of_form(form) for name, form in self._recorder.forms.items()}
        return {"observables": forms, "moments": self._recorder.powers}

    def add(self, tally: Tally, histories: Histories) -> None:
        tally.moments["observables"] = _moments(histories.observables, tally)

    def results(self, tally: Tally, settings: Settings) -> dict[str, object]:
        moments, names = tally.moments["observables"], self._recorder.names
        return {
            "mean": dict(zip(names, moments.mean, strict=True)),
            "stderr": dict(zip(names, moments.stderr, strict=True)),
        }

    def carried(self, tally: Tally) -> list[str]:
        moments, found = tally.moments["observables"], []
        for row, name in enumerate(self._recorder.names):
            is_energy = name not in self._recorder.forms
            if mean_is_carried(Moments(moments.count, moments.sums[:, row]), positive=is_energy):
                found.append(repr(name))
        return found


class ReceiverTraces(Statistic):
    """The displacement and the quantities at the receivers: moments, peaks and the first traces."""

    def __init__(
        self,
        recorder: Recorder,
        layout: Layout,
        times: Array,
        seed: int,
        receivers: ArrayLike | None,
        kept_traces: int,
    ) -> None:
        self._times = times
        self._seed = seed
        self._receivers = receivers
        self._kept = integer("kept_traces", kept_traces)
        self._reactions = recorder.reactions
        self._prefixes = {"u": ""} | _prefixes(recorder)
        self._prefixes |= {name: f"reaction-{k}-" for k, name in enumerate(recorder.reactions)}
        self._dim = layout.space.mesh.topology.dim
        self._components: dict[str, int] = {}  # of all that is traced
        if receivers is not None:
            self._components["u"] = layout.components
            for name, quantity in recorder.quantities.items():
                self._components[name] = math.prod(quantity.shape)
        for name, reaction in recorder.reactions.items():
            self._components[name] = math.prod(reaction.shape)

    def identity(self, describe: Identity) -> Description:
        identity: Description = {
            "receivers": None if self._receivers is None else summary(self._receivers, GIVEN),
            "kept_traces": self._kept if self._components else None,
        }
        if self._reactions:
            identity["reactions"] = describe.of_reactions(self._reactions)
        return identity

    def add(self, tally: Tally, histories: Histories) -> None:
        indices = tally.samples
        for name, history in histories.traces.items():
            prefix = self._prefixes[name]
            recorded = history[..., : len(indices)]
            by_sample = np.moveaxis(recorded, -1, 0)
            vectors = recorded.reshape(*recorded.shape[:2], self._components[name], len(indices))
            tally.moments[f"{prefix}traces"] = _moments(recorded, tally)
            # Written so as to make few large temporaries, which cost a small model dear.
            squares = np.einsum("tpcs,tpcs->tps", vectors, vectors)
            largest = np.maximum(abs(by_sample.max(axis=1)), abs(by_sample.min(axis=1)))
            tally.keep(f"{prefix}peaks", np.sqrt(squares.max(axis=0)).T)
            tally.keep(f"{prefix}component-peaks", largest)
            tally.keep(f"{prefix}traces", by_sample[indices < self._kept])

    def results(self, tally: Tally, settings: Settings) -> dict[str, object]:
        traces = {n: self._traces(tally, self._prefixes[n], settings) for n in self._components}
        return {"traces": traces.pop("u", None), "quantities": traces}

    def carried(self, tally: Tally) -> list[str]:
        return [
            f"the variance of {name!r} at the receivers"
            for name in self._components
            if variance_is_carried(tally.moments[f"{self._prefixes[name]}traces"], history=True)
        ]

    def size(self, samples: int, lanes: int) -> int:
        given = np.asarray(self._receivers)
        points = given.size if self._dim == given.ndim == 1 else len(np.atleast_2d(given))
        histories = min(self._kept, samples) + lanes + 4  # those kept, a batch, and the moments
        widths = [points * components for components in self._components.values()]
        return sum(w * len(self._times) * histories + (points + w) * samples for w in widths)

    def _traces(self, tally: Tally, prefix: str, settings: Settings) -> Traces:
        moments = tally.moments[f"{prefix}traces"]
        kept = tally.table(f"{prefix}traces")[1]
        of_kept = abs(kept).max(axis=1)
        component_peaks: Array | None = of_kept
        if len(kept) < moments.count:
            # Checkpoints of version 0.1.0 lack these rows, and their kept traces stand in.
            key = f"{prefix}component-peaks"
            indices, rows = tally.table(key) if key in tally.rows else (np.empty(0), kept[:0, 0])
            joined = np.concatenate([of_kept, rows[indices >= len(kept)]])
            component_peaks = joined if len(joined) == moments.count else None
        return Traces(
            *_with_errors(moments),
            peaks=tally.table(f"{prefix}peaks")[1],
            kept=kept,
            rms=moments.rms,
            rms_stderr=moments.rms_stderr,
            component_peaks=component_peaks,
            times=self._times,
            seed=self._seed,
            settings=settings,
        )


class FieldMoments(Statistic):
    """The moments of u, v and the quantities at every node, at T and at some other times."""

    def __init__(
        self, recorder: Recorder, layout: Layout, times: Array, field_times: Sequence[float]
    ) -> None:
        wanted = finite_array("field_times", field_times).ravel()
        self._steps = sorted({len(times) - 1, *(step_at(times, time) for time in wanted)})
        self._quantities = dict(sorted(recorder.quantities.items()))
        self._keys = {"u": "u", "v": "v"}
        self._keys |= {name: f"{prefix}field" for name, prefix in _prefixes(recorder).items()}
        self._probes = {name: OverMesh(each, layout) for name, each in self._quantities.items()}
        self._layouts = {"u": layout, "v": layout}
        self._numberings = dict.fromkeys("uv", Numbering(layout))
        for name, probe in self._probes.items():
            self._layouts[name] = probe.layout
            self._numberings[name] = Numbering(probe.layout)

    def identity(self, describe: Identity) -> Description:
        identity: Description = {"field_times": self._steps}
        if self._quantities:
            identity["quantities"] = {
                name: [list(quantity.shape), describe.of(quantity.expression)]
                for name, quantity in self._quantities.items()
            }
        return identity

    def add_state(self, tally: Tally, step: int, state: State) -> None:
        if step not in self._steps:
            return

        def by_row(values: Array) -> Array:
            return np.moveaxis(_moments(values, tally).sums, 0, -1)

        for name, key in self._keys.items():
            if name in self._probes:
                given = arguments(self._quantities[name], state)
                nodal = [None if each is None else state.system.on_mesh(each) for each in given]
                sums = self._probes[name].reduce(by_row, *nodal, fields=state.values)
            else:
                sums = by_row(state.on_mesh(name))
            whole = self._numberings[name].gather(sums.reshape(-1, 4))  # on the mesh's first rank
            tally.moments[f"{key}-{step}"] = Moments(len(tally.samples), whole.T.copy())

    def results(self, tally: Tally, settings: Settings) -> dict[str, object]:
        fields = {}
        for name, layout in self._layouts.items():
            for step in self._steps:
                whole = tally.moments[f"{self._keys[name]}-{step}"]
                own = Moments(whole.count, whole.sums[:, self._numberings[name].positions])
                fields[name, step] = functools.partial(_functions, layout.space, name, own)
        return {"_fields": fields}

    def carried(self, tally: Tally) -> list[str]:
        found = []
        for name, key in self._keys.items():
            fields = (tally.moments[f"{key}-{step}"] for step in self._steps)
            if any(variance_is_carried(field, history=False) for field in fields):
                found.append(f"the variance of the field {name!r}")
        return found

    def size(self, samples: int, lanes: int) -> int:
        layouts = self._layouts.values()
        rows = sum(each.components * each.space.dofmap.index_map.size_global for each in layouts)
        return 4 * rows * len(self._steps)


def _prefixes(recorder: Recorder) -> dict[str, str]:
    """Return how each quantity's keys begin."""
    return {name: f"quantity-{k}-" for k, name in enumerate(sorted(recorder.quantities))}


def _moments(values: Array, tally: Tally) -> Moments:
    """Return four moments of the lanes that hold a batch's samples."""
    with np.errstate(over="ignore", invalid="ignore"):  # in the higher powers
        return Moments.of(values[..., : len(tally.samples)], powers=4)


def _with_errors(moments: Moments) -> tuple[Array, Array, Array, Array]:
    return moments.mean, moments.stderr, moments.variance, moments.variance_stderr


def _functions(space: fem.FunctionSpace, name: str, moments: Moments) -> FieldStatistics:
    """Make the Functions on request, since most runs need none."""
    layout = Layout(space)
    named = zip(FieldStatistics._fields, _with_errors(moments), strict=True)
    return FieldStatistics(*(layout.function(values, f"{name}_{kind}") for kind, values in named))
