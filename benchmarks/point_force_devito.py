"""The point force of waves.py in Devito: staggered, of order 8, float32. It needs no sewave.

Prints the seconds of set-up and of the time loop, and the trace, as JSON.
"""

import json
import time

import devito as dv
import numpy as np

DENSITY, VP, VS, FREQUENCY, T, STEPS = 2000.0, 3297.849, 2222.536, 18.0, 0.5, 870
# The source and the receiver are at points of v_y. Those of v_x are half a cell off both ways.
H, SOURCE, RECEIVER = 500 / 35, 33, 68
MIDWAY = np.array([-5, 49, -245, 1225, 1225, -245, 49, -5]) / 2048

start, tau = time.process_time(), T / STEPS
dv.configuration["log-level"] = "ERROR"
grid = dv.Grid(shape=(101, 101), extent=(100 * H, 100 * H))
v = dv.VectorTimeFunction(name="v", grid=grid, space_order=8, time_order=1)
stress = dv.TensorTimeFunction(name="s", grid=grid, space_order=8, time_order=1)
force, seen_x, seen_y = (
    dv.Function(name=name, dimensions=(grid.time_dim,), shape=(STEPS,))
    for name in ("force", "seen_x", "seen_y")
)
phase = (np.pi * FREQUENCY * tau * np.arange(STEPS) - 1.5 * np.pi) ** 2
force.data[:] = (1 - 2 * phase) * np.exp(-phase) * tau / (DENSITY * H**2)

shear, lam, new = DENSITY * VS**2, DENSITY * (VP**2 - 2 * VS**2), grid.stepping_dim + 1
rate, pushed = dv.grad(v.forward), v[1][new, SOURCE, SOURCE]
change = lam * dv.diag(dv.div(v.forward)) + shear * (rate + rate.transpose(inner=False))
across = sum(
    weight * v[0][new, RECEIVER - 4 + i, RECEIVER - 3 + j]
    for (i, j), weight in np.ndenumerate(np.outer(MIDWAY, MIDWAY))
)
operator = dv.Operator(
    [
        dv.Eq(v.forward, v + tau / DENSITY * dv.div(stress)),
        dv.Eq(pushed, pushed + force),
        dv.Eq(stress.forward, stress + tau * change),
        dv.Eq(seen_x, across),
        dv.Eq(seen_y, v[1][new, RECEIVER, RECEIVER]),
    ]
)
operator.cfunction  # noqa: B018  (compiles it)
set_up, loops = time.process_time() - start, []
for _ in range(3):
    for field in (*v, *stress):
        field.data_with_halo[:] = 0
    summary = operator.apply(time_m=0, time_M=STEPS - 1)
    loops.append(sum(section.time for section in summary.values()))
velocities = np.column_stack([seen_x.data, seen_y.data]).astype(float)
trace = np.vstack([[0, 0], tau * velocities.cumsum(axis=0)])
print(json.dumps({"set_up": set_up, "loop": min(loops), "trace": trace.tolist()}))
