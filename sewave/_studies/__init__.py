"""Studies that couple several resolutions on the same paths."""
