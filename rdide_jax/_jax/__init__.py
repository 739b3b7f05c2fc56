"""Pytrees, tracing, lockstep and native kernels, with all that JAX does not document."""
