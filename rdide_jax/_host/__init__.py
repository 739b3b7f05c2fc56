"""Runs in plain Python, in which the host takes one generation at a time."""
