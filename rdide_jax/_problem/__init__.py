"""The options, and the user's problem, to and from plain arrays."""
