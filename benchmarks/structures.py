"""Whole jobs on a steel plate of 32,175 unknowns, against CalculiX, on one core.

    python benchmarks/structures.py

It needs `ccx`, as in Debian's calculix-ccx. Both programs start afresh and read the same mesh of
second-order tetrahedra. Both take 20 modes with 2 % damping, and report only the tip. Each time is
the least of three runs, with sewave's compiled code in its cache.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np
from common import timed, vectors
from dolfinx import fem
from dolfinx import mesh as dmesh

import sewave

SIZE, CELLS, MODES = [0.6, 0.3, 0.02], [32, 16, 2], 20
BAND, T, STEPS = (20.0, 2000.0), 0.1, 2000
TIMES = np.linspace(0, T, STEPS + 1)
SHAKE = 100 * np.sin(2 * np.pi * (20 + 2000 * TIMES) * TIMES)  # a sweep from 20 to 420 Hz
MODAL = f"*STEP\n*FREQUENCY, STORAGE=YES\n{MODES}\n*END STEP\n"
DAMPED = f"*MODAL DAMPING\n1, {MODES}, 0.02\n"
REPORT = "*NODE PRINT, NSET=TIP\nU\n*END STEP\n"
# Relative to the base, its acceleration is a body force. 18 points between resonances make 200.
STEPS_OF = {
    "modes": f"*STEP\n*FREQUENCY\n{MODES}\n*END STEP\n",
    "psd": f"{MODAL}*STEP\n*STEADY STATE DYNAMICS\n{BAND[0]}, {BAND[1]}, 18\n{DAMPED}"
    f"*DLOAD\nPLATE, GRAV, 1., 0., 0., -1.\n{REPORT}",
    "steps": f"{MODAL}*STEP, INC={STEPS + 1}\n*MODAL DYNAMIC\n{T / STEPS}, {T}\n{DAMPED}"
    f"*DLOAD, AMPLITUDE=SHAKE\nPLATE, GRAV, 1., 0., 0., -1.\n{REPORT}",
}


def deck() -> str:
    """Return the model, in the format of Abaqus."""
    space = fem.functionspace(dmesh.create_box(MPI.COMM_SELF, [[0] * 3, SIZE], CELLS), ("P", 2))
    x, cells = (
        space.tabulate_dof_coordinates(),
        space.dofmap.list[:, [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]],
    )
    mirrored = np.linalg.det(x[cells[:, 1:4]] - x[cells[:, :1]]) < 0
    cells[mirrored] = cells[mirrored][:, [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]]
    lines = ["*NODE", *(f"{n}, {a:.9f}, {b:.9f}, {c:.9f}" for n, (a, b, c) in enumerate(x, 1))]
    lines.append("*ELEMENT, TYPE=C3D10, ELSET=PLATE")
    lines += [", ".join(map(str, [n, *cell + 1])) for n, cell in enumerate(cells, 1)]
    lines += ["*NSET, NSET=ROOT", *map(str, 1 + np.flatnonzero(x[:, 0] < 1e-9))]
    lines += ["*NSET, NSET=TIP", str(1 + abs(x - SIZE).sum(axis=1).argmin())]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "210e9, 0.3", "*DENSITY", "7850."]
    lines += ["*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL", "*BOUNDARY", "ROOT, 1, 3"]
    lines.append("*AMPLITUDE, NAME=SHAKE")
    lines += [f"{t:.9f}, {a:.9f}" for t, a in zip(TIMES, SHAKE, strict=True)]
    return "\n".join([*lines, ""])


def by_sewave(job: str) -> float:
    """Return the highest frequency, the largest transfer to the tip, or the tip's peak."""
    steel = sewave.Material.from_young(210e9, 0.3, 7850)
    table = sewave.RandomSignal([(BAND[0], 1.0), (BAND[1], 1.0)])
    signal = table if job == "psd" else sewave.Signal(TIMES, SHAKE)
    problem = sewave.Problem(
        sewave.read_mesh(f"{job}.inp"),
        steel,
        degree=2,
        clamped="ROOT",
        base_acceleration=lambda t: [0, 0, signal(t)],
        basis=sewave.Modal(count=MODES, damping=0.02),
    )
    if job == "modes":
        return sewave.natural_modes(problem, MODES).frequencies[-1]
    if job == "psd":
        frequencies = np.loadtxt("frequencies.txt")
        response = sewave.stationary_response(problem, frequencies, receivers=[SIZE])
        return abs(response.transfer(table)["u"][:, 0, 2]).max()
    return abs(sewave.solve(problem, T=T, steps=STEPS, receivers=[SIZE]).traces[:, 0, 2]).max()


def read_calculix(job: str, folder: Path) -> float:
    """Return the same from its report, and leave its frequencies for sewave."""
    text = (folder / f"{job}.dat").read_text()
    if job == "modes":
        return float(re.findall(rf"^ +{MODES} +\S+ +\S+ +(\S+)", text, re.MULTILINE)[0])
    found = re.findall(r"set TIP and \w+ +(\S+)\s+\d+ +\S+ +\S+ +(\S+)", text)
    where, tip = np.array(found, dtype=float).T
    if job == "steps":
        return abs(tip).max()
    np.savetxt(folder / "frequencies.txt", np.unique(where))
    return np.hypot(tip[::2], tip[1::2]).max()  # real and imaginary parts come in turn


def whole(command: list[str], folder: Path) -> tuple[float, str]:
    """Return the least seconds that a command takes, and what it prints."""
    runs, alone = [], os.environ | {"OMP_NUM_THREADS": "1"}
    for _ in range(3):
        start = perf_counter()
        done = subprocess.run(command, cwd=folder, env=alone, check=True, capture_output=True)
        runs.append((perf_counter() - start, done.stdout.decode()))
    return min(runs)


def main() -> None:
    if not shutil.which("ccx"):
        sys.exit("this needs CalculiX: apt install calculix-ccx")
    print(vectors())
    with tempfile.TemporaryDirectory() as name:
        folder, model = Path(name), deck()
        for job, steps in STEPS_OF.items():
            (folder / f"{job}.inp").write_text(model + steps)
            slow = whole(["ccx", job], folder)[0]
            theirs = read_calculix(job, folder)
            quick, printed = whole([sys.executable, os.path.abspath(__file__), job], folder)
            ours, inner = map(float, printed.split())
            print(
                f"{job:6} CalculiX {slow:5.1f} s, sewave {quick:4.1f} s: {slow / quick:.1f} times "
                f"as fast, or {slow / inner:.1f} once Python has started. The answers are "
                f"{theirs:.6g} and {ours:.6g}.",
                flush=True,
            )
        print(f"The PSD had {len(np.loadtxt(folder / 'frequencies.txt'))} frequencies.")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*timed(lambda: by_sewave(sys.argv[1]), perf_counter))
    else:
        main()
