"""The "ensemble" backend: many samples at once, with the sample index innermost in memory."""
