"""Arrays, pytrees and compiling, with no knowledge of optimisation."""
