"""How a run starts, stops and is reported. Both loops use these rules."""
