"""Evaluations per second and compile time, beside other DE packages."""
