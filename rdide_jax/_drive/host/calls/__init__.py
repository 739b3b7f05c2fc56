"""Calling the user's plain Python, and reading what it returns."""
