"""Elastic waves driven by noise, on FEniCSx."""
