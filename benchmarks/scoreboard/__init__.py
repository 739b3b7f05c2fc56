"""The headline figures in a few minutes, beside a stored baseline."""
