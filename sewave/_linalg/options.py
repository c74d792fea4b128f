"""PETSc options that apply to sewave's solvers and leave the global ones as they were."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from sewave._base.compat import option_was_read
from sewave._base.errors import warn_of_input

PREFIX = "sewave_"
# Options that PETSc reads only when it sets up inner solvers, or when it solves.
_INNER = ("mat_", "mg_", "sub_", "npc_", "fieldsplit_", "redundant_", "pc_gamg_esteig_", "pc_mg_")
_LATE = ("_view", "_converged_reason", "_test_jacobian")


def checked_options(options: Mapping[str, object] | None) -> dict[str, object]:
    """Return the user's options, with those that are set globally under the prefix."""
    if not isinstance(options, Mapping | None) or not all(
        isinstance(k, str) for k in options or ()
    ):
        raise TypeError(f"petsc_options must be a dict with names as keys, got {options!r}")
    given = {name.lstrip("-"): value for name, value in (options or {}).items()}
    merged = PETSc.Options(PREFIX).getAll() | given
    if unknown := _unknown(merged):
        message = f"PETSc does not know these petsc_options, or has no use for them: {unknown}"
        warn_of_input(message)
    # A failure always raises, as a SolverError. PETSc's own error would lose the sample's name.
    return {name: v for name, v in merged.items() if not name.endswith("error_if_not_converged")}


def _unknown(options: Mapping[str, object]) -> list[str]:
    """Return the names that no solver reads, whichever of sewave's defaults they meet."""
    names = [n for n in options if not n.startswith(_INNER) and not any(k in n for k in _LATE)]
    for snes_type, ksp_type, pc_type in [
        ("newtonls", "gmres", "lu"),
        ("nrichardson", "cg", "gamg"),
        ("newtonls", "cg", "jacobi"),
    ]:
        if not names:
            break
        snes = PETSc.SNES().create(PETSc.COMM_SELF)
        snes.setOptionsPrefix(PREFIX)
        with scoped({"snes_type": snes_type, "ksp_type": ksp_type, "pc_type": pc_type, **options}):
            try:
                snes.setFromOptions()
            except PETSc.Error as error:
                raise ValueError(f"PETSc refused the petsc_options: {error}") from None
            names = [name for name in names if not option_was_read(PREFIX + name)]
    return names


@contextmanager
def scoped(options: Mapping[str, object]) -> Iterator[None]:
    """Set prefixed options for the length of the block."""
    if not options:
        yield
        return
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


def configure(solver: PETSc.KSP | PETSc.SNES, options: Mapping[str, object]) -> None:
    """Apply options to a KSP or SNES."""
    solver.setOptionsPrefix(PREFIX)
    with scoped(options):
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused the petsc_options: {error}") from None


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """Return the name of the reason that a KSP or SNES stopped."""
    reason = solver.getConvergedReason()
    names = [name for name, value in vars(solver.ConvergedReason).items() if value == reason]
    return names[0] if names else str(reason)
