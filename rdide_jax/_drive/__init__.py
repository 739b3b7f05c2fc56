"""The two loops over generations: one that is compiled, and one on the host."""
