"""`extended`: searches that take turns, with noise, constraints and fronts around them."""
