"""Runs that the host watches, for callbacks, time limits and saves."""
