"""Spectral elements with no assembled matrix."""
