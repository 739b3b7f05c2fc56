"""The user's own algorithm: `Solver`."""
