"""Natural modes, and responses in the frequency domain."""
