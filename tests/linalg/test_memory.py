"""Running out of memory is said to be that."""

import pytest

# What the process may still take is cut only once the code is compiled and the libraries loaded.
START = """
import re, resource
import pytest, sewave
from problems.parts import brick

def block(cells):
    steel = sewave.Material.from_young(210e9, 0.3, 7850)
    domain = brick([1, 1, 1], [cells] * 3)
    return sewave.Problem(domain, steel, clamped="left", diffusion=lambda u, t: [0, 0, 1])

def allow(megabytes):
    used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
    _, hard = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (1024 * (used + 1024 * megabytes), hard))
"""


def test_a_run_plans_within_ulimit_v(mpirun):
    source = """
run = dict(T=1e-3, steps=2, samples=256)
sewave.monte_carlo(block(2), **run)
problem = block(24)
allow(60)
with pytest.raises(MemoryError, match=r"but has 0.0\\d+ GB.*ranks_per_sample"):
    sewave.monte_carlo(problem, **run)
"""
    mpirun(1, START + source)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "sewave.natural_modes(problem)",
        "sewave.solve(problem, T=1.0, steps=2, petsc_options=DIRECT)",
    ],
)
def test_a_factor_that_does_not_fit_is_no_singular_matrix_and_no_diverged_sample(call, mpirun):
    source = f"""
from petsc4py import PETSc

# MUMPS's own cap on its memory, in MB, makes it fail as it does when an allocation is refused.
PETSc.Options()["mat_mumps_icntl_23"] = 1
DIRECT = dict(ksp_type="preonly", pc_type="cholesky", pc_factor_mat_solver_type="mumps")
DIRECT["mat_mumps_icntl_23"] = 1
problem = block(12)
with pytest.raises(MemoryError, match="ran out of memory.*ranks_per_sample"):
    {call}
"""
    mpirun(1, START + source)
