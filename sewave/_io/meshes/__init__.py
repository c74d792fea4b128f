"""Mesh files, read into a `Domain`."""
