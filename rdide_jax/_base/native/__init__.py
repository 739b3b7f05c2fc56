"""Runs on a CPU as native kernels. docs/architecture.md gives the whole picture."""
