"""Sweeps, the dask graph, coordinates and files."""
