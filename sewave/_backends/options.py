"""PETSc options that apply to sewave's solvers and leave the global ones as they were."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

PREFIX = "sewave_"


def checked_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the user's options, with those that are set globally under the prefix."""
    if not isinstance(options, Mapping | None) or not all(
        isinstance(k, str) for k in options or ()
    ):
        raise TypeError(f"petsc_options must be a dict with names as keys, got {options!r}")
    given = {name.lstrip("-"): value for name, value in (options or {}).items()}
    merged = PETSc.Options(PREFIX).getAll() | given
    # A failure always raises, as a SolverError. PETSc's own error would lose the sample's name.
    return {name: v for name, v in merged.items() if not name.endswith("error_if_not_converged")}


@contextmanager
def scoped(options: Mapping[str, Any]) -> Iterator[None]:
    """Set prefixed options for the length of the block."""
    database = PETSc.Options(PREFIX)
    before = {name: database.getString(name) for name in options if database.hasName(name)}
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            database.delValue(name)
        for name, value in before.items():
            database[name] = value or None


def configure(solver: Any, options: Mapping[str, Any]) -> None:
    """Apply options to a KSP or SNES."""
    solver.setOptionsPrefix(PREFIX)
    with scoped(options):
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused the petsc_options: {error}") from None


def reason_name(solver: Any) -> str:
    """Return the name of the reason that a KSP or SNES stopped."""
    reason = solver.getConvergedReason()
    names = [name for name, value in vars(solver.ConvergedReason).items() if value == reason]
    return names[0] if names else str(reason)
