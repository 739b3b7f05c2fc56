"""The searches that take turns in `extended`."""
