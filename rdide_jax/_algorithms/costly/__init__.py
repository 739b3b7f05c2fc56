"""`costly`, and the model that chooses its points."""
