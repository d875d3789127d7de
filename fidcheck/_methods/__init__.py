"""Ways to find the true moments of a propagation, one to a file."""
