"""The loop for an objective that JAX can trace."""
