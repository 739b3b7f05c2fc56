"""Checks that their own scripts run, with nothing installed but JAX, Optax, NumPy and pytest."""
