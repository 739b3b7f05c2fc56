"""The parts of `rdide_jax.scipy` and `rdide_jax.optuna`."""
