"""One run: its start, a generation, the loop, stopping and the result."""
