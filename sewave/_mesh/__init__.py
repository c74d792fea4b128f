"""Meshes with named parts, the files that they come from, and points in them."""
