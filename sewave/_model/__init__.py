"""What is solved: mesh, material, loads and the Brownian path."""
