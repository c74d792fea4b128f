"""Linear algebra on batches: products, solvers and constraints."""
