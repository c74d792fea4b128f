"""An equation in space, as matrices and loads that act on batches."""
