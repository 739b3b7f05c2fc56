"""All of a run that is not a generation."""
