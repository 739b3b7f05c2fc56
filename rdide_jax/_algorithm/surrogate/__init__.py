"""The parts of `costly`: what it has seen, a model of that, and the choice of the next point."""
