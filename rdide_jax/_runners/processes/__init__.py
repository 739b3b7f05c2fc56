"""Worker processes for plain Python."""
