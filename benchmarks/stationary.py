"""Time and memory of `stationary_response` on a 3D part of over 100,000 unknowns.

python benchmarks/stationary.py [--load shaker|white] [--joint]
"""

import argparse
import resource
import time

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

import sewave

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--load", choices=["shaker", "white"], default="shaker")
parser.add_argument("--joint", action="store_true", help="a damped joint, which couples the modes")
args = parser.parse_args()

start, size = time.perf_counter(), [0.6, 0.3, 0.04]
mesh = dmesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], size], [44, 22, 4])
domain = sewave.Domain(
    mesh,
    boundaries={"root": lambda x: np.isclose(x[0], 0)},
    regions={"joint": lambda x: x[0] < 0.05, "plate": lambda x: x[0] >= 0.05},
)
materials = {
    name: sewave.Material.from_young(70e9, 0.33, 2700, rayleigh=sewave.rayleigh(ratio, 90, 2000))
    for name, ratio in {"joint": 0.1 if args.joint else 0.02, "plate": 0.02}.items()
}
table = sewave.RandomSignal([(20, 0.01), (80, 0.04), (350, 0.04), (2000, 0.007)])
loads = {
    "shaker": {"base_acceleration": lambda t: [0, 0, 9.80665 * table(t)]},
    "white": {"diffusion": lambda u, t: [0, 0, 2700]},
}
problem = sewave.Problem(domain, materials, degree=2, clamped="root", **loads[args.load])
response = sewave.stationary_response(
    problem,
    receivers=[size, [0.06, 0.15, 0.04]],
    quantities={"von Mises": lambda u, v, a: problem.von_mises(u)},
)
memory = mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
if mesh.comm.rank == 0:
    print(response)
    print(
        f"{response.settings['unknowns']:,} unknowns: {time.perf_counter() - start:.0f} s "
        f"({time.process_time():.0f} s of CPU), {memory / 1e9:.2f} GB"
    )
