"""Worker processes that make such calls."""
