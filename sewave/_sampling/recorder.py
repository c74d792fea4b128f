"""What is recorded at every step of a batch: energies, observables, traces and quantities."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sewave._base.checks import Array, integer
from sewave._noise.batch import Batch
from sewave._sampling.quantities import CHUNK, AtPoints, Quantities, Quantity, quantities_of
from sewave._sampling.reactions import reactions_of
from sewave._stepping.engine import Engine, Observable
from sewave._stepping.state import State
from sewave._stepping.stepper import Stepper
from sewave._systems.inputs import Draw

_CHECKED = 64  # steps, after which NaN in a record is found at the latest


class Histories(NamedTuple):
    """The records of a batch.

    Attributes:
        observables: Of shape (names, steps + 1, lanes).
        traces: At the receivers, "u" and each quantity as (steps + 1, points, *shape, lanes).
    """

    observables: Array
    traces: dict[str, Array]


class Recorder:
    """Checks what the user asks for, and records it. Collective on the mesh's communicator.

    Attributes:
        names: Those of the observables, with the built-in ones first.
        powers: The powers of J among them.
        forms: The user's observables.
        quantities: The user's quantities that are UFL.
        reactions: The others.
    """

    def __init__(
        self,
        engine: Engine,
        receivers: ArrayLike | None,
        quantities: Quantities | None,
        observables: Mapping[str, Observable] | None = None,
        moments: Sequence[int] = (),
    ) -> None:
        observables = {} if observables is None else observables
        if not isinstance(observables, Mapping) or not all(isinstance(n, str) for n in observables):
            raise TypeError("observables must be a dict from names to functions of (u, v)")
        self.powers = sorted({integer("moments", p) for p in np.ravel(moments).tolist()})
        self.names = ["energy", "J", *(f"J^{p}" for p in self.powers)]
        if taken := [name for name in self.names if name in observables]:
            raise ValueError(f"the observable {taken[0]!r} is built in: choose another name")
        self.forms = {
            name: engine.observable_form(f"the observable {name!r}", observables[name])
            for name in sorted(observables)
        }
        self.names += self.forms
        self._observers = [engine.observer(form) for form in self.forms.values()]

        s = engine.symbols  # any third symbol that the identity knows by name will do for a
        self.quantities = quantities_of(quantities, engine.snapshot, [s.u[0], s.v[0], s.v[-1]])
        self.reactions = reactions_of(quantities, engine.operators)
        self._work = {name: engine.system.work(r.motions) for name, r in self.reactions.items()}
        if self.reactions or any(quantity.uses[2] for quantity in self.quantities.values()):
            engine.equation.require_acceleration()
        self._receivers, self._probes = None, {}
        if receivers is not None:
            self._receivers = engine.receivers(receivers)
            for name in sorted(self.quantities):
                self._probes[name] = AtPoints(self.quantities[name], engine.layout, receivers)
                if engine.system.shapes is not None:
                    self._probes[name].take_weights_of(engine.system.shapes)
        sites = max([1, *(probe.size for probe in self._probes.values())])
        self._block = max(CHUNK // (sites * engine.lanes), 1)

    def run(
        self,
        stepper: Stepper,
        batch: Batch,
        visit: Callable[[int, State], object],
        through: Callable[[Iterator[State]], Iterator[State]] = iter,
        draw: Draw | None = None,
    ) -> Histories:
        """Run a batch, and call `visit` at each step.

        The states pass `through` a function that may count them. `draw` is as for `Stepper.run`.

        Raises:
            SolverError: If anything that is recorded is NaN or has overflowed.
        """
        times, lanes, built_in = stepper.steps + 1, batch.lanes, 2 + len(self.powers)
        values = np.empty((len(self.names), times, lanes))
        traces: dict[str, Array] = {}
        readings: dict[str, list[list[Array]]] = {name: [] for name in self._probes}

        def store(name: str, steps: int | slice, block: Array) -> None:
            if name not in traces:
                shape = block.shape[1:] if isinstance(steps, slice) else block.shape
                traces[name] = np.empty((times, *shape))
            traces[name][steps] = block

        start = checked = 0
        for step, state in enumerate(through(stepper.run(batch, draw))):
            with np.errstate(all="ignore"):
                values[0, step], values[1, step] = state.energies
                for row, observer in enumerate(self._observers, built_in):
                    values[row, step] = observer(state)
            if self._receivers:
                store("u", step, self._receivers(state.u))
            for name, work in self._work.items():
                force = work(_arguments_of_matrices(state), state.values)
                store(name, step, force.reshape(1, *self.reactions[name].shape, lanes))
            for name, probe in self._probes.items():
                given = arguments(self.quantities[name], state)
                readings[name].append(probe.read(given, state.values))
            # Python's overhead would outweigh a small problem's step, if these were paid at each.
            if step % self._block == 0 or step % _CHECKED == 0 or step == stepper.steps:
                for name, probe in self._probes.items():
                    store(name, slice(start, step + 1), probe.values(readings[name], lanes))
                    readings[name].clear()
                start = step + 1
            if step % _CHECKED == 0 or step == stepper.steps:
                block, checked = slice(checked, step + 1), step + 1
                self._complete_energies(values[:, block])
                for name, history in [*zip(self.names, values, strict=True), *traces.items()]:
                    finite = np.isfinite(history[block])
                    if not finite.all():
                        late, *_, lane = np.argwhere(~finite)[0].tolist()
                        cause = f"{name!r} is NaN or has overflowed"
                        raise stepper.failure(batch, lane, block.start + late, cause)
            visit(step, state)
        return Histories(values, traces)

    def _complete_energies(self, values: Array) -> None:
        """Turn the kinetic and elastic energies in the first rows into the built-in observables."""
        kinetic, elastic = values[:2]
        with np.errstate(all="ignore"):
            J = 2 * kinetic + elastic
            values[: 2 + len(self.powers)] = [kinetic + elastic, J, *(J**p for p in self.powers)]


def arguments(quantity: Quantity, state: State) -> tuple[Array, Array | None, Array | None]:
    """Return u, and v and the acceleration if they are used, since they may cost a solve."""
    _, v, a = quantity.uses
    return state.u, state.v if v else None, state.acceleration if a else None


def _arguments_of_matrices(state: State) -> dict[str, Array]:
    """Return what each matrix acts on in the equation of motion."""
    velocity, acceleration = state.rates
    found = {"mass": acceleration, "stiffness": state.u, **state.lags}
    if "damping" in state.system.equation.matrices:
        found["damping"] = velocity
    return found
