"""Several objectives, around the searches of `extended`."""
