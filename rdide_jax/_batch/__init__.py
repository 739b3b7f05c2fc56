"""The engine that runs every batch: on a CPU's cores, or in lockstep."""
