"""Elastic waves driven by noise, on FEniCSx.

The public names are those in `__all__`, `sewave.plot` and `sewave.demo`. All else may change.
"""

try:
    from mpi4py import MPI as _MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

    import dolfinx as _dolfinx  # noqa: F401
    from petsc4py import PETSc as _PETSc  # noqa: F401
except ImportError as _error:
    raise ImportError(
        f"sewave needs FEniCSx (DOLFINx 0.9 to 0.11, with petsc4py and mpi4py), but: {_error}.\n"
        "Get it in one of these ways, and never one over another:\n"
        "  make setup    in sewave's folder, which installs conda-forge's build there\n"
        "  conda env create -f containers/environment.yml\n"
        "  apt install python3-dolfinx-real python3-dolfinx    on Debian 13\n"
        '  pip install ".[wheels]"    on Linux x86-64, with Python >= 3.12'
    ) from _error

from sewave._base.abort import end_job_on_error as _end_job_on_error
from sewave._base.compat import show_warnings as _show_warnings
from sewave._base.errors import SewaveWarning, SolverError
from sewave._io.meshes.files import read_mesh
from sewave._io.records.reader import read_record
from sewave._io.time_series import TimeSeries
from sewave._mesh.domain import Domain
from sewave._model.attachments import Mass, Spring
from sewave._model.attenuation import Attenuation
from sewave._model.material import Material, rayleigh
from sewave._model.modal import Modal
from sewave._model.problem import Problem
from sewave._model.sources import MomentTensor, PointForce, RandomData, Ricker
from sewave._noise.covariance import Matern, SquaredExponential
from sewave._noise.karhunen_loeve import KarhunenLoeve
from sewave._noise.path import BrownianPath
from sewave._noise.random_field import RandomField
from sewave._noise.signals import RandomSignal, Signal
from sewave._noise.variable import RandomVariable
from sewave._results.result import load
from sewave._risk.failure import failure_probability
from sewave._risk.result import Risk
from sewave._sampling.estimate import Estimate, FieldStatistics
from sewave._sampling.monte_carlo import monte_carlo
from sewave._sampling.reactions import Reaction
from sewave._sampling.sampler import split_ranks
from sewave._sampling.solve import Solution, solve
from sewave._sampling.traces import Spectrum, Traces
from sewave._schemes.crank_nicolson import CrankNicolson
from sewave._schemes.exponential import Exponential
from sewave._schemes.feng_li_vo import FengLiVo
from sewave._schemes.implicit_euler import ImplicitEuler
from sewave._schemes.kicked_trapezoid import KickedTrapezoid
from sewave._schemes.lax_wendroff import LaxWendroff
from sewave._schemes.scheme import Scheme, Step
from sewave._schemes.second_order import SecondOrder
from sewave._schemes.trapezoid import Trapezoid
from sewave._schemes.verlet import Verlet
from sewave._spectra.fatigue import SN
from sewave._spectra.modes import Modes, natural_modes
from sewave._spectra.response import Life, StationaryResponse
from sewave._spectra.stable_step import stable_step
from sewave._spectra.stationary import stationary_response
from sewave._studies.errors import Convergence
from sewave._studies.multilevel import multilevel
from sewave._studies.multilevel_plan import MultilevelEstimate
from sewave._studies.resolution import Resolution, check_resolution
from sewave._studies.space_study import space_convergence
from sewave._studies.time_study import time_convergence

_end_job_on_error()
_show_warnings()

__version__ = "0.3.0"
__all__ = [
    "SN",
    "Attenuation",
    "BrownianPath",
    "Convergence",
    "CrankNicolson",
    "Domain",
    "Estimate",
    "Exponential",
    "FengLiVo",
    "FieldStatistics",
    "ImplicitEuler",
    "KarhunenLoeve",
    "KickedTrapezoid",
    "LaxWendroff",
    "Life",
    "Mass",
    "Material",
    "Matern",
    "Modal",
    "Modes",
    "MomentTensor",
    "MultilevelEstimate",
    "PointForce",
    "Problem",
    "RandomData",
    "RandomField",
    "RandomSignal",
    "RandomVariable",
    "Reaction",
    "Resolution",
    "Ricker",
    "Risk",
    "Scheme",
    "SecondOrder",
    "SewaveWarning",
    "Signal",
    "Solution",
    "SolverError",
    "Spectrum",
    "Spring",
    "SquaredExponential",
    "StationaryResponse",
    "Step",
    "TimeSeries",
    "Traces",
    "Trapezoid",
    "Verlet",
    "check_resolution",
    "failure_probability",
    "load",
    "monte_carlo",
    "multilevel",
    "natural_modes",
    "rayleigh",
    "read_mesh",
    "read_record",
    "solve",
    "space_convergence",
    "split_ranks",
    "stable_step",
    "stationary_response",
    "time_convergence",
]


def __getattr__(name: str) -> object:
    if name == "plot":  # on first use, so that ranks that draw nothing do not load Matplotlib
        return __import__("sewave.plot").plot
    raise AttributeError(f"module 'sewave' has no attribute {name!r}")
