"""Several objectives: the archive of the best trade-offs, and how `extended` searches for them."""
