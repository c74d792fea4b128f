"""Time-stepping schemes, each as the UFL forms of one step."""
