"""Plain functions from a Dataset of paths to a Dataset of statistics."""
