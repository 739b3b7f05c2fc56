"""What every algorithm has: settings, a state, one generation, and the operators of DE."""
