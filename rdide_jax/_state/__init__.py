"""The state of a run, and each of its parts."""
