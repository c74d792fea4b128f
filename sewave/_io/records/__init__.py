"""Files of measured histories, read into a `Signal`."""
