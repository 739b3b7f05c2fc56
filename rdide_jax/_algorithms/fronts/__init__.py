"""Several objectives, around `extended` or a `Solver`."""
