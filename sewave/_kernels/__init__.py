"""C that is generated from UFL, and the loops round it."""
