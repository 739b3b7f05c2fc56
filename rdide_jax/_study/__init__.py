"""Studies: several configurations on the same problems and seeds, and what is reported of them."""
