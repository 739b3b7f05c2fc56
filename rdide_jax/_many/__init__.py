"""The runs of `run_many` and `compare`, in groups and chunks."""
