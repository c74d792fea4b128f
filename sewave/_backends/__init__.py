"""Assembly and solvers, which know the shape of a step but no scheme."""
