"""The runs of `run_many`, in chunks."""
