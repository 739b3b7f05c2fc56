"""RDIDE: `published` and `differential`."""
