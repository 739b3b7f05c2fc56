"""One generation, and the state that it carries."""
