"""`extended`: searches that take turns, with constraints around them."""
