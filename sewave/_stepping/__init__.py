"""The time loop, and the checks of its step."""
