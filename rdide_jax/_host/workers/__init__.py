"""Processes that call the user's functions."""
