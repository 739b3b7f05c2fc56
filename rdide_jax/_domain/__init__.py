"""The user's problem, to and from plain arrays."""
