"""A warning for sources whose waves are too short for the mesh."""

from mpi4py import MPI

import numpy as np
import scipy.fft

from sewave._base.checks import Array
from sewave._base.errors import warn_of_run
from sewave._base.jit import Tabulator
from sewave._mesh.parts import owned_cells
from sewave._mesh.points import cell_geometry
from sewave._model.equation import Equation, PointSource, Wavelet
from sewave._model.evaluation import evaluate
from sewave._model.expressions import depends_on, scalars_of
from sewave._noise.path import BrownianPath
from sewave._systems.inputs import Draw, Inputs

_ENERGY = 0.99  # the share of a wavelet's energy that lies below its highest frequency
_LEAST_NODES = {1: 10.0, 2: 6.0, 3: 4.5}  # to a wavelength at that frequency, by degree
_LEAST_AT_HIGH_DEGREE = 3.8


def warn_if_unresolved(inputs: Inputs, times: Array) -> None:
    """Warn if a point source's waves need smaller cells. Collective."""
    equation = inputs.equation
    amplitudes = (_radiated(s, _amplitude(s, inputs, times)) for s in equation.forces)
    if not (highest := max((_highest_frequency(a, times[1]) for a in amplitudes), default=0.0)):
        return
    nodes = equation.degree / (highest * _longest_crossing(equation))
    least = _LEAST_NODES.get(equation.degree, _LEAST_AT_HIGH_DEGREE)
    if nodes < least:
        warn_of_run(
            f"a source's wavelet is too short for the mesh: it reaches {highest:.3g} Hz, where the "
            f"slowest wave has {nodes:.2g} nodes to a wavelength and needs {least:g}. Divide the "
            f"cells' size by {least / nodes:.2g} or more, raise the degree, or widen the wavelet"
        )


def _amplitude(source: PointSource, inputs: Inputs, times: Array) -> Array:
    """Return the amplitude at each time; of the first sample, if it is random."""
    if isinstance(source.amplitude, Wavelet):
        return source.amplitude(times)
    draw, (time, *signals) = (
        Draw(inputs, [BrownianPath.draw(1.0, 1, 0)], times),
        inputs.equation.clock.symbols,
    )
    values = {s: draw.values(s)[:, 0, 0] for s in signals if depends_on(source.amplitude, [s])}
    (amplitude,) = evaluate(scalars_of(source.amplitude), {time: times, **values})
    return np.broadcast_to(amplitude, times.shape)


def _radiated(source: PointSource, amplitude: Array) -> Array:
    """A moment that rises and stays on has its energy near 0 Hz, but sends out its rate."""
    stays = abs(amplitude[-1] - amplitude[0]) > 0.5 * np.ptp(amplitude)
    return np.gradient(amplitude) if stays and source.strength.ndim == 2 else amplitude


def _highest_frequency(amplitude: Array, tau: float) -> float:
    """The cosine transform sees no jump at the ends, so a load that stays on is not a short one."""
    energy = np.cumsum(scipy.fft.dct(amplitude, type=1) ** 2)
    return np.searchsorted(energy, _ENERGY * energy[-1]) / (2 * tau * (len(amplitude) - 1))


def _longest_crossing(equation: Equation) -> float:
    """Return the longest time that the slowest wave takes along a cell's edge."""
    mesh, count = equation.mesh, owned_cells(equation.mesh)
    element, nodes = cell_geometry(mesh, slice(count))
    middle = element.points.mean(axis=0, keepdims=True)
    tangents = np.einsum("cni,kn->cki", nodes, element.tabulate(1, middle)[1:, 0, :, 0])
    speeds = Tabulator(mesh, equation.medium.slowest_speed(), middle)(np.arange(count))
    with np.errstate(all="ignore"):
        times = np.linalg.norm(tangents, axis=2) / speeds
    return mesh.comm.allreduce(times[np.isfinite(times)].max(initial=1e-300), op=MPI.MAX)
