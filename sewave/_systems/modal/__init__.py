"""An equation on its lowest modes."""
