"""The sewave command, and what the demos that it runs share."""
