"""The steps along JAX's derivatives with which a run may end."""
