"""Samples run in batches over MPI and reduced to statistics."""
