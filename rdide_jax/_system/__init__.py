"""The machine: optional packages, and memory."""
