"""Elastic waves driven by noise, on FEniCSx.

The public names are those in `__all__` and in `sewave.plot`. All else may change.
"""

try:
    from mpi4py import MPI as _MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

    import dolfinx as _dolfinx  # noqa: F401
    from petsc4py import PETSc as _PETSc  # noqa: F401
except ImportError as _error:
    raise ImportError(
        f"sewave needs FEniCSx (DOLFINx 0.9 to 0.11, with petsc4py and mpi4py), but: {_error}.\n"
        "Get it in one of these ways, and never one over another:\n"
        '  pip install ".[wheels]"    in sewave\'s folder; Linux x86-64, Python >= 3.12\n'
        "  apt install python3-dolfinx-real python3-dolfinx    on Debian 13\n"
        "  conda env create -f containers/environment.yml"
    ) from _error

from sewave._base.abort import end_job_on_error as _end_job_on_error
from sewave._base.errors import SolverError
from sewave._mesh.domain import Domain
from sewave._mesh.files import read_mesh
from sewave._model.material import Material
from sewave._model.problem import Problem
from sewave._model.sources import PointForce, RandomData, Ricker
from sewave._noise.covariance import Matern, SquaredExponential
from sewave._noise.karhunen_loeve import KarhunenLoeve
from sewave._noise.path import BrownianPath
from sewave._output.time_series import TimeSeries
from sewave._sampling.estimate import Estimate
from sewave._sampling.monte_carlo import monte_carlo
from sewave._sampling.sampler import split_ranks
from sewave._sampling.solve import Solution, solve
from sewave._schemes.feng_li_vo import FengLiVo
from sewave._schemes.implicit_euler import ImplicitEuler
from sewave._schemes.scheme import Scheme, Step
from sewave._schemes.second_order import SecondOrder
from sewave._schemes.trapezoid import Trapezoid
from sewave._studies.errors import Convergence
from sewave._studies.multilevel import multilevel
from sewave._studies.multilevel_plan import MultilevelEstimate
from sewave._studies.space_study import space_convergence
from sewave._studies.time_study import time_convergence

_end_job_on_error()

__version__ = "0.1.0"
__all__ = [
    "BrownianPath",
    "Convergence",
    "Domain",
    "Estimate",
    "FengLiVo",
    "ImplicitEuler",
    "KarhunenLoeve",
    "Material",
    "Matern",
    "MultilevelEstimate",
    "PointForce",
    "Problem",
    "RandomData",
    "Ricker",
    "Scheme",
    "SecondOrder",
    "Solution",
    "SolverError",
    "SquaredExponential",
    "Step",
    "TimeSeries",
    "Trapezoid",
    "monte_carlo",
    "multilevel",
    "read_mesh",
    "solve",
    "space_convergence",
    "split_ranks",
    "time_convergence",
]

_COMING = {
    "Signal": "_noise.signals",
    "RandomSignal": "_noise.signals",
    "read_record": "_noise.records",
    "RandomField": "_noise.random_field",
    "rayleigh": "_model.material",
    "MomentTensor": "_model.sources",
    "Verlet": "_schemes.verlet",
    "LaxWendroff": "_schemes.lax_wendroff",
    "KickedTrapezoid": "_schemes.kicked_trapezoid",
    "stable_step": "_spectra.stable_step",
    "natural_modes": "_spectra.modes",
    "stationary_response": "_spectra.stationary",
    "check_resolution": "_studies.resolution",
    "load": "_results.result",
}


def __getattr__(name: str) -> object:
    if name in _COMING:
        return getattr(__import__(f"sewave.{_COMING[name]}", fromlist=[name]), name)
    if name == "plot":  # on first use, so that ranks that draw nothing do not load Matplotlib
        return __import__("sewave.plot").plot
    raise AttributeError(f"module 'sewave' has no attribute {name!r}")
