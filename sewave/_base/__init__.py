"""Services for every layer: checks, MPI, compilers and DOLFINx versions."""
